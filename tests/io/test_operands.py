"""Naming an operand, telling two apart, and the messages when the name is wrong."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from hpcbpx.errors import InputError
from hpcbpx.io.operands import check_shapes, open_operand, split_spec
from tests.io.reading import assert_reads, assert_refused, numbers, whole, write_hdf5


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def identify(spec, **options):
    with open_operand(spec, **options) as operand:
        return operand.identity, operand.fingerprint()


@pytest.mark.parametrize("file", ["a.h5", "a:b c.h5", "12:30/данные 行列:1", "d:/a.h5", "caf\udce9.h5"])
@pytest.mark.parametrize("name", ["/x", "g/kernel:0", "/a:/b c", "/行列"])
def test_paths_and_names_may_hold_anything(file, name):
    Path(file).parent.mkdir(exist_ok=True)
    write_hdf5(file, numbers(), name)
    assert split_spec(f"{file}:{name}") == (Path(file), name)
    assert split_spec(file) == split_spec(f"{file}:") == (Path(file), None)
    with open_operand(f"{file}:{name}") as operand:
        assert (operand.path, operand.name) == (Path.cwd() / file, "/" + name.lstrip("/"))
        np.testing.assert_array_equal(whole(operand), numbers())


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("out.h5", None),
        ("out.h5", "/XtY"),
        ("out.h5", "XtY"),
        ("out.h5", "g/v.a:0"),
        ("out", "XtY"),
        ("out", "/a.b"),
        ("run 12:30.h5", None),
        ("run 12:30.h5", "/C"),
        ("dir:x/out.h5", None),
        ("dir:x/out", "C"),
        ("absent:x/out.h5", None),
        ("absent/out.h5", "/C"),
    ],
)
def test_output_that_does_not_exist_yet(file, name):
    os.mkdir("dir:x")
    assert split_spec(f"{file}:{name}" if name else file, must_exist=False) == (Path(file), name)


def test_what_is_not_a_file():
    write_hdf5("matrix.h5", numbers())
    os.mkfifo("pipe")
    os.mkdir("folder")
    assert_refused("matrx.h5:/A", "matrx.h5: no such file", "did you mean matrix.h5")
    assert_refused("folder", "is a directory")
    assert_refused("pipe", "not a regular file")
    assert_refused("", "not a file name")
    assert_refused("x" * 5000, "no such file")


def test_the_only_matrix_is_taken():
    write_hdf5("a.h5", numbers(), "deep/er/M")
    write_hdf5("a.h5", ["some", "text"], "labels")
    with h5py.File("a.h5", "a") as file:
        file["alias"], file["deep/loop"], file["broken"] = h5py.SoftLink("/deep"), file, h5py.SoftLink("/no")
    assert assert_reads("a.h5", numbers()) == ""
    write_hdf5("a.h5", numbers(13), "y")
    assert "took /deep/er/M (13 × 7)" in assert_reads("a.h5", numbers())
    assert_reads("a.h5:y", numbers((13, 1)))


@pytest.mark.parametrize(
    "data",
    [numbers((12, 8, 9)), numbers((1, 8, 9)), numbers((5, 1, 1)), numbers(99), np.zeros(99, "f8,f8"), None],
)
def test_a_helper_table_is_not_taken_in_silence(data):
    write_hdf5("a.h5", numbers((12, 2)), "time_bnds")
    with h5py.File("a.h5", "a") as file:
        file["temperature"] = h5py.ExternalLink("absent.h5", "/A") if data is None else data
    notes = assert_reads("a.h5", numbers((12, 2)))
    assert notes.startswith("warning: took /time_bnds (12 × 2), but the data may be in /temperature")
    assert assert_reads("a.h5:time_bnds", numbers((12, 2))) == ""


def test_a_matrix_with_an_extra_axis_comes_before_vectors():
    write_hdf5("a.h5", numbers((1, 13, 7)))
    write_hdf5("a.h5", numbers(13), "latitude")
    write_hdf5("a.h5", numbers((2, 2, 2)), "corners")
    assert "warning" not in assert_reads("a.h5", numbers())


def test_a_matrix_that_cannot_be_read_is_still_a_rival():
    write_hdf5("a.h5", numbers())
    write_hdf5("a.h5", numbers(dtype=np.longdouble), "B")
    assert_refused("a.h5", "2 matrices", "/A (13 × 7)", "long double")


def test_few_candidates_are_listed_and_a_misspelling_gets_one():
    for index in range(30):
        write_hdf5("a.h5", numbers((2 + index, 3)), f"group/m{index}")
    write_hdf5("a.h5", numbers(), "model/layer/weights")
    assert len(assert_refused("a.h5", "31 matrices", "/group/m29 (31 × 3)", "25 more", "inspect")) < 400
    for name in ("model/layer/wieghts", "weights", "/MODEL/layer/Weights"):
        assert_refused(f"a.h5:{name}", "did you mean /model/layer/weights (13 × 7)")
    assert_refused("a.h5:zzz", "no dataset 'zzz'", "/group/m29")
    assert_refused("a.h5:group/m1/x", "no dataset")
    assert_refused("a.h5:group", "is a group", "/group/m0")


def test_file_without_a_matrix():
    h5py.File("a.h5", "w").close()
    assert_refused("a.h5", "holds no matrix")
    np.save("a.npy", numbers())
    assert_refused("a.npy:/A", "has no datasets", "drop ':/A'")


def test_identity_is_the_data_and_the_way_they_are_read():
    write_hdf5("a.h5", numbers())
    write_hdf5("a.h5", numbers(), "B", {"_FillValue": 1.0})
    write_hdf5("twin.h5", numbers())
    with h5py.File("a.h5", "a") as file, h5py.File("links.h5", "w") as links:
        file["hard"], file["soft"], links["far"] = (
            file["A"],
            h5py.SoftLink("/A"),
            h5py.ExternalLink("a.h5", "/A"),
        )
    os.symlink("a.h5", "symbolic.h5")
    os.link("a.h5", "second.h5")
    same = ["a.h5:A", "./a.h5://A/", "a.h5:hard", "a.h5:soft", "links.h5", "symbolic.h5:A", "second.h5:A"]
    assert len({identify(spec)[0] for spec in same} | {identify("a.h5:A", fill=0)[0]}) == 1
    assert identify("a.h5:A") == identify("symbolic.h5:/A")
    different = [identify(spec) for spec in ("a.h5:A", "a.h5:B", "twin.h5")]
    different += [identify("a.h5:A", transpose=True), identify("a.h5:B", fill=0), identify("a.h5:B", fill=1)]
    assert [len(set(column)) for column in zip(*different, strict=True)] == [6, 6]


@pytest.mark.parametrize("route", ["itself", "link", "virtual", "raw"])
def test_a_change_is_noticed_wherever_the_data_lie(route):
    holder = "a.h5" if route == "itself" else "data"
    if route == "raw":
        write_hdf5("a.h5", numbers(), external=os.path.abspath(holder))
    else:
        write_hdf5(holder, numbers())
    with h5py.File("a.h5", "a") as file:
        if route == "link":
            file["A"] = h5py.ExternalLink(holder, "/A")
        if route == "virtual":
            layout = h5py.VirtualLayout((13, 7), float)
            layout[:] = h5py.VirtualSource(holder, "A", (13, 7))
            file.create_virtual_dataset("A", layout)
    spec = os.path.abspath("a.h5")
    os.mkdir("elsewhere")
    holder = os.path.abspath(holder)
    os.chdir("elsewhere")
    assert_reads(spec, numbers())
    with open_operand(spec) as operand:
        before, copy = operand.fingerprint(), pickle.loads(pickle.dumps(operand))
        os.utime(holder, ns=(0, os.stat(holder).st_mtime_ns + 1))
        assert before != operand.fingerprint() == identify(spec)[1]
    with copy, pytest.raises(InputError, match="has changed"):
        whole(copy)
    os.remove(holder)
    assert_refused(spec, "no such file" if route == "itself" else "that file is missing")


def test_closing_releases_every_file():
    write_hdf5("data.h5", numbers())
    with h5py.File("a.h5", "w") as file:
        file["A"], file["text"] = h5py.ExternalLink("data.h5", "/A"), "text"
    before = os.listdir("/dev/fd")
    with open_operand("a.h5") as first:
        open_operand("a.h5").close()
        np.testing.assert_array_equal(first.read(slice(0, 13), slice(1, 2)), numbers()[:, 1:2])
    assert_refused("a.h5:text", "is text")
    assert os.listdir("/dev/fd") == before


def test_plain_hdf5_imports_nothing_heavy():
    write_hdf5("a.h5", numbers(), compression="gzip")
    program = (
        "import sys; from hpcbpx.io.operands import open_operand;"
        "print(open_operand('a.h5').read(slice(0, 2), slice(0, 3)).shape,"
        "{'scipy', 'hdf5plugin', 'pandas', 'numba'} & set(sys.modules))"
    )
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60)
    assert printed.stdout == "(2, 3) set()\n"


@pytest.mark.parametrize(
    ("a", "b", "no_transpose", "remedy"),
    [
        ((2, 3), (3, 4), False, "add --no-transpose"),
        ((3, 2), (3, 4), True, "drop --no-transpose"),
        ((3, 2), (4, 3), False, "--transpose-b"),
        ((2, 3), (4, 3), False, "--transpose-a, --transpose-b"),
        ((2, 3), (4, 5), False, "hpcbpx inspect"),
    ],
)
def test_shape_mismatch(a, b, no_transpose, remedy):
    np.save("a.npy", numbers(a))
    np.save("b.npy", numbers(b))
    with open_operand("a.npy") as first, open_operand("b.npy") as second:
        check_shapes(first, first, False)
        with pytest.raises(InputError, match=f"a.npy.*{a[0]} × {a[1]}.*b.npy.*{b[0]} × {b[1]}.*{remedy}"):
            check_shapes(first, second, no_transpose)
        if "--no-transpose" in remedy:
            check_shapes(first, second, not no_transpose)

import json
import os
import shutil
import stat
import subprocess
import tracemalloc
import zlib

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcbpx import InputError, RunError, __version__
from hpcbpx.io import stored
from hpcbpx.io.result import ResultFile
from tests.io.results import JOB, MATRIX, contents, fill, load, open_result, run_python, store

LAYOUTS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "reversed": lambda values: values[::-1, ::-1].copy()[::-1, ::-1],
    "strided": lambda values: np.repeat(values, 2, axis=1)[:, ::2],
    "big-endian": lambda values: values.astype(values.dtype.newbyteorder(">")),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "C.h5"


@pytest.fixture
def crowded(path):
    with h5py.File(path, "w") as file:
        file["group/data"] = [1, 2, 3]
        file["type"] = np.dtype("f4")
        file["to_group"] = h5py.SoftLink("/group")
        file["group/to_data"] = h5py.SoftLink("data")
        file["loop"] = h5py.SoftLink("/loop")
        file["outside"] = h5py.ExternalLink("other.h5", "/")
        file["to_outside"] = h5py.SoftLink("/outside")
    return path


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    shape=st.tuples(st.integers(0, 20), st.integers(0, 80)),
    tile=st.tuples(st.integers(3, 25), st.integers(5, 90)),
    dtype=st.sampled_from(["f4", "f8", "c8", "c16", "i8", "u1"]),
    layout=st.sampled_from(list(LAYOUTS)),
    slab=st.sampled_from([48, 1000, 1 << 20]),
)
def test_any_tiling_reads_back_also_after_resuming(tmp_path_factory, shape, tile, dtype, layout, slab):
    path = tmp_path_factory.mktemp("result") / "C.h5"
    values = np.random.default_rng(0).uniform(0, 99, (*shape, 2)) @ [1, 1j if "c" in dtype else 1]
    values = values.astype(dtype)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored, "SLAB_BYTES", slab)
        with open_result(path, values) as result:
            first = fill(result, LAYOUTS[layout](values), tile, limit=2)
        with open_result(path, values, resume=True) as result:
            assert result.resumed == (first == 2) == (len(result.done) == 2)
            fill(result, LAYOUTS[layout](values), tile)
            result.publish({})
    np.testing.assert_array_equal(load(path), values, strict=True)
    assert os.listdir(path.parent) == ["C.h5"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"libver": "latest"},
        {"userblock_size": 512},
        {"track_order": True},
        {"fs_strategy": "page", "fs_persist": True},
        {"fs_strategy": "fsm", "fs_persist": True},
    ],
    ids=str,
)
def test_all_else_in_a_file_survives_adding_and_replacing(path, options):
    others = {f"group/d{index}": np.arange(index * 300.0) for index in range(1, 12)}
    with h5py.File(path, "w", **options) as file:
        file.create_dataset("C", data=np.ones((90, 90)), chunks=(9, 9))
        for name, values in others.items():
            file.create_dataset(name, data=values, compression="gzip").attrs["name"] = name
    head = b"MATLAB 7.3" if "userblock_size" in options else b""
    with path.open("r+b") as file:
        file.write(head)
    for name, side in [("C", 40), ("new/deep/D", 30), ("C", 120), ("C", 3), ("new/deep/D", 0), ("C", 70)]:
        others[name] = np.random.default_rng(side).random((side, side))
        store(path, others[name], name, (50, 50), {"name": name, "long": "x" * 99 * side}, overwrite=True)
        with h5py.File(path, "r+") as file:
            for other, values in others.items():
                np.testing.assert_array_equal(file[other], values)
                assert file[other].attrs["name"] == other
    assert path.read_bytes().startswith(head)


def test_replacing_reuses_the_old_space(path):
    values = np.ones((300, 300))
    for _ in range(4):
        store(path, values, tile=values.shape, overwrite=True)
    assert path.stat().st_size < 1.1 * values.nbytes


def test_the_output_may_be_the_open_input(crowded):
    with h5py.File(crowded) as operand:
        result = open_result(crowded)
        assert list(operand["group/data"]) == [1, 2, 3]
    with result:
        fill(result)
        result.publish({})
    np.testing.assert_array_equal(load(crowded), MATRIX)


def test_attributes_hold_any_text_and_number(path):
    given = {
        "path": os.fsdecode(b"caf\xe9"),
        "text": "行列 <&>",
        "odd": "\0\ud800",
        "n": 3,
        "x": 0.5,
        "big": 2**70,
    }
    store(path, attributes=given)
    with h5py.File(path) as file:
        attributes = dict(file["C"].attrs)
    assert json.loads(attributes.pop("hpcbpx_job")) == JOB
    escaped = {"path": r"caf\xe9", "odd": r"\x00\ud800", "big": str(2**70)}
    assert attributes == given | escaped | {"hpcbpx_version": __version__, "format_version": 1}


@pytest.mark.skipif(not shutil.which("h5dump"), reason="needs h5dump")
@pytest.mark.parametrize(
    ("values", "shown"), [(MATRIX, "(3,0): 19, 20"), (MATRIX * 1j, '"i"'), (MATRIX[:0], "( 0, 6 )")]
)
def test_h5dump_reads_it(path, values, shown):
    store(path, values, attributes={"operand": "A.h5:/X"})
    dump = subprocess.run(["h5dump", path], capture_output=True, text=True, check=True, timeout=60).stdout
    assert shown in dump
    assert '"A.h5:/X"' in dump


@pytest.mark.parametrize("name", ["行 列:x.h5", os.fsdecode(b"\xff.h5"), "x" * 255])
def test_any_file_name(tmp_path, name):
    store(tmp_path / name, dataset="ü/a:b")
    np.testing.assert_array_equal(load(tmp_path / name, "ü/a:b"), MATRIX)


def test_mode_and_symlink_are_kept(crowded, tmp_path):
    crowded.chmod(0o640)
    link = tmp_path / "link.h5"
    link.symlink_to(crowded.name)
    with open_result(link) as result:
        fill(result)
        assert {stat.S_IMODE(hidden.stat().st_mode) for hidden in tmp_path.glob(".*")} == {0o600}
        result.publish({})
    assert link.is_symlink()
    assert stat.S_IMODE(crowded.stat().st_mode) == 0o640
    np.testing.assert_array_equal(load(crowded), MATRIX)


def test_an_empty_file_counts_as_new(path):
    path.touch()
    store(path)
    np.testing.assert_array_equal(load(path), MATRIX)


def test_soft_links_are_followed_on_the_way_and_replaced_at_the_end(crowded):
    store(crowded, dataset="/to_group/to_data", overwrite=True)
    np.testing.assert_array_equal(load(crowded, "/group/to_data"), MATRIX)
    assert list(load(crowded, "/group/data")) == [1, 2, 3]


@pytest.mark.parametrize(
    ("dataset", "overwrite", "message"),
    [
        ("/group/data", False, "already holds /group/data; pass --overwrite"),
        ("/outside", False, "already holds"),
        ("/group", True, "is a group"),
        ("/type", True, "is a named type"),
        ("/group/data/C", True, "'data' is not a group"),
        ("/outside/C", True, "'outside' is not a group"),
        ("/to_outside/C", True, "'outside' is not a group"),
        ("/loop/C", True, "'loop' is not a group"),
        ("/", True, "cannot name a dataset"),
        ("/\udcff", True, "cannot name a dataset"),
    ],
)
@pytest.mark.parametrize("resume", [False, True])
def test_a_name_that_is_taken_is_refused(crowded, dataset, overwrite, message, resume):
    before = contents(crowded.parent)
    with pytest.raises(InputError, match=message):
        open_result(crowded, dataset=dataset, overwrite=overwrite, resume=resume)
    assert contents(crowded.parent) == before


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("my thesis"), "not an HDF5 file"),
        (lambda path: os.truncate(path, 1000), "unusable"),
        (lambda path: path.chmod(0o444), "read-only"),
    ],
)
def test_an_unfit_file_is_refused(crowded, spoil, message):
    spoil(crowded)
    before = contents(crowded.parent)
    with pytest.raises(InputError, match=message):
        open_result(crowded, overwrite=True)
    assert contents(crowded.parent) == before


def test_a_file_that_is_open_for_writing_is_refused(crowded):
    with h5py.File(crowded, "r+", locking=True), pytest.raises(InputError, match="locked"):
        open_result(crowded)


def test_a_second_run_is_refused_and_harms_nothing(path):
    with open_result(path) as result:
        fill(result)
        with pytest.raises(InputError, match="another hpcbpx run"):
            open_result(path, dataset="/D")
        result.publish({})
    np.testing.assert_array_equal(load(path), MATRIX)


@pytest.mark.parametrize("existed", [False, True])
def test_a_change_during_the_run_is_not_overwritten(path, existed):
    if existed:
        store(path, dataset="/old")
    with open_result(path) as result:
        fill(result)
        with h5py.File(path, "a") as file:
            file["theirs"] = np.arange(5000)
        theirs = path.read_bytes()
        with pytest.raises(RunError, match="changed"):
            result.publish({})
    assert path.read_bytes() == theirs


@pytest.mark.parametrize(("side", "need"), [(2**23, "512.0 TiB"), (2**40, "PiB")])
def test_too_little_disk_is_refused_with_the_numbers(path, side, need):
    with pytest.raises(InputError, match=rf"{need}, but its disk has [\d.]+ .iB free"):
        ResultFile(path, "/C", (side, side), "f8", overwrite=False, resume=False, job={})
    assert not contents(path.parent)


def test_a_result_with_a_hole_is_not_published(path):
    with open_result(path) as result:
        fill(result, limit=3)
        with pytest.raises(ValueError, match="18 entries"):
            result.publish({})
    assert not path.exists()


def test_one_tile_costs_no_checksum_and_two_syncs(path, monkeypatch):
    synced = []
    monkeypatch.delattr(zlib, "crc32")
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    store(path, tile=MATRIX.shape)
    assert synced == [(path.stat().st_ino, False), (path.parent.stat().st_ino, True)]


@pytest.mark.parametrize("shape", [(2000, 2000), (1, 4_000_000)])
def test_strided_values_are_copied_in_slabs(path, shape):
    values = np.broadcast_to(np.float64(7), shape)
    tracemalloc.start()
    store(path, values, tile=shape)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 3
    assert (load(path) == 7).all()


def test_copying_works_without_help_from_the_file_system(crowded, monkeypatch):
    monkeypatch.delattr(os, "copy_file_range", raising=False)
    store(crowded)
    assert list(load(crowded, "/group/data")) == [1, 2, 3]


def test_a_file_size_limit_ends_in_a_run_error_and_can_be_resumed(crowded):
    before = crowded.read_bytes()
    script = """
        import resource, sys
        from hpcbpx import RunError
        from tests.io.results import *
        with open_result(Path(sys.argv[1])) as result:
            fill(result)
            resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
            try:
                result.publish({"long": "x" * 100_000})
            except RunError as error:
                print(error)
    """
    assert "File too large; raise 'ulimit -f'" in run_python(script, crowded)
    assert crowded.read_bytes() == before
    assert store(crowded, resume=True) == 0
    np.testing.assert_array_equal(load(crowded), MATRIX)


def test_a_disk_that_fills_leaves_earlier_data_intact(tmp_path):
    mount = ["unshare", "-Urm", "sh", "-c", 'mount -t tmpfs -o size=12m tmpfs "$0" && exec "$@"', tmp_path]
    if not shutil.which("unshare") or subprocess.run([*mount, "true"], timeout=30).returncode:
        pytest.skip("cannot mount a private tmpfs")
    script = """
        import contextlib, sys, pytest
        from hpcbpx import InputError, RunError
        from tests.io.results import *
        path, ballast = Path(sys.argv[1], "C.h5"), Path(sys.argv[1], "ballast")
        def fill_disk():
            with contextlib.suppress(OSError):
                ballast.write_bytes(bytes(12 << 20))

        store(path, dataset="/old")
        before = path.read_bytes()
        small = np.random.default_rng(0).random((200, 200))
        with open_result(path, small) as result:
            fill(result, small, (50, 200), limit=2)
            fill_disk()
            with pytest.raises(RunError, match="No space left.*--resume"):
                fill(result, small, (50, 200))
        assert path.read_bytes() == before
        ballast.unlink()
        assert store(path, small, resume=True) == 2
        assert (load(path) == small).all()

        large = np.ones((900, 900))  # Its space is reserved.
        with open_result(path, large, "/D") as result:
            fill_disk()
            fill(result, large, large.shape)
            result.publish({})
        ballast.unlink()
        with pytest.raises(InputError, match="6.. MiB of it to copy the file, but its disk has 5.. MiB free"):
            open_result(path, dataset="/E")
        print(load(path, "/D").sum(), load(path, "/old").sum())
    """
    assert run_python(script, tmp_path, prefix=mount).split() == ["810000.0", "300.0"]

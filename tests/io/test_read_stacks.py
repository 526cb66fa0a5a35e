"""Patterns of files."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from hpcbpx.io import stack
from hpcbpx.io.operands import open_operand
from tests.io.genotypes import genotypes, packed, write_bed
from tests.io.reading import assert_reads, assert_refused, labels_of, numbers, write_hdf5


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    (tmp_path / "run [1]*").mkdir()
    monkeypatch.chdir(tmp_path / "run [1]*")


def test_natural_order_and_common_type():
    parts = {
        "1": numbers((2, 3), "i2"),
        "2": numbers((0, 3)),
        "9b": numbers((5, 3), "f4"),
        "10": numbers((1, 3)),
    }
    for name, values in parts.items():
        np.save(f"chr[{name}].npy", values)
    notes = assert_reads("chr[*].npy", np.vstack(list(parts.values())))
    assert notes == "4 files stacked by rows: chr[1].npy to chr[10].npy"


def test_a_file_of_that_name_is_no_pattern():
    np.save("a*.npy", numbers())
    np.save("a1.npy", numbers(seed=1))
    assert_reads("a*.npy", numbers())


def test_a_dataset_in_each_of_many_folders():
    values = numbers((60, 3))
    for index, part in enumerate(np.split(values, 20)):
        os.mkdir(f"day{index}")
        write_hdf5(write_hdf5(f"day{index}/a.h5", part, "X"), -part, "Y")
    assert_reads("day*/a.h5:/Y", -values)
    assert_refused("day*/a.h5", "2 matrices")
    with open_operand("day*/a.h5:X") as operand:
        before = len(os.listdir("/dev/fd"))
        operand.read(slice(0, 60), slice(0, 3))
        assert len(os.listdir("/dev/fd")) == before
    write_hdf5("day3/b.h5", values, "Z")
    assert_refused("day*/*.h5:X", "day3/b.h5", "no dataset /X")


def test_tables_are_opened_again_when_there_are_many(monkeypatch):
    monkeypatch.setattr(stack, "_MOST_OPEN", 2)
    for index, text in enumerate(
        ["id,a,b\nr,1,2\n", "id;a;b\ns;3,5;\n", "t,5,6\nu,7,8\n", "id,a,b\nv,9,0\n"]
    ):
        Path(f"{index}.csv").write_text(text)
    notes = assert_reads("*.csv", np.array([[1, 2], [3.5, np.nan], [5, 6], [7, 8], [9, 0]]))
    assert "1.csv: its numbers have decimal commas" in notes
    assert "warning: missing cells" in notes
    assert labels_of("*.csv") == ([*"rstuv"], ["a", "b"])


def test_sparse_files_stay_sparse():
    values = np.where(numbers() > 70, numbers(), 0)
    scipy.sparse.save_npz("1.npz", scipy.sparse.csr_array(values[:5]))
    scipy.sparse.save_npz("2.npz", scipy.sparse.csc_array(values[5:]))
    with open_operand("*.npz", transpose=True) as operand:
        assert operand.density == (values != 0).mean()
        np.testing.assert_array_equal(
            operand.read_sparse(slice(1, 6), slice(3, 9), 99).toarray(), values[3:9, 1:6].T
        )


def test_genotypes_stay_packed():
    counts = np.vstack([genotypes((4, 7), missing=0), genotypes((5, 7))])
    write_bed(Path("chr2.bed"), counts[:4])
    write_bed(Path("chr10.bed"), counts[4:])
    assert_reads("chr*.bed", counts)
    assert labels_of("chr*.bed")[0][3:5] == ["chr2-3", "chr10-0"]
    with open_operand("chr*.bed") as operand:
        np.testing.assert_array_equal(
            operand.read_genotypes(slice(2, 8), slice(1, 7)), packed(counts[2:8, 1:])
        )
    write_bed(Path("chr10.bed"), counts[4:], samples=[f"s{n}" for n in (0, 2, 1, 3, 4, 5, 6)])
    assert_refused("chr*.bed", "column 2 is 's1' in chr2.bed, and 's2' in chr10.bed")


def test_refusals():
    assert_refused("*.csv", "none matches")
    Path("1.csv").write_text("a,b\n1,2\n")
    for text, phrase in [
        ("b,a\n1,2\n", "column 1 is 'a' in 1.csv, and 'b' in 2.csv"),
        ("1,2,4\n", "1.csv has 2 columns, and 2.csv has 3"),
        ("a,b\n1,2\n3,x\n", "includes 2.csv, which has 'x' in line 3"),
        ("", "includes 2.csv, which is empty"),
    ]:
        Path("2.csv").write_text(text)
        assert_refused("*.csv", phrase)


def test_fingerprint_follows_the_files_their_order_and_the_fill():
    def fingerprint(**options):
        with open_operand("*.csv", **options) as operand:
            return operand.fingerprint()

    Path("1.csv").write_text("1,2\n")
    seen = [fingerprint()]
    assert fingerprint(fill=1) == seen[0]
    Path("2.csv").write_text("3,NA\n")
    seen += [fingerprint(), fingerprint(fill=1), fingerprint(fill=2)]
    os.rename("1.csv", "3.csv")
    assert len({*seen, fingerprint()}) == 5

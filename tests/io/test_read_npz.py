""".npz archives, as NumPy and SciPy write them."""

import numpy as np
import pytest
import scipy.sparse

from hpcbpx.io.formats import npz, unsorted
from hpcbpx.io.operands import open_operand
from tests.io.reading import assert_reads, assert_refused, numbers

SPARSE = np.where(numbers((12, 9), seed=1) > 60, numbers((12, 9)), 0) * (np.arange(12) % 5 > 0)[:, None]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(npz, "_PIECE", 7)
    monkeypatch.setattr(unsorted, "_BAND_ENTRIES", 5)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_arrays(tmp_path, save):
    path, x = tmp_path / "a.npz", numbers()
    save(path, x=x, names=np.array(["a", "b"]), things=np.array([{}]), y=numbers(13, ">i2"))
    assert "took x (13 × 7)" in assert_reads(path, x)
    assert_reads(f"{path}:y", numbers((13, 1), ">i2"))
    assert_refused(f"{path}:things", "array of objects")
    assert_refused(f"{path}:X", "did you mean x")
    save(path, x, np.asfortranarray(x), np.empty((0, 2)))
    assert_refused(path, "3 matrices", "a.npz:arr_0")
    assert_reads(f"{path}:arr_1", x)
    assert_reads(f"{path}:arr_2", np.empty((0, 2)))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_checksum(tmp_path, save):
    save(path := tmp_path / "a.npz", x=numbers((300, 30)))
    content = bytearray(path.read_bytes())
    content[-500] ^= 1
    path.write_bytes(content)
    assert_refused(path, "corrupt")


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy(tmp_path, layout, compressed):
    matrix = scipy.sparse.coo_array(SPARSE)
    matrix = matrix.tobsr((2, 3)) if layout == "bsr" else matrix.asformat(layout)
    scipy.sparse.save_npz(path := tmp_path / "a.npz", matrix, compressed)
    assert layout.upper() in assert_reads(path, SPARSE)
    with open_operand(str(path)) as operand:
        block = operand.read_sparse(slice(2, 11), slice(1, 8), 999)
        np.testing.assert_array_equal(block.toarray(), SPARSE[2:11, 1:8])


@pytest.mark.parametrize("dtype", ["i1", "f4", "c16"])
@pytest.mark.parametrize("count", [0, 1, 60])
def test_entries_in_any_order_and_repeated(tmp_path, count, dtype):
    random = np.random.default_rng(count)
    places, values = random.integers(0, [[9], [4]], (2, count)), random.integers(1, 9, count).astype(dtype)
    matrix = scipy.sparse.coo_matrix((values, tuple(places)), (9, 4))
    scipy.sparse.save_npz(path := tmp_path / "a.npz", matrix)
    assert_reads(path, matrix.toarray())
    np.savez(
        path, coords=places, data=values, shape=(9, 4), fill_value=0
    )  # As the package `sparse` saves it.
    assert_reads(path, matrix.toarray())


def test_sparse_refusals(tmp_path):
    path = tmp_path / "a.npz"
    for row, column in ((2, 0), (-1, 0), (0, 2)):
        np.savez(path, format=b"coo", shape=(2, 2), row=[row], col=[column], data=[1.0])
        assert_refused(path, "outside the matrix")
    np.savez(path, format=b"csr", shape=(2, 2), indices=[0], data=[1.0])
    assert_refused(path, "'indptr' is missing")
    np.savez(path, format=b"csr", shape=(2, 2), indptr=[1, 1, 2], indices=[0, 1], data=[1.0, 2.0])
    assert_refused(path, "begins at 1", "counted from 0")
    np.savez(path, format=b"csr", shape=(2, 2), indptr=[0, 1, 2], indices=[0, 1], data=np.eye(2))
    assert_refused(path, "not a vector")
    np.savez(path, coords=[[0], [0]], data=[1.0], shape=(2, 2), fill_value=np.nan)
    assert_refused(path, "other cells are not zero")
    np.savez(path, coords=[[0]] * 3, data=[1.0], shape=(2, 2, 2))
    assert_refused(path, "3-D")

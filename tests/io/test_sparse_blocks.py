"""Sparse sources hand out blocks as lists of entries."""

import numpy as np
import pytest
import scipy.sparse

from hpcbpx.errors import InputError
from hpcbpx.io.formats import sparse
from hpcbpx.io.scipy_matrix import ScipyMatrix
from hpcbpx.io.source import InMemory, Transposed, Unreadable


def compressed(shape, starts, indices, values):
    return sparse.CompressedRows(shape, *(InMemory(np.asarray(each)) for each in (starts, indices, values)))


@pytest.mark.parametrize("seed", range(20))
def test_blocks_equal_those_of_the_dense_matrix(seed, monkeypatch):
    monkeypatch.setattr(sparse, "_PAGE_ENTRIES", 7)
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 30, 2).tolist())
    starts = np.cumsum([0, *(rng.integers(0, 20, shape[0]) * rng.integers(0, 2, shape[0]))])
    indices, values = rng.integers(0, shape[1], starts[-1]), rng.integers(-9, 9, starts[-1])
    matrix = scipy.sparse.csr_array((values, indices, starts), shape)
    dense = matrix.toarray()
    by_rows = compressed(shape, starts, indices, values)
    for source, expected in (
        (by_rows, dense),
        (Transposed(by_rows), dense.T),
        (sparse.SparseInMemory(matrix), dense),
    ):
        for _ in range(5):
            rows, columns = (slice(*sorted(rng.integers(0, side + 1, 2).tolist())) for side in source.shape)
            block = sparse.gather(source, rows, columns, 1000)
            assert block.has_canonical_format
            assert np.array_equal(block.toarray(), expected[rows, columns])
            assert np.array_equal(source.block(rows, columns), expected[rows, columns])


def test_a_block_with_too_many_entries_is_not_read():
    source, whole = compressed((2, 2), [0, 2, 3], [0, 1, 1], [1.0, 2.0, 3.0]), slice(0, 2)
    assert sparse.gather(source, whole, whole, 2) is None
    assert sparse.gather(source, whole, whole, 3).nnz == 3


def test_repeated_entries_must_not_wrap():
    source = compressed((1, 1), [0, 2], [0, 0], np.array([100, 100], np.int8))
    with pytest.raises(Unreadable, match="does not fit in int8"):
        sparse.gather(source, slice(0, 1), slice(0, 1), 2)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csr_matrix])
def test_every_scipy_format_is_an_operand(layout, kind):
    dense = np.array([[0, 1.5, 0], [2, 0, 0]])
    matrix = ScipyMatrix("A", kind(dense).asformat(layout), transpose=True)
    assert np.array_equal(matrix.read(slice(1, 3), slice(0, 2)), dense.T[1:])
    assert np.array_equal(matrix.read_sparse(slice(0, 3), slice(0, 2), 6).toarray(), dense.T)


def test_a_list_in_python_must_not_wrap_either():
    listed = scipy.sparse.coo_array((np.full(2, 200, np.uint8), ([0, 0], [1, 1])), (1, 2))
    with pytest.raises(InputError, match="does not fit in uint8"):
        ScipyMatrix("A", listed)


def test_repeated_booleans_are_one_in_any_type():
    source = compressed((1, 2), [0, 4], [0, 0, 0, 1], [True, True, False, False])
    source.copy(slice(0, 1), slice(0, 2), out := np.empty((1, 2)))
    assert out.tolist() == [[1, 0]]

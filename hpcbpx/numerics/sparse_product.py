"""Products of blocks of which one or both may be sparse. The result is dense.

The kernels add in double precision, or in int64, which wraps as `Integers` does.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numpy as np
from numpy.lib.stride_tricks import as_strided

from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.blocks import MIRRORED_ROWS, as_operand, chunks, mirror_upper
from hpcbpx.numerics.sparse import INDEX, Spans, SparseBlock, Values, count_columns

_LISTED_TERMS = 1 << 17  # two or three MiB
_NARROWEST_STRIP = 32
_CACHED_ENTRIES = 1 << 15
_TERMS_PER_CELL = 4  # each slab of the depth costs a pass over the result
_TERMS_PER_SEARCH = 8
_CACHED_BYTES = 1 << 20
_LEAST_VECTORS, _MOST_VECTORS = 32, 128
_ROWS_AT_ONCE = 1 << 18
_THREADED_CELLS = 1 << 22


def multiply(arithmetic: Arithmetic, a: Values, b: Values, out: np.ndarray, threads: int = 1) -> None:
    """Set `out` to aᵀb. Its rows are contiguous."""
    threads = threads if len(a) * max(out.shape) >= _THREADED_CELLS else 1
    if isinstance(a, SparseBlock) and isinstance(b, SparseBlock):
        _sparse_by_sparse(a, b, out, threads)
    elif isinstance(a, SparseBlock):
        assert isinstance(b, np.ndarray)
        _sparse_by_dense(a, b, out, threads)
    elif isinstance(b, SparseBlock):
        _sparse_by_dense(b, a, out.T, threads)
    else:
        arithmetic.multiply_in_threads(a, b, out, threads)


def times_vectors(block: SparseBlock, vectors: np.ndarray) -> np.ndarray:
    """Return block · vectors."""
    from hpcbpx.numerics import sparse_kernels

    out = np.zeros((len(block), vectors.shape[1]), block.dtype)
    recent, vectors = (
        np.zeros(out.shape[1], _sum_type(block.dtype)),
        np.array(vectors, block.dtype, order="C"),
    )
    for rows in chunks(len(block), _ROWS_AT_ONCE):
        sparse_kernels.add_row_sums(tuple(block[rows].spans()), vectors, recent, out[rows])
    return out


@cache
def load_kernels(arithmetic: Arithmetic) -> None:
    """Load or compile what workers need. They then find it in the cache, and do not look slow."""
    one = np.ones((1, 1), arithmetic.operand_type)
    block = SparseBlock(np.arange(2, dtype=INDEX), np.zeros(1, INDEX), one[0], 1, range(1))
    for other in (block, one):
        multiply(arithmetic, block, other, np.empty_like(one))


def _sum_type(dtype: np.dtype) -> np.dtype:
    return dtype if dtype.kind == "i" else np.promote_types(dtype, np.float64)


def _flat(array: np.ndarray, writable: bool) -> tuple[np.ndarray, int]:
    """Rows that lie apart as one vector and a stride, for which numba writes vector instructions."""
    stride = array.strides[0] // array.itemsize if len(array) > 1 else 0
    length = (len(array) - 1) * stride + array.shape[1]
    return as_strided(array, (length,), (array.itemsize,), writeable=writable), stride


def _run_all(task: Callable[[slice], None], parts: Sequence[slice], threads: int) -> None:
    if threads == 1 or len(parts) == 1:
        for part in parts:
            task(part)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(task, parts))


def _sparse_by_sparse(a: SparseBlock, b: SparseBlock, out: np.ndarray, threads: int) -> None:
    upper, right = a.is_same(b), b.spans()
    a_entries, b_entries = right.entry_count if upper else a.spans().entry_count, right.entry_count
    if not a_entries or not b_entries:
        out[...] = 0
        return
    # The rows of b are visited in no order, so a slab of them should stay in the cache.
    terms_per_cell = a_entries * b_entries / (len(a) * out.size)
    slabs = max(1, int(min(b_entries / _CACHED_ENTRIES, terms_per_cell / _TERMS_PER_CELL)))

    def fill(strip: slice) -> None:
        out[strip] = 0
        skipped = strip.start if upper else 0
        for rows in chunks(len(a), math.ceil(len(a) / slabs)):
            slab = right._replace(
                firsts=right.firsts[rows], stops=right.stops[rows], left=right.left + skipped
            )
            _add_product(a[rows, strip], slab, upper, out[strip, skipped:])

    _run_all(fill, _strips(a, terms_per_cell * out.size, 1 if threads == 1 else 2 * threads), threads)
    if upper:
        _run_all(partial(mirror_upper, out), list(chunks(len(out), MIRRORED_ROWS)), threads)


def _add_product(a: SparseBlock, b: Spans, upper: bool, out: np.ndarray) -> None:
    """With `upper`, a lies within b, and the entries below the diagonal are left out."""
    from hpcbpx.numerics import sparse_kernels

    left = a.spans()
    count, width = left.entry_count, a.shape[1]
    parts = math.ceil(count / _LISTED_TERMS)
    if parts > 1 and width > _NARROWEST_STRIP:
        for strip in chunks(width, max(width // parts, _NARROWEST_STRIP)):
            _add_product(a[:, strip], b, upper, out[strip])
    elif parts > 1 and len(a) > 1:
        for rows in chunks(len(a), max(len(a) // parts, 1)):
            _add_product(a[rows], b._replace(firsts=b.firsts[rows], stops=b.stops[rows]), upper, out)
    elif count:
        counts, sum_type = count_columns(left, width), _sum_type(a.dtype)
        cursors, runs, weights = (
            counts.cumsum() - counts,
            np.zeros((count, 2), INDEX),
            np.empty(count, sum_type),
        )
        sparse_kernels.list_terms(tuple(left), b.firsts, b.stops, upper, cursors, runs, weights)
        total = np.zeros(out.shape[1], sum_type)
        sparse_kernels.add_terms(cursors, runs, weights, b[2:], total, *_flat(out, True))


def _sparse_by_dense(a: SparseBlock, b: np.ndarray, out: np.ndarray, threads: int) -> None:
    """`out` may have any strides."""
    from hpcbpx.numerics import sparse_kernels

    if not len(a) or not out.size:
        out[...] = 0
        return
    b, sum_type = as_operand(b, a.dtype), _sum_type(a.dtype)

    def fill(strip: slice) -> None:
        left, height = tuple(a[:, strip].spans()), strip.stop - strip.start
        most = min(max(_CACHED_BYTES // (height * a.dtype.itemsize), _LEAST_VECTORS), _MOST_VECTORS)
        most -= most % _LEAST_VECTORS  # the compiler's loop is slow on what is left over
        for first in range(0, b.shape[1], most):
            vectors = slice(first, min(first + most, b.shape[1]))
            # A short run is summed in the operands' own precision, as a GEMM does.
            shape, terms = (height, vectors.stop - vectors.start), np.zeros(height, INDEX)
            recent, total = np.zeros(shape, a.dtype), np.zeros(shape, sum_type)
            right = _flat(b[:, vectors], False)
            sparse_kernels.add_scaled_rows(left, *right, terms, recent.ravel(), total.ravel())
            with np.errstate(all="ignore"):
                total += recent
                out[strip, vectors] = total

    # Narrow strips keep their sums in the cache.
    wanted = max(threads, len(out) * min(b.shape[1], _MOST_VECTORS) * a.dtype.itemsize // _CACHED_BYTES)
    _run_all(fill, _strips(a, a.spans().entry_count * b.shape[1], wanted), threads)


def _strips(a: SparseBlock, terms: float, wanted: int) -> list[slice]:
    """Each strip of a's columns costs a search in every row, so rows with few terms get fewer strips."""
    count = max(min(wanted, int(terms / len(a) / _TERMS_PER_SEARCH)), 1)
    return list(chunks(a.shape[1], math.ceil(a.shape[1] / count)))

"""Sparse matrices, whose blocks are read as their entries or made dense. Entries in one place are summed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcbpx.io.source import (
    Damaged,
    Entries,
    Source,
    Unreadable,
    block_shape,
    cuts,
    number_type,
    refuse_if_hollow,
)

_PAGE_ENTRIES = 1 << 15


class SparseSource(Source):
    """A source that lists its entries. A subclass sets `entry_count` and provides `entries`."""

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        out[...] = 0
        for some in self.entries(rows, columns):
            if self.dtype.kind == "b":  # The sum of booleans is their "or", whatever `out` could hold.
                is_true = some.values != 0
                out[some.rows[is_true], some.columns[is_true]] = 1
            else:
                _add_at(out, some.rows, some.columns, some.values.astype(out.dtype, copy=False))


class CompressedRows(SparseSource):
    """CSR whose three vectors stay in the file. CSC is its transpose.

    Indices need not be sorted. Each page of them has its least and greatest value remembered once it
    has been read, so that a block of few columns skips most of a long row.
    """

    def __init__(
        self, shape: tuple[int, int], starts: Source, indices: Source, values: Source, first_index: int = 0
    ) -> None:
        self.shape, self.dtype = shape, values.dtype
        self._starts, self._indices, self._values, self._first_index = starts, indices, values, first_index
        if min(shape) < 0 or starts.shape != (shape[0] + 1, 1):
            raise Damaged("its sparse index does not match its shape")
        if indices.shape[1] != 1 or values.shape[1] != 1:
            raise Damaged("its sparse index or its values are not a vector")
        if first := int(self._read_indices(starts, slice(0, 1))[0]):
            raise Unreadable(
                f"has a sparse index that begins at {first + first_index}; save it counted from {first_index}"
            )
        self._count = int(self._read_indices(starts, slice(shape[0], shape[0] + 1))[0])
        if not 0 <= self._count <= min(indices.shape[0], values.shape[0]):
            raise Damaged("it has fewer values than its sparse index lists")
        refuse_if_hollow(shape, self.dtype, self._count, max(shape), "entries")
        self.entry_count = self._count
        pages = -(-self._count // _PAGE_ENTRIES)
        self._least, self._greatest = np.zeros(pages, np.int64), np.full(pages, shape[1], np.int64)
        # Reading less than a page of a row costs as much as reading all of it.
        pages_per_row = max(pages // max(shape[0], 1), 1)
        self.chunks = (1, max(-(-shape[1] // pages_per_row), 1))

    def entries(self, rows: slice, columns: slice) -> Iterator[Entries]:
        for some_rows, out_rows in cuts(rows, _PAGE_ENTRIES):
            starts = self._read_indices(self._starts, slice(some_rows.start, some_rows.stop + 1))
            if starts[0] < 0 or starts[-1] > self._count or (starts[1:] < starts[:-1]).any():
                raise Damaged("its sparse index is out of order")
            pages = slice(int(starts[0]) // _PAGE_ENTRIES, -(-int(starts[-1]) // _PAGE_ENTRIES))
            wanted = (self._least[pages] < columns.stop) & (self._greatest[pages] >= columns.start)
            for page in np.flatnonzero(wanted) + pages.start:
                yield from self._in_page(int(page), starts, out_rows.start, columns)

    def _in_page(self, page: int, starts: np.ndarray, top: int, columns: slice) -> Iterator[Entries]:
        """`starts` belong to the rows of the block from `top` on."""
        span = slice(page * _PAGE_ENTRIES, min((page + 1) * _PAGE_ENTRIES, self._count))
        indices = self._read_indices(self._indices, span)
        least, greatest = indices.min(), indices.max()
        if least < 0 or greatest >= self.shape[1]:
            raise Damaged("its sparse index points outside the matrix")
        self._least[page], self._greatest[page] = least, greatest
        first, last = np.searchsorted(starts[1:-1], (span.start, span.stop), "right")
        edges = np.clip(starts[first : last + 2] - span.start, 0, len(indices))
        hits: slice | np.ndarray = slice(edges[0], edges[-1])
        if least < columns.start or greatest >= columns.stop:
            hits = (
                np.flatnonzero((indices[hits] >= columns.start) & (indices[hits] < columns.stop)) + edges[0]
            )
            edges = np.searchsorted(hits, edges)
        if edges[-1] > edges[0]:
            hit_rows = np.repeat(np.arange(top + first, top + last + 1), np.diff(edges))
            values = self._values.block(span, slice(0, 1))[:, 0]
            yield Entries(hit_rows, indices[hits] - columns.start, values[hits])

    def _read_indices(self, vector: Source, span: slice) -> np.ndarray:
        out = np.empty((span.stop - span.start, 1), np.int64)
        vector.copy(span, slice(0, 1), out)
        return out[:, 0] - self._first_index if self._first_index else out[:, 0]


class SparseInMemory(SparseSource):
    """A SciPy matrix, kept as sorted positions: memory follows the entries, whatever the shape."""

    def __init__(self, matrix: Any, dtype: np.dtype | None = None) -> None:
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))
        self.dtype = number_type(dtype or matrix.dtype)
        refuse_if_hollow(self.shape, self.dtype, matrix.nnz, max(self.shape), "entries")
        if self.shape[0] * self.shape[1] >= 1 << 63:
            raise Unreadable("has more than 2⁶³ cells, too many to make dense; use a sparse library")
        entries = matrix.tocoo()
        positions = entries.row.astype(np.int64) * self.shape[1] + entries.col
        order = np.argsort(positions, kind="stable")
        self._positions, self._values = positions[order], entries.data[order]
        firsts = np.flatnonzero(np.diff(self._positions, prepend=-1))
        self.entry_count, self.repeats = len(firsts), len(order) - len(firsts)
        if self.repeats:
            self._positions = self._positions[firsts]
            listed, self._values = self._values, np.add.reduceat(self._values, firsts, dtype=self.dtype)
            if self.dtype.kind in "iu":
                _refuse_wrapped(self._values, np.add.reduceat(listed, firsts, dtype=float))

    def entries(self, rows: slice, columns: slice) -> Iterator[Entries]:
        for some_rows, out_rows in cuts(rows, _PAGE_ENTRIES):
            corners = np.arange(some_rows.start, some_rows.stop) * self.shape[1] + columns.start
            firsts = np.searchsorted(self._positions, corners)
            stops = np.searchsorted(self._positions, corners + (columns.stop - columns.start))
            totals = np.cumsum(stops - firsts)
            for span, _ in cuts(slice(0, int(totals[-1])), _PAGE_ENTRIES):
                numbers = np.arange(span.start, span.stop)
                hit_rows = np.searchsorted(totals, numbers, "right")
                hits = numbers + (stops[hit_rows] - totals[hit_rows])
                yield Entries(
                    hit_rows + out_rows.start, self._positions[hits] - corners[hit_rows], self._values[hits]
                )


def density(source: Source) -> float | None:
    """The share of its cells that a sparse source stores."""
    count = source.entry_count
    return None if count is None else count / max(source.shape[0] * source.shape[1], 1)


def gather(source: Source, rows: slice, columns: slice, most: int) -> Any:
    """A block of a sparse source as `SparseMatrix.read_sparse` returns it."""
    from scipy.sparse import coo_array

    shape, room, count = block_shape(rows, columns), min(most, source.entry_count or 0), 0
    index_type = np.int32 if max(shape) < 1 << 31 else np.int64
    value_type = np.float32 if source.dtype == np.float16 else source.dtype  # SciPy has no half precision.
    found = [np.empty(room, dtype) for dtype in (index_type, index_type, value_type)]
    for some in source.entries(rows, columns) if all(shape) else ():
        span = slice(count, count := count + len(some.values))
        if count > room:
            return None
        for whole, part in zip(found, some, strict=True):
            whole[span] = part
    return summed_rows(coo_array((found[2][:count], (found[0][:count], found[1][:count])), shape))


def summed_rows(listed: Any) -> Any:
    """SciPy's COO as CSR. SciPy itself lets a sum of integers wrap."""
    rows = listed.tocsr()
    if rows.nnz < listed.nnz and rows.dtype.kind in "iu":
        floats = type(listed)((listed.data.astype(float), (listed.row, listed.col)), listed.shape)
        _refuse_wrapped(rows.data, floats.tocsr().data)
    return rows


def _add_at(out: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    if out.dtype.kind not in "iu":
        np.add.at(out, (rows, columns), values)
        return
    before, places = out[rows, columns], rows * out.shape[1] + columns
    np.add.at(out, (rows, columns), values)
    if before.any() or (np.diff(places) <= 0).any():
        cells = np.unique(places, return_inverse=True)[1]
        _refuse_wrapped(out[rows, columns], before + np.bincount(cells, values.astype(float))[cells])


def _refuse_wrapped(sums: np.ndarray, rounded_sums: np.ndarray) -> None:
    """A sum that wrapped is off by the whole range of its type, which rounding cannot hide."""
    if (abs(rounded_sums - sums) > 2.0 ** (8 * sums.itemsize - 1)).any():
        raise Unreadable(
            f"has entries that share a place, and their sum does not fit in {sums.dtype}; "
            "save it with a wider type"
        )

"""Sparse matrices, made dense block by block. Entries that share a place are summed."""

from typing import Any

import numpy as np

from hpcbpx.io.source import Damaged, Source, Unreadable, cuts, number_type, refuse_if_hollow, slabs

_PAGE_ENTRIES = 1 << 14


class CompressedRows(Source):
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
        self._count = int(self._read_indices(starts, slice(shape[0], shape[0] + 1))[0])
        if not 0 <= self._count <= min(indices.shape[0], values.shape[0]):
            raise Damaged("it has fewer values than its sparse index lists")
        refuse_if_hollow(shape, self.dtype, self._count, max(shape), "entries")
        pages = -(-self._count // _PAGE_ENTRIES)
        self._least, self._greatest = np.zeros(pages, np.int64), np.full(pages, shape[1], np.int64)
        # Reading less than a page of a row costs as much as reading all of it.
        pages_per_row = max(pages // max(shape[0], 1), 1)
        self.chunks = (1, max(-(-shape[1] // pages_per_row), 1))

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        out[...] = 0
        for some_rows, out_rows in cuts(rows, _PAGE_ENTRIES):
            starts = self._read_indices(self._starts, slice(some_rows.start, some_rows.stop + 1))
            if starts[0] < 0 or starts[-1] > self._count or (starts[1:] < starts[:-1]).any():
                raise Damaged("its sparse index is out of order")
            pages = slice(int(starts[0]) // _PAGE_ENTRIES, -(-int(starts[-1]) // _PAGE_ENTRIES))
            wanted = (self._least[pages] < columns.stop) & (self._greatest[pages] >= columns.start)
            for page in np.flatnonzero(wanted) + pages.start:
                self._add_page(int(page), starts, columns, out[out_rows])

    def _add_page(self, page: int, starts: np.ndarray, columns: slice, out: np.ndarray) -> None:
        span = slice(page * _PAGE_ENTRIES, min((page + 1) * _PAGE_ENTRIES, self._count))
        indices = self._read_indices(self._indices, span)
        if indices.min() < 0 or indices.max() >= self.shape[1]:
            raise Damaged("its sparse index points outside the matrix")
        self._least[page], self._greatest[page] = indices.min(), indices.max()
        first, stop = np.clip(starts[[0, -1]] - span.start, 0, len(indices))
        ours = indices[first:stop]
        hits = np.flatnonzero((ours >= columns.start) & (ours < columns.stop)) + first
        if len(hits):
            values = self._values.block(span, slice(0, 1))[hits, 0].astype(out.dtype, copy=False)
            hit_rows = np.searchsorted(starts, hits + span.start, "right") - 1
            _add_at(out, hit_rows, indices[hits] - columns.start, values)

    def _read_indices(self, vector: Source, span: slice) -> np.ndarray:
        out = np.empty((span.stop - span.start, 1), np.int64)
        vector.copy(span, slice(0, 1), out)
        return out[:, 0] - self._first_index


class SparseInMemory(Source):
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
        self.repeats = len(order) - len(firsts)
        if self.repeats:
            self._positions = self._positions[firsts]
            listed, self._values = self._values, np.add.reduceat(self._values, firsts, dtype=self.dtype)
            if self.dtype.kind in "iu":
                _refuse_wrapped(self._values, np.add.reduceat(listed, firsts, dtype=float))

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        for slab_rows, slab_columns, part in slabs(rows, columns, out, None, 4 * _PAGE_ENTRIES):
            corners = np.arange(slab_rows.start, slab_rows.stop) * self.shape[1] + slab_columns.start
            firsts = np.searchsorted(self._positions, corners)
            counts = np.searchsorted(self._positions, corners + part.shape[1]) - firsts
            hit_rows = np.repeat(np.arange(len(part)), counts)
            hits = np.arange(len(hit_rows)) + (firsts - counts.cumsum() + counts)[hit_rows]
            part[...] = 0
            part[hit_rows, self._positions[hits] - corners[hit_rows]] = self._values[hits]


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

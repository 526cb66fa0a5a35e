"""What `conditioning.py` does to a dense operand, for a sparse one. Both give the same NaN and Inf."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcbpx.numerics.blocks import chunks
from hpcbpx.numerics.conditioning import Conditioned, moderate_limit, shift_columns
from hpcbpx.numerics.sparse import SparseBlock

_ENTRIES_AT_ONCE = 1 << 16


@dataclass(eq=False)
class ConditionedSparse(Conditioned):
    """Its `values` are a `SparseBlock`, and its `marked_values` a CSR array of SciPy's."""

    marked_values: Any = None
    _entries_before: dict[range, np.ndarray] = field(default_factory=dict)
    """For a range of rows, how many of their entries lie before each column."""

    def count(self, rows: range, columns: range) -> int:
        """The number of entries in this block."""
        if rows not in self._entries_before:
            self._entries_before[rows] = np.cumsum(
                np.append(0, self.values[rows.start : rows.stop].column_counts())
            )
        before = self._entries_before[rows]
        return int(before[columns.stop] - before[columns.start])

    def kinds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.marked_values is None:
            return super().kinds()
        entries = self.marked_values.tocoo()
        has_nan, rows = np.zeros(len(self.marked), bool), np.zeros(len(self.values), bool)
        has_nan[entries.col[np.isnan(entries.data)]] = True
        rows[entries.row[np.isinf(entries.data) & ~has_nan[entries.col]]] = True
        return self.marked[has_nan], self.marked[~has_nan], rows

    def true_rows(self, rows: np.ndarray) -> np.ndarray:
        values: np.ndarray = _for_scipy(self.values)[rows].toarray()
        if self.marked_values is not None:
            values[:, self.marked] = self.marked_values[rows].toarray()
        return values


def condition_sparse(block: SparseBlock) -> Conditioned:
    """`block` holds only its own entries, and is changed in place."""
    if block.dtype.kind not in "fc":
        return ConditionedSparse(block)
    norms, limit = _column_norms(block), moderate_limit(block.dtype)
    is_awkward = ~((norms > 1 / limit) & (norms < limit))
    if not is_awkward.any():
        return ConditionedSparse(block, norms)
    peaks = np.zeros_like(norms)
    with np.errstate(invalid="ignore"):
        for columns, values in _entries(block):
            hits = np.flatnonzero(is_awkward[columns])
            np.maximum.at(peaks, columns[hits], np.maximum(abs(values[hits].real), abs(values[hits].imag)))
    if not peaks.any():
        return ConditionedSparse(block, norms)
    is_marked = ~np.isfinite(peaks)
    marked = np.flatnonzero(is_marked)
    marked_values = _for_scipy(block)[:, marked]
    shifts = np.frexp(np.where(is_marked, 0, peaks))[1].astype(np.int32)
    for columns, values in _entries(block):
        values[is_marked[columns]] = 0
        shift_columns(values[None, :], -shifts[columns])
    return ConditionedSparse(
        block, _column_norms(block), shifts if shifts.any() else None, marked, marked_values
    )


def _entries(block: SparseBlock) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for some in chunks(len(block.values), max(_ENTRIES_AT_ONCE, block.stored_width)):
        yield block.indices[some], block.values[some]


def _column_norms(block: SparseBlock) -> np.ndarray:
    total = np.zeros(block.stored_width)
    with np.errstate(all="ignore"):
        for columns, values in _entries(block):
            total += np.bincount(columns, (values * values.conj()).real, len(total))
        return np.sqrt(total).astype(np.finfo(block.dtype).dtype)


def _for_scipy(block: SparseBlock) -> Any:
    from scipy.sparse import csr_array

    return csr_array((block.values, block.indices, block.starts), block.shape)

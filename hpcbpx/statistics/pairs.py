"""Count, for each pair of columns, the rows in which both have a cell."""

import itertools

import numpy as np

from hpcbpx.numerics.blocks import chunks
from hpcbpx.statistics.base import SLAB_ENTRIES, each_in_threads

_TERMS_PER_GAP_PAIR = 30  # of a single-precision GEMM, in the time in which one pair of gaps is counted
_GEMM_ROWS = 256


class PairCounts:
    """Counts the gaps, which are few: pairs = rows − gaps of one − gaps of the other + gaps of both."""

    def __init__(self, shape: tuple[int, int], threads: int) -> None:
        self._depth, self._threads = 0, threads
        self._left, self._right = (np.zeros(size, np.int64) for size in shape)
        self._both = np.zeros(shape, np.uint32)

    def add_complete(self, rows: int) -> None:
        """Take so many rows that have no gap."""
        self._depth += rows
        if self._depth > np.iinfo(self._both.dtype).max:
            self._both = self._both.astype(np.int64)

    def merged(self, other: "PairCounts") -> "PairCounts":
        """Add the other's rows to these."""
        self.add_complete(other._depth)
        self._left += other._left
        self._right += other._right
        self._both += other._both
        return self

    def add(self, left: np.ndarray, right: np.ndarray) -> None:
        """Take some rows of both operands as booleans, which are true where a cell is missing."""
        self.add_complete(len(left))
        left_gaps = np.count_nonzero(left)
        right_gaps = left_gaps if right is left else np.count_nonzero(right)
        if _TERMS_PER_GAP_PAIR * max(left_gaps / left.size, right_gaps / right.size) ** 2 < 1:
            self._add_listed(left, right)
        else:
            self._add_dense(left, right)

    def of_rows(self, band: slice) -> np.ndarray:
        return self._depth - self._left[band, None] - self._right + self._both[band]

    def _add_listed(self, left: np.ndarray, right: np.ndarray) -> None:
        from hpcbpx.numerics.genotype_kernels import count_pairs

        rows, lines = _places(left)
        right_rows, columns = (rows, lines) if right is left else _places(right)
        self._left += np.bincount(lines, minlength=left.shape[1])
        self._right += np.bincount(columns, minlength=right.shape[1])
        starts = np.searchsorted(right_rows, np.arange(len(right) + 1))
        # Line by line, the counts that change are in the cache. NumPy sorts small types in linear time.
        order = np.argsort(lines.astype(np.min_scalar_type(left.shape[1])), kind="stable")
        rows, lines = rows[order], lines[order]
        edges = np.searchsorted(lines, np.linspace(0, left.shape[1], self._threads + 1))
        each_in_threads(
            lambda share: count_pairs(rows[share], lines[share], starts, columns, self._both),
            list(itertools.starmap(slice, itertools.pairwise(edges))),
            self._threads,
            left.size,
        )

    def _add_dense(self, left: np.ndarray, right: np.ndarray) -> None:
        self._left += left.sum(axis=0)
        self._right += right.sum(axis=0)
        for rows in chunks(len(left), max(len(left) // 4, _GEMM_ROWS)):
            ones = right[rows].astype(np.float32)
            for band in chunks(left.shape[1], max(SLAB_ENTRIES // right.shape[1], _GEMM_ROWS)):
                self._both[band] += (left[rows, band].astype(np.float32).T @ ones).astype(self._both.dtype)


def _places(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `numpy.nonzero`, which is several times slower on two dimensions."""
    rows, columns = np.divmod(np.flatnonzero(flags), flags.shape[1])
    return rows, columns

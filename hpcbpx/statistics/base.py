"""What all transformed operands share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from hpcbpx.matrix import Matrix
from hpcbpx.statistics.undefined import Undefined

Item = TypeVar("Item")
Result = TypeVar("Result")

SLAB_ENTRIES = 1 << 18
"""A survey reads at least this many cells at a time."""
CACHED_ENTRIES = 1 << 17
"""For several passes of NumPy. With fewer, threads wait for each other at the interpreter's lock."""
_THREADED_ENTRIES = 1 << 21


@dataclass(frozen=True)
class Findings:
    """What surveys have found: a record for each row or each column, from number `first` on."""

    records: np.ndarray
    first: int = 0

    def __getitem__(self, span: slice) -> np.ndarray:
        return self.records[span.start - self.first : span.stop - self.first]

    def lack(self, span: slice) -> bool:
        return not self[span]["known"].all()

    def only(self, span: slice) -> "Findings":
        return Findings(self[span], span.start)


class Transformed(ABC):
    """A `Matrix` that changes the cells of `matrix` as they are read.

    What it must know of them, such as their means, it surveys when it first needs that. So a copy in another
    process surveys only what is read there.
    """

    findings: Findings

    def __init__(self, matrix: Matrix, name: str, threads: int) -> None:
        self.matrix, self.name, self.threads = matrix, name, threads
        self.shape = matrix.shape
        self.dtype = np.promote_types(matrix.dtype, np.float32 if matrix.dtype.kind in "fc" else np.float64)

    def read(self, rows: slice, columns: slice, out: np.ndarray | None = None) -> np.ndarray:
        if out is None:
            out = np.empty((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        precise = np.promote_types(self.dtype, np.finfo(out.dtype).dtype)
        if out.dtype != precise:
            out[...] = self.read(rows, columns, np.empty(out.shape, precise))
        elif out.size:
            self._read_into(rows, columns, out)
        return out

    def for_worker(self, rows: slice, columns: slice) -> Self:
        """A copy that pickles small. It can read only within this block, which must have been read here."""
        narrow = copy.copy(self)
        narrow.findings, narrow.threads = self.findings.only(self._surveyed_span(rows, columns)), 1
        return narrow

    @abstractmethod
    def finish(self, other: Self, rows: slice, columns: slice, values: np.ndarray) -> Undefined:
        """Turn a tile of selfᵀ·other into the statistic, in place."""

    @abstractmethod
    def _read_into(self, rows: slice, columns: slice, out: np.ndarray) -> None: ...

    @abstractmethod
    def _surveyed_span(self, rows: slice, columns: slice) -> slice:
        """Which of the two the findings are about."""


def each_in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int, entries: int
) -> list[Result]:
    """Apply a function to items that hold `entries` cells in all. NaN and Inf raise no warning."""

    def quietly(item: Item) -> Result:
        with np.errstate(all="ignore"):
            return function(item)

    if threads == 1 or len(items) == 1 or entries < _THREADED_ENTRIES:
        return list(map(quietly, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(quietly, items))

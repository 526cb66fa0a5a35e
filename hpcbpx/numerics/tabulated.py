"""Products of doubles in which each row of one operand has at most three values beside zero.

Standardized genotypes are like that. Each cell is then a code of two bits, and three rows have only 64
combinations of codes. A table holds each combination's sum with a few columns of the other operand, so that
one addition does the work of three multiply-adds. This is the method of the four Russians.
"""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided

from hpcbpx.numerics.blocks import MIRRORED_ROWS, chunks, has_contiguous_rows, mirror_upper
from hpcbpx.numerics.floats import Floats

# Below these widths, filling the tables or finding the codes costs more than it saves.
_LEAST_CODED, _LEAST_OTHER, _LEAST_GRAM = 320, 128, 640
_MOST_CODED, _MOST_OTHER, _MOST_ROWS = 1280, 640, 1920  # of a thread's task, whose sums take 6 MiB
_LEAST_TERMS = 1 << 35  # a smaller product is over before the kernels are loaded
_SAMPLED_ROWS = 16


@dataclass(frozen=True)
class TabulatedFloats(Floats):
    """Looks sums up wherever a block allows it, and otherwise calls BLAS."""

    def multiply_in_threads(self, a: np.ndarray, b: np.ndarray, out: np.ndarray, threads: int) -> None:
        ways = [(a, b, out)] if _are_one(a, b) else [(a, b, out), (b, a, out.T)]
        least = (_LEAST_GRAM, _LEAST_GRAM) if len(ways) == 1 else (_LEAST_CODED, _LEAST_OTHER)
        for coded, other, target in ways if a.shape[1] >= b.shape[1] else ways[::-1]:
            is_wide = coded.shape[1] >= least[0] and other.shape[1] >= least[1]
            if is_wide and has_few_values(coded, 1) and look_up(coded, other, target, threads):
                return
        self.multiply(a, b, out)


def tabulated_for(a: object, b: object, terms: int) -> TabulatedFloats | None:
    """The arithmetic for two parts of a product of so many terms, if tables look worthwhile."""
    if not (isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and a.dtype == np.float64):
        return None
    if terms < _LEAST_TERMS or not (has_few_values(a) or has_few_values(b)):
        return None
    # Workers then find the kernels in the cache, and do not look slow.
    look_up(np.ones((1, 1)), np.ones((1, 1)), np.empty((1, 1)), 1)
    return TabulatedFloats(a.dtype)


def has_few_values(block: np.ndarray, sampled: int = _SAMPLED_ROWS) -> bool:
    """Judges by a few rows."""
    rows = block[:: max(-(-len(block) // sampled), 1)]
    return all(np.count_nonzero(np.unique(row)) <= 3 for row in rows)


def look_up(coded: np.ndarray, other: np.ndarray, out: np.ndarray, threads: int) -> bool:
    """Set `out` to codedᵀ·other. Returns False, and leaves `out` undefined, if a row has too many values."""
    if len(coded) != len(other) or out.shape != (coded.shape[1], other.shape[1]):
        raise ValueError("the shapes of the operands and the product do not match")
    if not all(x.dtype == np.float64 for x in (coded, other, out)):
        return False
    if not (has_contiguous_rows(coded) and has_contiguous_rows(other)):
        return False
    out[...] = 0
    upper = _are_one(coded, other)
    with ThreadPoolExecutor(threads) as pool:
        coming: deque[tuple[np.ndarray, Future[np.ndarray | None]]] = deque()
        for rows, lines, columns in _tasks(len(coded), out.shape, upper):
            reach = columns.start - lines.start if upper else len(out)
            task = pool.submit(_product, coded[rows, lines], other[rows, columns], reach)
            coming.append((out[lines, columns], task))
            if len(coming) > threads and not _add(*coming.popleft()):
                return False
        if not all(_add(*each) for each in coming):
            return False
    if upper:
        for rows in chunks(len(out), MIRRORED_ROWS):
            mirror_upper(out, rows)
    return True


def _are_one(a: np.ndarray, b: np.ndarray) -> bool:
    return a.__array_interface__ == b.__array_interface__


def _tasks(depth: int, shape: tuple[int, int], upper: bool) -> Iterator[tuple[slice, slice, slice]]:
    for columns in chunks(shape[1], _MOST_OTHER):
        for lines in chunks(columns.stop if upper else shape[0], _MOST_CODED):
            for rows in chunks(depth, _MOST_ROWS):
                yield rows, lines, columns


def _add(out: np.ndarray, future: Future[np.ndarray | None]) -> bool:
    if (panels := future.result()) is None:
        return False
    for index, panel in enumerate(panels):
        part = out[:, index * panel.shape[1] : (index + 1) * panel.shape[1]]
        part += panel[:, : part.shape[1]]
    return True


def _product(coded: np.ndarray, other: np.ndarray, reach: int) -> np.ndarray | None:
    """codedᵀ·other as a stack of panels of a few columns, or None if a row has too many values."""
    from hpcbpx.numerics.table_kernels import PANEL, TABLE_BYTES, WORD_ROWS, add_product, encode

    (depth, height), width = coded.shape, other.shape[1]
    levels, words = np.zeros((depth, 4)), np.zeros((-(-depth // WORD_ROWS), height), np.int64)
    stride = coded.strides[0] // 8 if depth > 1 else 0
    cells = as_strided(coded, ((depth - 1) * stride + height,), (8,), writeable=False)
    if not encode(cells, stride, depth, levels, words):
        return None
    tables, totals = _aligned_zeros(TABLE_BYTES // 8), _aligned_zeros(-(-width // PANEL) * height * PANEL)
    add_product(
        words,
        levels,
        other.ctypes.data,
        other.strides[0],
        width,
        reach,
        tables.ctypes.data,
        totals.ctypes.data,
    )
    return totals.reshape(-1, height, PANEL)


def _aligned_zeros(count: int) -> np.ndarray:
    """They begin at a cache line, since a vector that straddles two takes twice as long."""
    room = np.zeros(count + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + count]

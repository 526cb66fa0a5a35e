"""Products of doubles in which each row of one operand has at most three values beside zero.

Standardized genotypes are like that. Each cell is then a code of two bits, and three rows have only 64
combinations of codes. A table holds each combination's sum with a few columns of the other operand, so that
one addition does the work of three multiply-adds. This is the method of the four Russians.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import as_strided

from hpcbpx.numerics.blocks import MIRRORED_ROWS, cached_rows, chunks, has_contiguous_rows, mirror_upper
from hpcbpx.numerics.floats import Floats

# Below these widths, filling the tables or finding the codes costs more than it saves.
_LEAST_CODED, _LEAST_OTHER, _LEAST_GRAM = 320, 128, 640
_MOST_CODED, _MOST_OTHER = 1280, 640  # in a thread's task, whose sums then take 6 MiB
_MOST_ROWS = 30_000  # in a task, which adds them up one word of codes after the other
_CACHED_ROWS = 1920
_TILES_PER_THREAD = 8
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
    upper, lock, has_failed = _are_one(coded, other), threading.Lock(), threading.Event()

    def add(task: tuple[slice, slice, slice]) -> None:
        rows, lines, columns = task
        reach = columns.start - lines.start if upper else len(out)
        if has_failed.is_set() or (term := _product(coded[rows, lines], other[rows, columns], reach)) is None:
            has_failed.set()
            return
        with lock:
            _add_panels(term, out[lines, columns])

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(add, _tasks(len(coded), out.shape, upper, threads)))
        if upper:
            list(pool.map(partial(mirror_upper, out), chunks(len(out), MIRRORED_ROWS)))
    return not has_failed.is_set()


def _are_one(a: np.ndarray, b: np.ndarray) -> bool:
    return a.__array_interface__ == b.__array_interface__


def _tasks(depth: int, shape: tuple[int, int], upper: bool, threads: int) -> list[tuple[slice, slice, slice]]:
    """Rows of the depth, and a tile's lines and columns. Where tiles are few, the depth is cut too."""
    tiles = [
        (lines, columns)
        for columns in chunks(shape[1], _MOST_OTHER)
        for lines in chunks(columns.stop if upper else shape[0], _MOST_CODED)
    ]
    parts = 1 if len(tiles) >= _TILES_PER_THREAD * threads else threads
    return [
        (rows, *tile) for tile in tiles[::-1] for rows in chunks(depth, min(-(-depth // parts), _MOST_ROWS))
    ]


def _product(coded: np.ndarray, other: np.ndarray, reach: int) -> np.ndarray | None:
    """codedᵀ·other as a stack of panels of a few columns, or None if a row has too many values."""
    from hpcbpx.numerics.table_kernels import PANEL, TABLE_BYTES, WORD_ROWS, add_product, encode

    height, width = coded.shape[1], other.shape[1]
    tables, totals = _aligned_zeros(TABLE_BYTES // 8), _aligned_zeros(-(-width // PANEL) * height * PANEL)
    for top in range(0, len(coded), _CACHED_ROWS):
        slab = coded[top : top + _CACHED_ROWS]
        depth, stride = len(slab), slab.strides[0] // 8 if len(slab) > 1 else 0
        levels, words = np.zeros((depth, 4)), np.zeros((-(-depth // WORD_ROWS), height), np.int64)
        cells = as_strided(slab, ((depth - 1) * stride + height,), (8,), writeable=False)
        if not encode(cells, stride, depth, levels, words):
            return None
        source = other[top:].ctypes.data, other.strides[0], width
        add_product(words, levels, *source, reach, tables.ctypes.data, totals.ctypes.data)
    return totals.reshape(-1, height, PANEL)


def _add_panels(panels: np.ndarray, out: np.ndarray) -> None:
    for lines in cached_rows(out):
        out[lines] += panels[:, lines].transpose(1, 0, 2).reshape(len(out[lines]), -1)[:, : out.shape[1]]


def _aligned_zeros(count: int) -> np.ndarray:
    """They begin at a cache line, since a vector that straddles two takes twice as long."""
    room = np.zeros(count + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + count]

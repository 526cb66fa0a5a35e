"""Kernels for a product by table look-up. tabulated.py explains the method."""

from typing import Any

import numpy as np

from hpcbpx.numerics import simd
from hpcbpx.numerics.jit import kernel, subroutine

# Ten tables of 64 entries, each for three rows and 16 columns, were the fastest on narrow blocks.
_GROUP_ROWS, _GROUPS, PANEL = 3, 10, 16
WORD_ROWS = _GROUP_ROWS * _GROUPS
_ENTRIES = 4**_GROUP_ROWS
_ENTRY_BYTES = 8 * PANEL
TABLE_BYTES = _GROUPS * _ENTRIES * _ENTRY_BYTES
_SEARCHED_AT_ONCE = 32


@subroutine
def _find_levels(row: Any, levels: Any) -> None:
    """Note the first three values other than zero. `levels` starts as zeros."""
    found = 0
    for start in range(0, len(row), _SEARCHED_AT_ONCE):
        run, first, second = row[start : start + _SEARCHED_AT_ONCE], levels[1], levels[2]
        new = 0
        for place in range(len(run)):
            new += (run[place] != 0) & (run[place] != first) & (run[place] != second)
        for place in range(len(run) if new else 0):
            if (run[place] != 0) & (run[place] != levels[1]) & (run[place] != levels[2]):
                found += 1
                levels[found] = run[place]
                if found == 3:
                    return


@kernel
def encode(cells: Any, stride: int, depth: int, levels: Any, words: Any) -> bool:
    """Set `levels` to each row's values, and `words` to the cells' codes. False if a row has more values.

    The rows lie `stride` apart in the vector `cells`. `levels` and `words` start as zeros.
    """
    width = words.shape[1]
    for index in range(depth):
        row, own = cells[index * stride : index * stride + width], words[index // WORD_ROWS]
        _find_levels(row, levels[index])
        first, second, third = levels[index, 1], levels[index, 2], levels[index, 3]
        unit, others = 1 << 2 * (index % WORD_ROWS), 0
        for column in range(width):
            value = row[column]
            # A level that was not found is zero, so its code does as well for a zero as the code 0.
            code = unit if value == first else 2 * unit if value == second else 3 * unit * (value == third)
            others |= (code == 0) & (value != 0)
            own[column] |= code
        if others:
            return False
    return True


@subroutine
def _extend_table(table: int, size: int, levels: Any, values: Any) -> None:
    """The table's first `size` bytes are the sums over some rows. Append them plus each level of one more."""
    real = np.float64(0)
    first, second, third = values * levels[1], values * levels[2], values * levels[3]
    for offset in range(0, size, _ENTRY_BYTES):
        known = simd.load(table + offset, PANEL, real, values)
        simd.store(table + offset + size, PANEL, real, known + first)
        simd.store(table + offset + 2 * size, PANEL, real, known + second)
        simd.store(table + offset + 3 * size, PANEL, real, known + third)


@kernel
def add_product(
    words: Any, levels: Any, other: int, stride: int, width: int, reach: int, tables: int, totals: int
) -> None:
    """Add codedᵀ·other to `totals`, whose shape is (panels, columns of `words`, PANEL).

    Column j needs only its first `reach` + j lines. The last three arrays are addresses.
    `other` has a row for each of `levels`, and `tables` starts as zeros.
    """
    real, height = np.float64(0), words.shape[1]
    zero = simd.zeros(real, _ENTRY_BYTES)
    for left in range(0, width, PANEL):
        for place in range(len(words)):
            for group in range(_GROUPS):
                for step in range(_GROUP_ROWS):
                    row = place * WORD_ROWS + group * _GROUP_ROWS + step
                    if row < len(levels):
                        address = other + row * stride + 8 * left
                        for line in range(0, _ENTRY_BYTES + 1, 64):
                            simd.prefetch(address + WORD_ROWS * stride + line)
                        values = simd.load(address, width - left, real, zero)
                        table = tables + group * _ENTRIES * _ENTRY_BYTES
                        _extend_table(table, _ENTRY_BYTES << 2 * step, levels[row], values)
            own, sums = words[place], totals + 8 * left * height
            for line in range(min(height, reach + left + PANEL)):
                # Added up on their own first, the entries lose fewer digits to a large total.
                word, total = own[line], sums + line * _ENTRY_BYTES
                term = simd.load(tables + (word & _ENTRIES - 1) * _ENTRY_BYTES, PANEL, real, zero)
                for group in range(1, _GROUPS):
                    entry = group * _ENTRIES + (word >> 2 * _GROUP_ROWS * group & _ENTRIES - 1)
                    term = term + simd.load(tables + entry * _ENTRY_BYTES, PANEL, real, zero)
                simd.store(total, PANEL, real, term + simd.load(total, PANEL, real, zero))

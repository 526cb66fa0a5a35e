"""Kernels for genotypes that are packed as in PLINK's files, and for counting pairs of present cells.

A byte holds four genotypes, the first in its lowest bits. The codes 0, 2 and 3 are the allele counts 2, 1
and 0, and the code 1 is a missing genotype.
"""

from typing import Any

import numpy as np

from hpcbpx.numerics.jit import kernel

_CODES = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
_MISSING_SHIFT = 32
# For each byte, the sum of its counts, and in the upper half the number of its missing genotypes.
_TOTALS = np.array([2, 1 << _MISSING_SHIFT, 1, 0], np.int64)[_CODES].sum(axis=1)
_FLAGS = (_CODES == 1).view(np.uint32).ravel()  # four booleans for each byte


def row_sums(packed: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The sum of each row's allele counts, and the number of its present genotypes. Spare bits are zero."""
    totals = np.empty(len(packed), np.int64)
    _sum_rows(packed, _TOTALS, totals)
    missing, sums = np.divmod(totals, 1 << _MISSING_SHIFT)
    return sums - 2 * (4 * packed.shape[1] - width), width - missing


def unpack(packed: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Set `out[row, column]` to `table[row, code]`. All three are C-contiguous."""
    if packed.shape != (len(out), -(-out.shape[1] // 4)) or table.shape != (len(out), 4):
        raise ValueError("the shapes of the genotypes, the table and the block do not match")
    _unpack(packed, table, out)


def missing_flags(packed: np.ndarray, width: int) -> np.ndarray:
    flags = np.empty(packed.shape, np.uint32)
    _look_up(packed.ravel(), _FLAGS, flags.ravel())
    return flags.view(bool)[:, :width]


@kernel
def count_pairs(rows: Any, lines: Any, starts: Any, columns: Any, counts: Any) -> None:
    """For each cell of one operand, add 1 to its line of `counts` at the other's cells in its row.

    Those are `columns[starts[row] : starts[row + 1]]`.
    """
    for cell in range(len(rows)):
        own = counts[lines[cell]]
        for column in columns[starts[rows[cell]] : starts[rows[cell] + 1]]:
            own[np.uint64(column)] += 1


@kernel
def _sum_rows(packed: Any, of_byte: Any, totals: Any) -> None:
    for row in range(len(packed)):
        total = 0
        for byte in packed[row]:
            total += of_byte[byte]
        totals[row] = total


@kernel
def _unpack(packed: Any, table: Any, out: Any) -> None:
    width = out.shape[1]
    for row in range(len(out)):
        codes, values, cells = packed[row], table[row], out[row]
        for place in range(width // 4):
            byte = codes[place]
            for part in range(4):
                cells[np.uint64(4 * place + part)] = values[np.uint64(byte >> 2 * part & 3)]
        for column in range(width - width % 4, width):
            cells[column] = values[codes[column // 4] >> 2 * (column % 4) & 3]


@kernel
def _look_up(packed: Any, of_byte: Any, out: Any) -> None:
    for place in range(len(packed)):
        out[place] = of_byte[packed[place]]

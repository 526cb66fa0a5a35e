"""Kernels for genotypes that are packed as in PLINK's files, and for counting pairs of present cells.

A byte holds four genotypes, the first in its lowest bits. The codes 0, 2 and 3 are the allele counts 2, 1
and 0, and the code 1 is a missing genotype.
"""

from typing import Any

import numpy as np

from hpcbpx.numerics import bit_kernels, simd
from hpcbpx.numerics.jit import kernel

_CODES = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
_MISSING_SHIFT = 32
# For each byte, the sum of its counts, and in the upper half the number of its missing genotypes.
_TOTALS = np.array([2, 1 << _MISSING_SHIFT, 1, 0], np.int64)[_CODES].sum(axis=1)
_COUNTER_BYTES, _WIDE_BYTES = 256, 512  # as many lanes of 16 bits as of 32
MOST_COUNTED_ROWS = 65535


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


def count_pairs(left: np.ndarray, right: np.ndarray, counts: np.ndarray) -> None:
    """Add leftᵀ·right to the uint32 `counts`, for booleans. The time goes with the true cells of `left`."""
    if len(left) != len(right) or len(left) > MOST_COUNTED_ROWS or counts.shape[1] != right.shape[1]:
        raise ValueError("the flags have too many rows, or their shapes do not match")
    words = np.empty((-(-len(left) // 64), len(counts)), np.uint64)
    bit_kernels.pack(left.view(np.uint8), words)
    listed = np.empty(64 * len(words) + 1, np.int64)
    _count_pairs(words.T.copy(), right.ctypes.data, right.strides[0], listed, counts)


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
def _count_pairs(words: Any, right: int, stride: int, listed: Any, counts: Any) -> None:
    width = counts.shape[1]
    zero, wide = simd.zeros(np.uint16(0), _COUNTER_BYTES), simd.zeros(np.uint32(0), _WIDE_BYTES)
    for line in range(len(words)):
        found = np.int64(0)
        for place in range(words.shape[1]):
            word = words[line, place]
            for bit in range(64 if word else 0):
                listed[found] = right + (64 * place + bit) * stride
                found += np.int64(word >> np.uint64(bit) & np.uint64(1))
        for column in range(0, width if found else 0, simd.lanes(zero)):
            total = zero
            for index in range(found):
                total = total + simd.load(listed[index] + column, width - column, np.uint8(0), zero)
            # A vector's lanes get wider only on their way through memory.
            target = counts.ctypes.data + 4 * (line * width + column)
            before = simd.load(target, width - column, np.uint32(0), wide)
            simd.store(target, width - column, np.uint32(0), total)
            simd.store(
                target,
                width - column,
                np.uint32(0),
                before + simd.load(target, width - column, np.uint32(0), wide),
            )

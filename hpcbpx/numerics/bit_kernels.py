"""Kernels for GF(2). Arrays with gaps between their rows reach them as an address and a stride."""

from typing import Any

import numpy as np

from hpcbpx.numerics import simd
from hpcbpx.numerics.blocks import chunks
from hpcbpx.numerics.jit import kernel, subroutine

# Tiles of both operands are copied, so that they stay in the cache whatever their strides.
_TILE_WORDS, _TILE_ROWS, _TILE_COLUMNS = 64, 2048, 512
# Entries of the product that are summed at once, in registers.
_ROWS, _COLUMNS = 4, 16
_VECTOR_BYTES = 8 * _COLUMNS


def pack(block: np.ndarray, out: np.ndarray) -> None:
    """Pack the lowest bits of a uint8 block with contiguous rows into the C-contiguous `out`."""
    _pack(block.ctypes.data, block.strides[0], len(block), out)


def multiply(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Set the C-contiguous uint8 `out` to the product of two packed operands of any strides."""
    if len(a) != len(b) or out.shape != (a.shape[1], b.shape[1]):
        raise ValueError("the shapes of the operands and the product do not match")
    out[...] = 0
    for words in chunks(len(a), _TILE_WORDS):
        for rows in chunks(a.shape[1], _TILE_ROWS):
            left = np.array(a[words, rows].T, np.uint64, order="C")
            for start in range(0, b.shape[1], _TILE_COLUMNS):
                tile = b[words, start : start + _TILE_COLUMNS]
                # The padding keeps the rows out of each other's cache sets.
                right = np.zeros((len(tile), tile.shape[1] + _COLUMNS + 8), np.uint64)
                right[:, : tile.shape[1]] = tile
                _add_product(left, right, tile.shape[1], out[rows, start:].ctypes.data, out.strides[0])


def combine_columns(operand: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """Return operand · bits, for a packed operand and a matrix of zeros and ones."""
    if operand.shape[1] != len(bits):
        raise ValueError("the operand needs a column for each row of bits")
    out = np.empty((len(operand), bits.shape[1]), np.uint64)
    masks = -bits.astype(np.int64, order="C")
    for words in chunks(len(operand), _TILE_WORDS):
        _combine_columns(np.array(operand[words], np.uint64, order="C"), masks, out[words])
    return out


@kernel
def _pack(address: int, stride: int, depth: int, out: Any) -> None:
    words, width = out.shape
    zero = simd.zeros(np.uint64(0), 256)
    for word in range(words):
        rows = depth - 64 * word
        for column in range(0, width, simd.lanes(zero)):
            bits = zero
            for bit in range(rows if rows < 64 else 64):
                place = address + (64 * word + bit) * stride + column
                bits = bits ^ ((simd.load(place, width - column, np.uint8(0), zero) & 1) << bit)
            simd.store(out.ctypes.data + 8 * (word * width + column), width - column, np.uint64(0), bits)


@subroutine
def _add_parities(address: int, count: int, words: Any) -> None:
    old = simd.load(address, count, np.uint8(0), words)
    simd.store(address, count, np.uint8(0), old ^ (simd.count_bits(words) & 1))


@kernel
def _add_product(left: Any, right: Any, width: int, out: int, stride: int) -> None:
    height, words = left.shape
    zero = simd.zeros(np.uint64(0), _VECTOR_BYTES)
    for row0 in range(0, height, _ROWS):
        # Where too few rows are left, the first is repeated, and the extra sums are dropped.
        row1 = row0 + 1 if row0 + 1 < height else row0
        row2 = row0 + 2 if row0 + 2 < height else row0
        row3 = row0 + 3 if row0 + 3 < height else row0
        for column in range(0, width, _COLUMNS):
            sum0 = sum1 = sum2 = sum3 = zero
            for word in range(words):
                place = right.ctypes.data + word * right.strides[0] + 8 * column
                values = simd.load(place, _COLUMNS, np.uint64(0), zero)
                sum0 = sum0 ^ (values & left[row0, word])
                sum1 = sum1 ^ (values & left[row1, word])
                sum2 = sum2 ^ (values & left[row2, word])
                sum3 = sum3 ^ (values & left[row3, word])
            _add_parities(out + row0 * stride + column, width - column, sum0)
            if row1 > row0:
                _add_parities(out + row1 * stride + column, width - column, sum1)
            if row2 > row0:
                _add_parities(out + row2 * stride + column, width - column, sum2)
            if row3 > row0:
                _add_parities(out + row3 * stride + column, width - column, sum3)


@kernel
def _combine_columns(operand: Any, masks: Any, out: Any) -> None:
    words, count = out.shape
    zero = simd.zeros(np.uint64(0), 256)
    for word in range(words):
        for first in range(0, count, simd.lanes(zero)):
            total = zero
            for column in range(len(masks)):
                place = masks.ctypes.data + 8 * (column * count + first)
                total = total ^ (simd.load(place, count - first, np.uint64(0), zero) & operand[word, column])
            simd.store(out.ctypes.data + 8 * (word * count + first), count - first, np.uint64(0), total)

"""Exact integer products through floating-point GEMM.

A GEMM of whole numbers is exact while no sum can pass 2⁵³. Larger values are cut into limbs of a few
bits each, and the product is the sum of the shifted products of all pairs of limbs.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcbpx.numerics.blocks import cached_rows, chunks

_CARRIERS: tuple[np.dtype, ...] = (np.dtype(np.float32), np.dtype(np.float64))
_SPARE_BYTES = 2 << 20
_LARGEST_TILE = 1024
# What it costs to add one entry of a partial product to the result, and to cut one entry of a limb, in
# multiplications of a float64 GEMM.
_ADD_COST = 100
_CUT_COST = 30


@dataclass(frozen=True)
class Limb:
    """A range of the bits of an integer, few enough to be multiplied exactly as floats."""

    shift: int
    mask: int | None
    """None for the top limb, which keeps the sign."""

    def cut(self, block: np.ndarray, scratch: np.ndarray) -> np.ndarray:
        """Return this limb of `block` as floats in `scratch`, in the block's own order in memory."""
        if abs(block.strides[0]) < abs(block.strides[1]):
            return self.cut(block.T, scratch).T
        out = scratch[: block.size].reshape(block.shape)
        if self.mask is not None:
            np.bitwise_and(block >> self.shift if self.shift else block, self.mask, out=out, casting="unsafe")
        elif self.shift:
            np.right_shift(block, self.shift, out=out, casting="unsafe")
        else:
            out[...] = block
        return out


@dataclass(frozen=True)
class Split:
    """The pairs of limbs to multiply, and the depth over which `carrier` adds their products exactly."""

    pairs: tuple[tuple[Limb, Limb], ...]
    carrier: np.dtype
    depth: int


def magnitude(block: np.ndarray) -> int:
    """Return the largest absolute value in an integer or boolean block."""
    largest = int(block.max(initial=0))
    return max(largest, -int(block.min(initial=0))) if block.dtype.kind == "i" else largest


@functools.lru_cache(maxsize=256)
def choose_split(a_bits: int, b_bits: int, shape: tuple[int, int, int], wraps: bool) -> Split:
    """Return the cheapest split for magnitudes up to 2^bits and a tile of (depth, rows, columns).

    If the product `wraps` at 2⁶⁴, pairs of limbs that only reach higher bits are left out.
    """
    depth, rows, columns = shape

    def cost(split: Split) -> float:
        multiplying = (
            len(split.pairs) * rows * columns * (split.carrier.itemsize / 8 + _ADD_COST / split.depth)
        )
        return multiplying + _CUT_COST * (
            len({a for a, _ in split.pairs}) * rows + len(split.pairs) * columns
        )

    # With limbs sized as for 64-bit values, more pairs lie wholly above bit 63 and can be left out.
    a_bits, b_bits = (64 if bits == 63 else bits for bits in (a_bits, b_bits))
    splits = []
    for carrier, a_count, b_count in itertools.product(_CARRIERS, range(1, 7), range(1, 7)):
        a_width, b_width = -(-a_bits // a_count), -(-b_bits // b_count)
        headroom = np.finfo(carrier).nmant + 1 - a_width - b_width
        if headroom >= 0:
            pairs = itertools.product(_limbs(a_bits, a_width), _limbs(b_bits, b_width))
            needed = tuple((a, b) for a, b in pairs if not wraps or a.shift + b.shift < 64)
            splits.append(Split(needed, carrier, min(1 << headroom, depth)))
    return min(splits, key=cost)


def _limbs(bits: int, width: int) -> list[Limb]:
    *lower, top = range(0, bits, width) if bits else [0]
    return [*(Limb(shift, (1 << width) - 1) for shift in lower), Limb(top, None)]


def partial_products(
    a: np.ndarray, b: np.ndarray, wraps: bool = False
) -> Iterator[tuple[tuple[slice, slice], int, np.ndarray]]:
    """Yield (place, shift, values) such that aᵀb is the sum of all values · 2^shift at their places.

    The operands may have any integer types and strides. `values` is a fresh int64 array that fits a cache.
    """
    magnitudes = magnitude(a), magnitude(b)
    if not all(magnitudes):
        return
    # Two limbs, their product and one temporary take no more than the result does, and a little to spare.
    side = min(math.isqrt((4 * a.shape[1] * b.shape[1] + _SPARE_BYTES) // 24), _LARGEST_TILE)
    depth, height, width = (min(length, side) for length in (*a.shape, b.shape[1]))
    a_bits, b_bits = ((value - 1).bit_length() for value in magnitudes)
    split = choose_split(a_bits, b_bits, (depth, height, width), wraps)
    sizes = (depth * height, depth * width, height * width)
    a_scratch, b_scratch, scratch = (np.empty(size, split.carrier) for size in sizes)
    for rows, columns in itertools.product(chunks(a.shape[1], height), chunks(b.shape[1], width)):
        for inner in chunks(len(a), split.depth):
            for a_limb, pairs in itertools.groupby(split.pairs, key=lambda pair: pair[0]):
                left = a_limb.cut(a[inner, rows], a_scratch).T
                for _, b_limb in pairs:
                    right = b_limb.cut(b[inner, columns], b_scratch)
                    product = scratch[: len(left) * right.shape[1]].reshape(len(left), -1)
                    np.matmul(left, right, out=product)
                    for band in cached_rows(product):
                        place = slice(rows.start + band.start, rows.start + band.stop), columns
                        yield place, a_limb.shift + b_limb.shift, product[band].astype(np.int64)

"""Runs `Sums` in each kind of arithmetic.

An entry of a target depends only on the entries at the same place in other slots. So all steps run on
one band of rows before any runs on the next, which finds what earlier steps wrote still in the cache.
For tall strips the band is one row, so that strips side by side are read in the order of memory. For the
same reason, threads can take ranges of rows or columns.

So a slot that is written may overlap another only if the two have the same top left corner and stride.
"""

import functools
import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from hpcbpx.numerics import simd
from hpcbpx.numerics.jit import INLINE_OPTIONS, kernel, subroutine
from hpcbpx.numerics.sums import Sums

_BYTES_PER_THREAD = 4 << 20
_BAND_BYTES = 1 << 16
# Narrower and taller targets count as strips.
_STRIP_BYTES, _STRIP_HEIGHT = 2048, 64
_SHORT_ROW_BYTES = 8192
_ADDRESS, _STRIDE, _HEIGHT, _WIDTH = range(4)


def run(
    sums: Sums,
    slots: np.ndarray,
    dtype: np.dtype,
    weights: np.ndarray,
    threads: int,
    modulus: int | None = None,
) -> None:
    """Run `sums` with `weights` in place of its own. Their type selects the arithmetic.

    float64 is for real slots and int64 for wrapping integers; uint8 masks are for XOR, and the result of
    `prime_weights` is for a `modulus`.
    """
    slots = np.asarray(slots, np.int64)
    targets, sources = slots[sums.targets], slots[sums.sources]
    if not len(targets):
        return
    height, width = targets[:, _HEIGHT:].max(axis=0).tolist()
    starts = np.array(sums.starts, np.int64)
    row_bytes = max(width, 1) * dtype.itemsize
    is_strip = row_bytes <= _STRIP_BYTES and height > _STRIP_HEIGHT
    band = 1 if is_strip else -(-_BAND_BYTES // row_bytes)
    work = functools.partial(_run, targets, starts, sources, weights, dtype.type(0), modulus, band)
    if threads > 1:
        moved = int(targets[:, _HEIGHT] * targets[:, _WIDTH] @ (np.diff(starts) + 1)) * dtype.itemsize
        threads = min(threads, moved // _BYTES_PER_THREAD)
    if threads <= 1:
        work(0, height, 0, width)
        return
    if height % threads == 0 or height >= min(8 * threads, width):
        windows = [(top, bottom, 0, width) for top, bottom in _split(height, threads)]
    else:
        windows = [(0, height, left, right) for left, right in _split(width, threads)]
    helpers = [_pool().submit(work, *window) for window in windows[1:]]
    try:
        work(*windows[0])
    finally:  # The caller may free the slots once this returns.
        for helper in helpers:
            helper.result()


def prime_weights(weights: np.ndarray, modulus: int) -> np.ndarray:
    """Return each residue w with ⌊2³²·w / modulus⌋ in its upper half, for Shoup's multiplication."""
    residues = (weights.astype(np.int64) % modulus).astype(np.uint64)
    return residues | ((residues << 32) // modulus) << 32


def _split(length: int, parts: int) -> list[tuple[int, int]]:
    return list(itertools.pairwise(length * part // parts for part in range(parts + 1)))


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "hpcbpx-sums")


# A forked child has none of its parent's threads.
os.register_at_fork(after_in_child=_pool.cache_clear)


def _add_term(total: Any, values: Any, weight: Any, modulus: Any) -> Any:
    """Return total + weight · values."""
    raise TypeError("only kernels have vectors")


@overload(_add_term, jit_options=INLINE_OPTIONS, strict=False)
def _choose_add_term(total: Any, values: Any, weight: Any, modulus: Any) -> Any:
    def plain(total: Any, values: Any, weight: Any, modulus: Any) -> Any:
        return total + values * weight

    def binary(total: Any, values: Any, weight: Any, modulus: Any) -> Any:
        return total ^ (values & weight)

    def prime(total: Any, values: Any, weight: Any, modulus: Any) -> Any:
        quotient = (values * (weight >> 32)) >> 32
        term = values * (weight & 0xFFFFFFFF) - quotient * (modulus & 0xFFFFFFFF)
        total = total + simd.minimum(term, term - modulus)
        return simd.minimum(total, total - modulus)

    return {types.uint8: binary, types.uint64: prime}.get(weight, plain)


@subroutine
def _sum_vector(
    zero: Any,
    sources: Any,
    weights: Any,
    first: int,
    last: int,
    row: int,
    column: int,
    element: Any,
    modulus: Any,
) -> Any:
    """Sum the terms from `first` to `last` over one vector's worth of a row."""
    total, size = zero, simd.size_of(element)
    for term in range(first, last):
        index = np.uint64(term)  # Spares the test for a negative index.
        count = sources[index, _WIDTH] - column
        if row < sources[index, _HEIGHT] and count > 0:
            address = sources[index, _ADDRESS] + row * sources[index, _STRIDE] + column * size
            # The processor prefetches along a long row, but not from one short row to the next.
            if sources[index, _WIDTH] * size <= _SHORT_ROW_BYTES:
                for offset in range(0, simd.lanes(zero) * size, 64):
                    simd.prefetch(address + sources[index, _STRIDE] + offset)
            total = _add_term(total, simd.load(address, count, element, zero), weights[index], modulus)
    return total


@kernel
def _run(
    targets: Any, starts: Any, sources: Any, weights: Any, element: Any, modulus: Any, band: int,
    top: int, bottom: int, left: int, right: int,
) -> None:  # fmt: skip
    lane, size = weights.dtype.type(0), simd.size_of(element)
    wide, narrow = simd.zeros(lane, 256), simd.zeros(lane, 64)
    for band_top in range(top, bottom, band):
        band_bottom = band_top + band if band_top + band < bottom else bottom
        for step in range(len(targets)):
            first, last = starts[step], starts[step + 1]
            height, width = targets[step, _HEIGHT], targets[step, _WIDTH]
            end = width if width < right else right
            for row in range(band_top, height if height < band_bottom else band_bottom):
                address = targets[step, _ADDRESS] + row * targets[step, _STRIDE]
                column = left
                while column + simd.lanes(wide) <= end:
                    many = _sum_vector(wide, sources, weights, first, last, row, column, element, modulus)
                    simd.store(address + column * size, simd.lanes(wide), element, many)
                    column += simd.lanes(wide)
                while column < end:
                    few = _sum_vector(narrow, sources, weights, first, last, row, column, element, modulus)
                    simd.store(address + column * size, end - column, element, few)
                    column += simd.lanes(narrow)

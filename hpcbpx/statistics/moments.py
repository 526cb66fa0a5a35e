"""The mean and the spread of each column, summed so that a large mean costs no digits."""

import functools
from dataclasses import dataclass

import numpy as np

from hpcbpx.numerics.blocks import chunks
from hpcbpx.statistics.base import CACHED_ENTRIES, each_in_threads

_WIDEST_PIECE = 2048
_NARROW = 16  # with fewer columns, NumPy is faster going down each of them
_MODERATE = 2.0**400  # a sum of squares between this and its inverse has neither overflowed nor lost terms
_LEAST_KEPT = 1 / 16  # of a sum of squares, when the mean's part is subtracted
_EXACT_INTEGERS = 2**53
_LOW_BITS = 2**11  # without these, a 64-bit integer is exactly a float64


@dataclass(frozen=True)
class Moments:
    """For each column: its number of cells, their mean as `high + low`, and their norm about that mean."""

    count: np.ndarray
    high: np.ndarray
    low: np.ndarray
    spread: np.ndarray

    def merged(self, other: "Moments") -> "Moments":
        """Those of the rows of both, by the update of Chan, Golub and LeVeque."""
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        high = np.where(self.count > 0, self.high, other.high)
        with np.errstate(all="ignore"):
            gap = (other.high - high) + (other.low - self.low)
            spread = np.hypot(np.hypot(self.spread, other.spread), np.abs(gap) * np.sqrt(self.count * share))
            return Moments(count, *_two_sum(high, self.low + gap * share), spread)


def is_wide_integer(dtype: np.dtype) -> bool:
    """Whether a cast to float64 may round."""
    return dtype.kind in "iu" and dtype.itemsize == 8


def subtract(cells: np.ndarray, origin: np.ndarray, out: np.ndarray) -> None:
    """Set `out`, which may be the memory of `cells`, to their difference from `origin`, rounded only then."""
    if is_wide_integer(cells.dtype) and max(int(cells.max()), -int(cells.min())) > _EXACT_INTEGERS:
        rest = np.fmod(cells, cells.dtype.type(_LOW_BITS))
        np.subtract(cells - rest, origin, out=out)
        out += rest
    else:
        np.subtract(cells, origin, out=out)


def moments_of(block: np.ndarray, skip_nan: bool, threads: int = 1) -> Moments:
    """Of a block that is not empty. With `skip_nan`, a NaN is no cell."""
    height, width = block.shape
    panels = list(chunks(width, _WIDEST_PIECE))
    bands = list(chunks(height, -(-height // threads)))
    parts = [block[rows, columns] for rows in bands for columns in panels]
    found = each_in_threads(lambda part: _of_panel(part, skip_nan), parts, threads, block.size)
    rows = (found[first : first + len(panels)] for first in range(0, len(found), len(panels)))
    return functools.reduce(Moments.merged, map(_side_by_side, rows))


def _side_by_side(parts: list[Moments]) -> Moments:
    return Moments(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def _of_panel(panel: np.ndarray, skip_nan: bool) -> Moments:
    width = panel.shape[1]
    height = min(len(panel), CACHED_ENTRIES // width)
    dtype = np.promote_types(panel.dtype, np.float64)
    scratch = np.empty((height, width), dtype, order="F" if width < _NARROW and dtype.kind == "f" else "C")
    head, *pieces = (panel[rows] for rows in chunks(len(panel), height))
    first = _of_piece(head, scratch[: len(head)], skip_nan)
    if pieces and dtype.kind == "f" and not skip_nan and first.spread.all():
        rest = _about_estimate(pieces, first.high, scratch)
        if rest is not None:
            return first.merged(rest)
    return functools.reduce(
        Moments.merged, (_of_piece(x, scratch[: len(x)], skip_nan) for x in pieces), first
    )


def _about_estimate(pieces: list[np.ndarray], mean: np.ndarray, scratch: np.ndarray) -> Moments | None:
    """A quicker way, from an estimate of the mean. None if that was so far off that digits were lost."""
    count, sums, squares = sum(map(len, pieces)), np.zeros_like(mean), np.zeros_like(mean)
    for piece in pieces:
        subtract(piece, mean, deviations := scratch[: len(piece)])
        sums += deviations.sum(axis=0)
        squares += np.einsum("ij,ij->j", deviations, deviations)
    centred = squares - sums * (sums / count)
    if not ((centred > squares * _LEAST_KEPT) & (squares > 1 / _MODERATE) & (squares < _MODERATE)).all():
        return None
    return Moments(np.full(len(mean), count), *_two_sum(mean, sums / count), np.sqrt(centred))


def _of_piece(cells: np.ndarray, deviations: np.ndarray, skip_nan: bool) -> Moments:
    # Measured from one of its own cells, a constant column has deviations of exactly zero.
    count, origin, missing = np.full(cells.shape[1], len(cells)), cells[0], None
    if skip_nan and cells.dtype.kind in "fc":
        missing = np.isnan(cells)
        count -= missing.sum(axis=0)
        origin = np.where(count > 0, np.fmax.reduce(cells), 0)
    origin = origin.astype(deviations.dtype)
    subtract(cells, origin, deviations)
    if missing is not None:
        np.copyto(deviations, 0, where=missing)
    offset = deviations.sum(axis=0) / np.maximum(count, 1)
    deviations -= offset
    if missing is not None:
        np.copyto(deviations, 0, where=missing)
    return Moments(count, *_two_sum(origin, offset), _norms(deviations))


def _norms(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "c":
        return np.hypot(_norms(values.real), _norms(values.imag))
    squares = np.einsum("ij,ij->j", values, values)
    norms = np.sqrt(squares)
    if len(awkward := np.flatnonzero((squares < 1 / _MODERATE) | (squares > _MODERATE))):
        picked = values[:, awkward]
        if (peaks := np.abs(picked).max(axis=0)).any():
            picked /= np.where(peaks > 0, peaks, 1)
            norms[awkward] = peaks * np.sqrt(np.einsum("ij,ij->j", picked, picked))
    return norms


def _two_sum(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rounded sum, and exactly what the rounding lost (Knuth)."""
    total = first + second
    part = total - first
    return total, (first - (total - part)) + (second - part)

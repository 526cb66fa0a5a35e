"""Make floating-point operands safe to sum, and undo that on the result.

Columns with NaN or Inf would poison every symbol that they enter, and columns near the ends of the
exponent range would overflow or vanish in one. They are zeroed or shifted here, once per operand.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hpcbpx.numerics.blocks import chunks

_THREADED_BYTES = 1 << 24
_MARKED_CELLS = 1 << 20


@dataclass(eq=False)
class Conditioned:
    """A (depth, width) operand whose columns are all finite and of a moderate norm."""

    values: Any
    """An array, or in a subclass a `SparseBlock`."""
    norms: np.ndarray | None = None
    """None in exact arithmetic."""
    shifts: np.ndarray | None = None
    """The true column j is ``values[:, j] * 2**shifts[j]``."""
    marked: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))
    """Columns that held NaN or Inf and now hold zeros."""
    marked_values: np.ndarray | None = None

    @cached_property
    def scales(self) -> np.ndarray | None:
        """Powers of two that bring the columns within a factor of two; None if they are already."""
        norms = self.norms
        if norms is None or 0 < norms.max() <= 2 * norms.min():
            return None
        return np.ldexp(np.ones_like(norms), -np.frexp(norms)[1])

    @cached_property
    def unscales(self) -> np.ndarray | None:
        """The inverse of `scales`, but 0 for a zero column, whose decoded entries are only noise."""
        return None if self.scales is None else (self.norms != 0) / self.scales

    def kinds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Columns with a NaN, columns with only Inf, and a mask of the rows in which the latter have it."""
        if self.marked_values is None:
            return self.marked, self.marked, np.zeros(len(self.values), bool)
        has_nan = np.isnan(self.marked_values).any(axis=0)
        rows = np.isinf(self.marked_values)[:, ~has_nan].any(axis=1)
        return self.marked[has_nan], self.marked[~has_nan], rows

    def true_rows(self, rows: np.ndarray) -> np.ndarray:
        """These rows with their NaN and Inf."""
        values: np.ndarray = self.values[rows]
        if self.marked_values is not None:
            values[:, self.marked] = self.marked_values[rows]
        return values


def column_norms(values: np.ndarray, threads: int = 1) -> np.ndarray:
    """Rough 2-norms. They are Inf or 0 where the squares leave the range of the type."""
    reals = values.view(values.real.dtype)

    def squares(rows: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->j", rows, rows)

    with np.errstate(all="ignore"):
        if threads > 1 and values.nbytes > _THREADED_BYTES:
            with ThreadPoolExecutor(threads) as pool:
                total = np.sum(list(pool.map(squares, np.array_split(reals, threads))), axis=0)
        else:
            total = squares(reals)
        return np.sqrt(total.reshape(values.shape[1], -1).sum(axis=1))


def moderate_limit(dtype: np.dtype) -> float:
    """Norms between this and its inverse can be multiplied and summed without leaving the type's range."""
    return 2.0**42 if dtype.char in "fF" else 2.0**341


def condition(values: np.ndarray, *, writable: bool, threads: int = 1) -> Conditioned:
    """`values` is changed in place if `writable`, and otherwise copied only if it has to be."""
    if values.dtype.kind not in "fc":
        return Conditioned(values)
    limit = moderate_limit(values.dtype)
    # A solver multiplies by one vector hundreds of times, and the general way takes ten NumPy calls.
    if values.shape[1] == 1 and 1 / limit < (norm := math.sqrt(np.vdot(values, values).real)) < limit:
        return Conditioned(values, np.array([norm], values.real.dtype))
    norms = column_norms(values, threads)
    awkward = np.flatnonzero(~((norms > 1 / limit) & (norms < limit)))
    if not len(awkward):
        return Conditioned(values, norms)
    reals = values.view(values.real.dtype)
    extremes = np.maximum(reals.max(axis=0), -reals.min(axis=0))
    peaks = extremes.reshape(values.shape[1], -1).max(axis=1)[awkward]
    if not peaks.any():
        return Conditioned(values, norms)
    marked = awkward[~np.isfinite(peaks)]
    marked_values = values[:, marked]
    if not writable:
        values = values.copy()
    values[:, marked] = 0
    shifts = np.zeros(len(norms), np.int32)
    shifts[awkward] = np.frexp(np.where(np.isfinite(peaks), peaks, 0))[1]
    if shifts.any():
        shift_columns(values, -shifts)
    return Conditioned(
        values, column_norms(values, threads), shifts if shifts.any() else None, marked, marked_values
    )


def shift_columns(values: np.ndarray, exponents: np.ndarray) -> None:
    """Inf times a tiny entry is Inf, but Inf times zero is NaN, so no entry underflows to zero."""
    reals = values.view(values.real.dtype)
    vanished = reals != 0
    shift_exponents(values, exponents[None, :])
    vanished &= reals == 0
    np.copysign(np.finfo(reals.dtype).tiny, reals, out=reals, where=vanished)


def shift_exponents(values: np.ndarray, exponents: np.ndarray) -> None:
    with np.errstate(over="ignore", under="ignore"):
        for part in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
            np.ldexp(part, exponents, out=part)


def restore(product: np.ndarray, a: Conditioned, b: Conditioned) -> None:
    """Turn the product of two conditioned operands into that of the true ones, in place."""
    if a.shifts is not None or b.shifts is not None:
        a_shifts = np.zeros(product.shape[0], np.int32) if a.shifts is None else a.shifts
        b_shifts = np.zeros(product.shape[1], np.int32) if b.shifts is None else b.shifts
        for shift in np.unique(a_shifts):
            for row in np.flatnonzero(a_shifts == shift):
                shift_exponents(product[row], b_shifts + shift)
    if len(a.marked) or len(b.marked):
        _mark(product, a, b)


def _mark(product: np.ndarray, a: Conditioned, b: Conditioned) -> None:
    (a_nan, a_infinite, a_rows), (b_nan, b_infinite, b_rows) = a.kinds(), b.kinds()
    # Finite terms cannot change an infinite sum, so only the rows with an Inf are multiplied.
    rows = np.flatnonzero(a_rows | b_rows)
    by_a = np.zeros((len(a_infinite), product.shape[1]), product.dtype)
    by_b = np.zeros((product.shape[0], len(b_infinite)), product.dtype)
    for some in chunks(len(rows), _MARKED_CELLS // max(product.shape)):
        a_true, b_true = a.true_rows(rows[some]), b.true_rows(rows[some])
        with np.errstate(all="ignore"):
            by_a += a_true[:, a_infinite].T @ b_true
            by_b += a_true.T @ b_true[:, b_infinite]
    product[a_infinite], product[:, b_infinite] = by_a, by_b
    product[a_nan] = product[:, b_nan] = complex(np.nan, np.nan) if product.dtype.kind == "c" else np.nan

"""Make floating-point operands safe to sum, and undo that on the result.

Columns with NaN or Inf would poison every symbol that they enter, and columns near the ends of the
exponent range would overflow or vanish in one. They are zeroed or shifted here, once per operand.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

_THREADED_BYTES = 1 << 24


@dataclass(eq=False)
class Conditioned:
    """A (depth, width) operand whose columns are all finite and of a moderate norm."""

    values: np.ndarray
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
        reals = values.view(values.real.dtype)
        vanished = reals != 0
        shift_exponents(values, -shifts[None, :])
        vanished &= reals == 0
        # Inf times a tiny entry is Inf, but Inf times zero is NaN, so no entry may underflow.
        np.copysign(np.finfo(reals.dtype).tiny, reals, out=reals, where=vanished)
    return Conditioned(
        values, column_norms(values, threads), shifts if shifts.any() else None, marked, marked_values
    )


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
    (a_nan, a_infinite, a_rows), (b_nan, b_infinite, b_rows) = _kinds(a), _kinds(b)
    # Finite terms cannot change an infinite sum, so only the rows with an Inf are multiplied.
    rows = np.flatnonzero(a_rows | b_rows)
    if len(rows):
        a_true, b_true = _true_rows(a, rows), _true_rows(b, rows)
        with np.errstate(all="ignore"):
            product[a_infinite] = a_true[:, a_infinite].T @ b_true
            product[:, b_infinite] = a_true.T @ b_true[:, b_infinite]
    product[a_nan] = product[:, b_nan] = complex(np.nan, np.nan) if product.dtype.kind == "c" else np.nan


def _kinds(operand: Conditioned) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Columns with a NaN, columns with only Inf, and a mask of the rows in which the latter have it."""
    if operand.marked_values is None:
        return operand.marked, operand.marked, np.zeros(len(operand.values), bool)
    has_nan = np.isnan(operand.marked_values).any(axis=0)
    rows = np.isinf(operand.marked_values)[:, ~has_nan].any(axis=1)
    return operand.marked[has_nan], operand.marked[~has_nan], rows


def _true_rows(operand: Conditioned, rows: np.ndarray) -> np.ndarray:
    values = operand.values[rows]
    if operand.marked_values is not None:
        values[:, operand.marked] = operand.marked_values[rows]
    return values

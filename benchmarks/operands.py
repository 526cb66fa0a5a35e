"""Operands of which any rank can make any part at the speed of a copy, and the check of a product."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.cases import Shape

ALL = slice(None)
Index = slice | np.ndarray
Tile = tuple[Index, Index, np.ndarray]  # rows of C, columns of C, their values

# A probe sees the root mean square of a row's errors, times a normal variate of at most about 5.
TOLERANCE = 5 * 2e-13
PROBES = 2
CHUNK = 256


def windows(seed: int, depth: int, width: int) -> np.ndarray:
    """Return a read-only matrix whose rows are overlapping windows on one seeded normal sequence."""
    step = 3
    sequence = np.random.default_rng(seed).standard_normal(step * (depth - 1) + width)
    return sliding_window_view(sequence, width)[::step]


def cut(size: int, parts: int) -> list[slice]:
    """Return `parts` consecutive slices of nearly equal length."""
    return [slice(size * part // parts, size * (part + 1) // parts) for part in range(parts)]


class Operands:
    """A, and one B for each product. These are views: a player copies what it multiplies."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.a = windows(0, shape.depth, shape.rows)
        self.bs = [
            self.a if shape.gram else windows(1 + product, shape.depth, width)
            for product, width in enumerate(shape.widths)
        ]

    def copies(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return ordinary C-ordered arrays. The B of a Gram product is the same array as A."""
        a = self.a.copy()
        return a, [a if b is self.a else b.copy() for b in self.bs]


def _signs(product: int, width: int) -> np.ndarray:
    return np.random.default_rng([7, product]).choice([-1.0, 1.0], (width, PROBES))


def probe(shape: Shape, product: int, tiles: Iterable[Tile]) -> np.ndarray:
    """Return what these tiles add to C·X, for random signs X, and spoil them.

    Spoiled tiles cannot pass again from a buffer that the next product fails to write.
    """
    signs = _signs(product, shape.widths[product])
    total = np.zeros((shape.rows, PROBES))
    for rows, columns, values in tiles:
        total[rows] += values @ signs[columns]
        if values.flags.writeable:
            values[::64] = np.nan
    return total


def verdict(error: float) -> dict[str, Any]:
    """Return the status of a run whose result has this error."""
    if error <= TOLERANCE:
        return {"status": "ok", "error": error}
    return {"status": "wrong", "note": f"error {error:.1e}"}


class Answers:
    """Aᵀ(B·X) for every product, which takes one pass over the operands instead of a GEMM."""

    def __init__(self, operands: Operands) -> None:
        shape = operands.shape
        signs = [_signs(product, width) for product, width in enumerate(shape.widths)]
        expected = np.zeros((shape.rows, PROBES * shape.products))
        a_squares, b_squares = np.zeros(shape.rows), np.zeros(shape.products)
        for start in range(0, shape.depth, CHUNK):
            a = operands.a[start : start + CHUNK].copy()
            bs = [b[start : start + CHUNK].copy() for b in operands.bs]
            expected += a.T @ np.hstack([b @ x for b, x in zip(bs, signs, strict=True)])
            a_squares += np.einsum("ij,ij->j", a, a)
            b_squares += [np.vdot(b, b) for b in bs]
        self._expected = np.hsplit(expected, shape.products)
        self._scales = np.sqrt(np.outer(b_squares, a_squares))

    def error(self, product: int, probed: np.ndarray) -> float:
        """Return the worst error of C·X in units of ‖aᵢ‖·‖B‖; infinite where it is not a number."""
        errors = np.abs(probed - self._expected[product]) / self._scales[product][:, None]
        return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())

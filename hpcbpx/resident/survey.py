"""What the master keeps of a resident matrix in order to verify products: norms and random sketches.

With V the matrix of vectors, one in each row, a product is either V·x, the *dots*, or Vᵀ·x, the *sums*.
A sketch is V times secret probes, so that probing a result can be compared with sketching its input.
"""

import numpy as np

from hpcbpx.numerics.conditioning import moderate_limit
from hpcbpx.numerics.floats import Floats
from hpcbpx.numerics.verification import PLAIN_SLACK, allowed_error

# Probes for sums need the norms of V's columns, which are guessed from the first vectors. If the guess is
# off by more than this factor from one column to another, small columns could hide errors.
_WORST_GUESS = 8


CHANGED = "A is no longer what was loaded, or rank 0's memory is faulty; load it again"


class Unfit(Exception):
    """The matrix has infinite values, or a row or column whose norm would overflow or vanish in a sum."""


class Survey:
    """It is shown every vector once, in order, and is then finished."""

    def __init__(self, arithmetic: Floats, count: int, length: int) -> None:
        self._arithmetic = arithmetic
        self._limit = moderate_limit(arithmetic.dtype)
        rng = np.random.default_rng()
        self.norms = np.empty(count, arithmetic.real_type)
        self.column_norms = np.zeros(length)
        self.nan_vectors = np.zeros(count, bool)
        self.nan_columns = np.zeros(length, bool)
        self.has_nan = False
        self._dot_probes = arithmetic.draw_probes(rng, count).T.copy()
        self._dot_sketch = np.zeros(
            (len(self._dot_probes), length), np.promote_types(arithmetic.dtype, float)
        )
        self._signs = arithmetic.draw_probes(rng, length)
        self.sum_probes = self._signs
        self.sum_sketch = np.empty((count, self._signs.shape[1]), arithmetic.dtype)
        self._squares = np.zeros(length)
        self._is_zero = np.ones(length, bool)

    def add(self, vectors: range, values: np.ndarray) -> None:
        """Each NaN in `values` is noted and set to zero, since it would spread through the projections."""
        own = slice(vectors.start, vectors.stop)
        norms = _norms(values, "ij,ij->i")
        if np.isnan(norms).any():
            missing = np.isnan(values)
            self.nan_vectors[own], self.has_nan = missing.any(axis=1), True
            self.nan_columns |= missing.any(axis=0)
            values[missing] = 0
            norms = _norms(values, "ij,ij->i")
        self._require_moderate(norms, values[norms == 0].any())
        self.norms[own] = norms
        column_norms = _norms(values, "ij,ij->j")
        self._squares += np.square(column_norms, dtype=float)
        if self._is_zero.any():
            self._is_zero &= ~values.any(axis=0)
        if not vectors.start:
            self._weigh_sum_probes(np.where(column_norms > 0, column_norms, column_norms.max() or 1))
        self._dot_probes[:, own] *= _inverse(norms)
        self._dot_sketch += self._dot_probes[:, own] @ values
        self.sketch_again(vectors, values)

    def finish(self) -> bool:
        """Returns whether every vector must be shown to `sketch_again`, as the probes had to be changed."""
        self.column_norms = norms = np.sqrt(self._squares)
        self._require_moderate(norms, bool((~self._is_zero & (norms == 0)).any()))
        self._dot_sketch = self._dot_sketch.astype(self._arithmetic.dtype)
        weights = (self._weights * norms)[norms > 0]
        if guessed_badly := bool(len(weights) and weights.max() > _WORST_GUESS * weights.min()):
            self._weigh_sum_probes(norms)
        self.sum_spread = float(np.linalg.norm(self._weights * norms))
        self.zero_columns = np.flatnonzero(self._is_zero)
        return guessed_badly

    def sketch_again(self, vectors: range, values: np.ndarray) -> None:
        self.sum_sketch[vectors.start : vectors.stop] = self._arithmetic.probe_operand(
            values, self.sum_probes
        )

    def recognises(self, vectors: range, values: np.ndarray) -> bool:
        """Whether these are the values that it was shown."""
        sketch = self._arithmetic.probe_operand(values, self.sum_probes)
        allowed = allowed_error(self._arithmetic, values.shape[1], PLAIN_SLACK) * self.sum_spread**2
        return bool((np.abs(sketch - self.sum_sketch[vectors.start : vectors.stop]) <= allowed).all())

    def accepts(
        self, sums: bool, x: np.ndarray, x_norms: np.ndarray, result: np.ndarray, slack: float
    ) -> bool:
        if sums:
            error, spread = self.sum_probes.T @ result - self.sum_sketch.T @ x, self.sum_spread
        else:
            error, spread = self._dot_probes @ result - self._dot_sketch @ x, len(result) ** 0.5
        return bool(
            (np.abs(error) <= allowed_error(self._arithmetic, len(x), slack) * spread * x_norms).all()
        )

    def _weigh_sum_probes(self, norms: np.ndarray) -> None:
        """Dividing by the norms keeps large columns from hiding an error in a small one."""
        self._weights = _inverse(np.maximum(norms, (norms > 0) / self._limit))
        self.sum_probes = (self._signs * self._weights[:, None]).astype(self._arithmetic.real_type)

    def _require_moderate(self, norms: np.ndarray, underflowed: bool) -> None:
        if underflowed or not ((norms == 0) | ((norms > 1 / self._limit) & (norms < self._limit))).all():
            raise Unfit


def _norms(values: np.ndarray, subscripts: str) -> np.ndarray:
    reals = values.view(values.real.dtype)
    with np.errstate(all="ignore"):
        squares = np.einsum(subscripts, reals, reals)
        return np.sqrt(squares.reshape(values.shape[subscripts.endswith("j")], -1).sum(axis=1))


def _inverse(norms: np.ndarray) -> np.ndarray:
    return (norms > 0) / np.where(norms > 0, norms, 1)

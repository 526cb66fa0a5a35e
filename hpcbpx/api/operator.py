"""A resident matrix as a SciPy operator. Importing this module imports SciPy's solvers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

from hpcbpx.io.in_memory import as_array
from hpcbpx.numerics.conditioning import shift_exponents

Multiply = Callable[[np.ndarray, bool, bool], np.ndarray]
"""Takes a block of vectors, whether to transpose the matrix, and whether to conjugate it."""


class ResidentOperator(LinearOperator):
    """A resident matrix, or its transpose, conjugate or adjoint. Each product is one call to the nodes."""

    def __init__(
        self,
        multiply: Multiply,
        shape: tuple[int, int],
        dtype: np.dtype,
        transpose: bool = False,
        conjugate: bool = False,
    ) -> None:
        super().__init__(dtype, shape)
        self._multiply, self._is_transposed, self._is_conjugated = multiply, transpose, conjugate

    def dot(self, x: Any) -> Any:
        return super().dot(_unmasked(x))

    def __rmul__(self, x: Any) -> Any:
        return super().__rmul__(_unmasked(x))

    def _matmat(self, x: Any) -> np.ndarray:
        return self._apply(x, adjoint=False)

    def _rmatmat(self, x: Any) -> np.ndarray:
        return self._apply(x, adjoint=True)

    _matvec, _rmatvec = _matmat, _rmatmat

    def _transpose(self) -> "ResidentOperator":
        return self._flipped(self._is_conjugated)

    def _adjoint(self) -> "ResidentOperator":
        return self._flipped(not self._is_conjugated)

    def _flipped(self, conjugate: bool) -> "ResidentOperator":
        return ResidentOperator(
            self._multiply, self.shape[::-1], self.dtype, not self._is_transposed, conjugate
        )

    def _apply(self, x: Any, adjoint: bool) -> np.ndarray:
        given = as_array("x", x.toarray() if issparse(x) else x)
        # The matrix has one precision on the nodes, and the vectors take it.
        dtype = np.promote_types(self.dtype, np.complex64) if given.dtype.kind == "c" else self.dtype
        is_narrowed = given.dtype.kind in "fc" and np.finfo(given.dtype).bits > np.finfo(dtype).bits
        if is_narrowed:
            # Each vector is brought near 1, or the smaller type could turn it into zeros or Inf.
            exponents = np.frexp(np.abs(given).max(axis=0, initial=0))[1]
            given = _times_power_of_two(given, -exponents)
        vectors = given.astype(dtype, copy=False) if given.dtype.kind in "biufc" else given
        result = self._multiply(vectors, self._is_transposed != adjoint, self._is_conjugated != adjoint)
        result = result.astype(np.promote_types(dtype, given.dtype), copy=False)
        if is_narrowed:
            result = _times_power_of_two(result, exponents)
        return result[:, 0] if x.ndim == 1 else result


def _unmasked(x: Any) -> Any:
    """SciPy would drop a mask without a word, and multiply by what lies under it."""
    return as_array("x", x).reshape(x.shape) if np.ma.isMaskedArray(x) and x.ndim else x


def _times_power_of_two(vectors: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    scaled = vectors.copy()
    shift_exponents(scaled, exponents)
    return scaled

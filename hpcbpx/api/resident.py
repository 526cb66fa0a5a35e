"""The user's side of a resident matrix. loaded_matrix.py has the master's side."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from hpcbpx.api.handle import Handle
from hpcbpx.api.keywords import Keywords
from hpcbpx.api.loaded_matrix import LoadedMatrix
from hpcbpx.api.operands import check_shapes, describe, read_whole
from hpcbpx.api.products import Products
from hpcbpx.errors import InputError
from hpcbpx.io.scipy_matrix import is_sparse
from hpcbpx.options import Options

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_CLOSED = "this resident matrix is closed, or its Cluster is; load it again"


class Resident:
    """An A that stays on the nodes. `Cluster.load` makes one."""

    def __init__(self, products: Handle[Products], a: Any, options: Options) -> None:
        if options.transforms and options.no_transpose:
            raise InputError(
                "with no_transpose it is unclear whether A's rows or its columns are the observations; "
                "load A with the observations in its rows, and get A·x from resident.operator"
            )
        self._options = options
        # The user may change a sparse array afterwards, and only dense ones get a snapshot.
        matrix = describe("A", a.copy() if is_sparse(a) else a, options)
        self._loaded = products.create(_CLOSED, LoadedMatrix, matrix, options)
        self._loaded.close_when_forgotten(LoadedMatrix.close)
        self._shape, self._float_type = self._loaded.call(LoadedMatrix.describe)

    def multiply(self, b: Any, **options: Unpack[Keywords]) -> np.ndarray:
        """Return AᵀB, with the options that A was loaded with. Only straggle and timeout may differ."""
        chosen = self._options.updated(options)
        for name in sorted(options.keys() - {"straggle", "timeout"}):
            if getattr(chosen, name) != getattr(self._options, name):
                raise InputError(f"{name} is fixed once A is loaded; pass it to load instead")
        right = read_whole("B", b, chosen)
        check_shapes(
            self._shape[::-1] if chosen.no_transpose else self._shape, right.shape, chosen.no_transpose
        )
        if chosen.transforms:
            return self._loaded.call(LoadedMatrix.relate, right, chosen)
        return self._loaded.call(
            LoadedMatrix.multiply, right, not chosen.no_transpose, chosen.conjugate, chosen
        )

    @cached_property
    def operator(self) -> "LinearOperator":
        """A as a SciPy `LinearOperator`, with the shape that it was given in, and a floating-point type."""
        from hpcbpx.api.operator import ResidentOperator

        if self._options.modulus:
            raise InputError(
                "an operator works in floating point, so it has no modulus; use multiply instead"
            )
        loaded, options = self._loaded, self._options

        def multiply(x: np.ndarray, transpose: bool, conjugate: bool) -> np.ndarray:
            return loaded.call(LoadedMatrix.multiply, x, transpose, conjugate, options)

        return ResidentOperator(multiply, self._shape, self._float_type)

    def close(self) -> None:
        """Free the snapshot, and its room on the nodes."""
        self._loaded.close(LoadedMatrix.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

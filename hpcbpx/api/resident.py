"""The user's side of a resident matrix. loaded_matrix.py has the master's side."""

from typing import Any, Self

import numpy as np

from hpcbpx.api.handle import Handle
from hpcbpx.api.loaded_matrix import LoadedMatrix
from hpcbpx.api.operands import read_left, read_right
from hpcbpx.api.products import Products
from hpcbpx.errors import InputError
from hpcbpx.options import Options

_CLOSED = "this resident matrix is closed, or its Cluster is; load it again"


class Resident:
    """An A that stays on the nodes. `Cluster.load` makes one."""

    def __init__(self, products: Handle[Products], a: Any, options: Options) -> None:
        matrix = read_left(a, options)
        self._shape = matrix.shape
        self._options = options
        self._loaded = products.create(_CLOSED, LoadedMatrix, matrix, options)

    def multiply(self, b: Any, **options: Any) -> np.ndarray:
        """Return AᵀB, with the options that A was loaded with. Only straggle and timeout may differ."""
        chosen = self._options.updated(options)
        for name in sorted(options.keys() - {"straggle", "timeout"}):
            if getattr(chosen, name) != getattr(self._options, name):
                raise InputError(f"{name} is fixed once A is loaded; pass it to load instead")
        return self._loaded.call(LoadedMatrix.multiply, read_right(self._shape, b, chosen), chosen)

    def close(self) -> None:
        """Free the snapshot, and its room on the nodes."""
        self._loaded.close(LoadedMatrix.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

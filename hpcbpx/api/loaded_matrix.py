"""The master's side of a resident matrix. resident.py has the user's side."""

import numpy as np

from hpcbpx.api.products import Products
from hpcbpx.engine.arrays import ArrayMatrix, copy_block
from hpcbpx.engine.product import Product
from hpcbpx.engine.staging import ResidentForms
from hpcbpx.host.cores import fitted_blas
from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.options import Options


class LoadedMatrix:
    """A snapshot of A, and a record of the pieces of it that the nodes hold."""

    def __init__(self, products: Products, a: ArrayMatrix, options: Options) -> None:
        arithmetic_for(a.array.dtype, a.array.dtype, options.modulus)  # refuses a type before it is copied
        self._products = products
        self._a = a if products.gets_copies and a.array.dtype.isnative else _snapshot(a)
        self._forms: ResidentForms = {}
        column = ArrayMatrix(np.empty((a.shape[0], 1), a.dtype))
        with fitted_blas(products.blas_threads):
            Product(products.coordinator, self._a, column, options, self._forms).preload()

    def multiply(self, b: ArrayMatrix, options: Options) -> np.ndarray:
        product = Product(self._products.coordinator, self._a, b, options, self._forms)
        return self._products.run(product, (self._a.shape[1], b.shape[1]))

    def close(self) -> None:
        for part in self._forms.values():
            self._products.coordinator.release(part.key)
        self._forms.clear()


def _snapshot(a: ArrayMatrix) -> ArrayMatrix:
    copy = np.empty(a.shape, a.dtype)
    copy_block(copy, a.array)
    return ArrayMatrix(copy)

"""The master's side of a Cluster: it runs products, and keeps the last one's report."""

from typing import Any

import numpy as np

from hpcbpx.caller import warn
from hpcbpx.engine.arrays import ArrayMatrix, ArraySink
from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.product import Product
from hpcbpx.engine.report import failure_warnings
from hpcbpx.errors import RunError
from hpcbpx.host.cores import fitted_blas
from hpcbpx.options import Options


class Products:
    """Runs products in the master's process. The user's side reaches it through a `Handle`."""

    def __init__(self, coordinator: Coordinator, blas_threads: int, gets_copies: bool = False) -> None:
        self.coordinator = coordinator
        self.blas_threads = blas_threads
        self.gets_copies = gets_copies
        """Whether arrays among the arguments are copies already, since the user is in another process."""
        self.report: dict[str, Any] | None = None

    def multiply(self, a: ArrayMatrix, b: ArrayMatrix, options: Options) -> np.ndarray:
        return self.run(Product(self.coordinator, a, b, options, None), (a.shape[1], b.shape[1]))

    def run(self, product: Product, shape: tuple[int, int]) -> np.ndarray:
        """Return the product's result, which has this shape."""
        for message in product.warnings:
            warn(message)
        try:
            sink = ArraySink(shape, product.arithmetic.result_type)
        except MemoryError:
            raise RunError(
                f"C would be {shape[0]} × {shape[1]}, which does not fit in rank 0's memory; "
                "check which way round the operands are, or let 'hpcbpx multiply' write it to a file"
            ) from None
        with fitted_blas(self.blas_threads):
            product.run(sink)
        self.report = product.report()
        for message in failure_warnings(self.report):
            warn(message)
        return sink.array

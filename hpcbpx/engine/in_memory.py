"""Run a product for a Python program: the result is an array, and warnings are Python's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcbpx.caller import warn
from hpcbpx.engine.arrays import ArraySink
from hpcbpx.engine.groups.product import GroupedProduct
from hpcbpx.engine.product import Product
from hpcbpx.engine.report import failure_warnings
from hpcbpx.errors import RunError

Report = Callable[[], dict[str, Any]]
"""Returns the report of a product, and may put off making it until then."""


def new_result(rows: int, columns: int, dtype: np.dtype) -> ArraySink:
    try:
        return ArraySink((rows, columns), dtype)
    except MemoryError:
        raise RunError(
            f"C would be {rows} × {columns}, which does not fit in rank 0's memory; "
            "check which way round the operands are, or let 'hpcbpx multiply' write it to a file"
        ) from None


def run_in_memory(product: Product | GroupedProduct) -> tuple[np.ndarray, Report]:
    for message in product.warnings:
        warn(message)
    sink = new_result(product.shape.rows, product.shape.columns, product.arithmetic.result_type)
    product.run(sink)
    report = product.report()
    for message in product.undefined.warnings() + failure_warnings(report):
        warn(message)
    return sink.array, lambda: report

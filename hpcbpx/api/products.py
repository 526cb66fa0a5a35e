"""The master's side of a Cluster: it runs products, and keeps the last one's report."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcbpx.api.operands import Given, opened
from hpcbpx.caller import warn
from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.file_job import FileJob
from hpcbpx.engine.groups.product import FileUse, new_product
from hpcbpx.engine.in_memory import run_in_memory
from hpcbpx.engine.report import failure_warnings
from hpcbpx.host.cores import fitted_blas
from hpcbpx.options import Options


class Products:
    """Runs products in the master's process. The user's side reaches it through a `Handle`."""

    def __init__(self, coordinator: Coordinator, blas_threads: int, gets_copies: bool = False) -> None:
        self.coordinator = coordinator
        self.blas_threads = blas_threads
        self.gets_copies = gets_copies
        """Whether arrays among the arguments are copies already, since the user is in another process."""
        self.make_report: Callable[[], dict[str, Any] | None] = lambda: None
        """For the last product. A solver reads few reports, so each is made only when it is read."""
        self._made: tuple[object, dict[str, Any] | None] = None, None

    @property
    def report(self) -> dict[str, Any] | None:
        make = self.make_report
        if self._made[0] is not make:
            self._made = make, make()
        return self._made[1]

    def multiply(self, a: Given, b: Given, options: Options) -> np.ndarray:
        with opened(a, b, options) as matrices, fitted_blas(self.blas_threads):
            product = new_product(self.coordinator, *matrices, options, FileUse(), warn)
            result, self.make_report = run_in_memory(product)
        return result

    def write(self, a: Given, b: Given, options: Options, out: str, overwrite: bool, resume: bool) -> None:
        with (
            opened(a, b, options) as matrices,
            fitted_blas(self.blas_threads),
            FileJob(
                self.coordinator,
                *matrices,
                options,
                out,
                overwrite=overwrite,
                resume=resume,
                warn=warn,
                use=FileUse(),
            ) as job,
        ):
            for message in job.warnings:
                warn(message)
            job.run()
            report = job.publish({})
        self.make_report = lambda: report
        for message in job.product.undefined.warnings() + failure_warnings(report):
            warn(message)

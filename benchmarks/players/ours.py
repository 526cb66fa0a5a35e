"""hpcbpx, through its public interface. Only the stopwatch reaches inside."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

from mpi4py import MPI

import hpcbpx
from benchmarks.cases import REHEARSAL, Shape
from benchmarks.operands import Operands
from benchmarks.players.base import Player
from benchmarks.players.local import NumPy
from hpcbpx.protocol.messages import Apply, Computation, Multiply
from hpcbpx.worker.compute import execute


class InProcess(NumPy):
    def multiply(self, product: int) -> None:
        self.results[product] = hpcbpx.multiply(self.a, self.bs[product])


class OnCluster(Player):
    def __init__(
        self,
        comm: MPI.Intracomm,
        operands: Operands,
        ranks_per_node: int | None = None,
        resident: bool = False,
        options: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(comm, operands)
        self.ranks_per_node, self.resident, self.options = ranks_per_node, resident, options or {}

    @contextmanager
    def session(self) -> Iterator[None]:
        with (
            mock.patch("hpcbpx.transport.mpi_link.execute", self._execute_timed),
            hpcbpx.Cluster(self.comm, ranks_per_node=self.ranks_per_node) as cluster,
        ):
            if cluster is not None:
                self.cluster = cluster
                a, self.bs = self.operands.copies()
                if self.resident:
                    self.times_a = cluster.load(a, **self.options).multiply
                else:
                    self.times_a = partial(cluster.multiply, a, **self.options)
                del a  # `load` has its own snapshot, and deep operands fill the memory
            yield

    def _execute_timed(self, job: Computation, *rest: Any) -> Any:
        products = job.products if isinstance(job, Multiply) else []
        multiplications = sum(a.shape[0] * a.shape[1] * b.shape[1] for pairs in products for a, b in pairs)
        if isinstance(job, Apply):
            multiplications = sum(count for _, count in job.runs) * job.length * job.width
        with self.stopwatch.timing(multiplications):
            return execute(job, *rest)

    def rehearse(self) -> None:
        a, (b,) = Operands(Shape("", REHEARSAL, REHEARSAL, REHEARSAL)).copies()
        self.cluster.multiply(a, b, **self.options)

    def multiply(self, product: int) -> None:
        self.results[product] = self.times_a(self.bs[product])

    def details(self) -> dict[str, Any]:
        report = self.cluster.report or {}
        return {"report": {key: value for key, value in report.items() if key != "timeline"}}

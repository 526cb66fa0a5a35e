"""hpcbpx, through its public interface."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

import hpcbpx
from benchmarks.cases import TOLERATE
from benchmarks.iterative.matrix import DATASET, Matrix
from benchmarks.iterative.players.base import Player


class Resident(Player):
    """`cluster.load` and its operator. The keywords are options of `load`."""

    def __init__(self, comm: MPI.Intracomm, matrix: Matrix, **options: Any) -> None:
        super().__init__(comm, matrix)
        self.options = {"tolerate": TOLERATE} | options

    @contextmanager
    def session(self) -> Iterator[None]:
        with hpcbpx.Cluster(self.comm, ranks_per_node=1) as self.cluster:
            if self.cluster is not None:
                self.source = f"{self.matrix.path}:/{DATASET}" if self.matrix.path else self.matrix.make()
                self._load_code()
            yield

    def _load_code(self) -> None:
        """Use a tiny matrix first, so that imports count neither as loading A nor as its memory."""
        with self.cluster.load(Matrix(64, 64).make(), **self.options) as resident:
            resident.operator.T @ (resident.operator @ np.ones(64))

    def load(self) -> None:
        self.resident = self.cluster.load(self.source, **self.options)
        self.operators = self.resident.operator, self.resident.operator.T

    def times(self, transposed: bool, x: np.ndarray) -> np.ndarray:
        return self.operators[transposed] @ x

    def details(self) -> dict[str, Any]:
        return {"resident": self.cluster.report["resident"]}

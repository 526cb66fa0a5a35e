"""pylops-mpi's MPIVStack of one MatrixMult on each node. Vectors travel to and from rank 0 as in `plain`."""

from typing import Any

import numpy as np
from mpi4py import MPI
from pylops import MatrixMult
from pylops_mpi import DistributedArray, MPIVStack, Partition

from benchmarks.iterative.players.plain import PointToPoint


class Pylops(PointToPoint):
    """Takes single vectors. It adds the nodes' results itself, so then only one node answers."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.workers = self.comm.Split(MPI.UNDEFINED if self.comm.rank == 0 else 0, self.comm.rank)

    def hold(self, strip: np.ndarray) -> None:
        super().hold(strip)
        self.operator = MPIVStack([MatrixMult(strip)], base_comm=self.workers)
        self.whole = DistributedArray(self.short, self.workers, partition=Partition.UNSAFE_BROADCAST)
        self.spread = DistributedArray(self.long, self.workers, local_shapes=self.operator.local_shapes_n)

    def adders(self) -> int:
        return 1

    def work(self, adding: bool, block: np.ndarray) -> np.ndarray:
        x = self.spread if adding else self.whole
        x.local_array[:] = block.ravel()
        return (self.operator.rmatvec(x) if adding else self.operator.matvec(x)).local_array

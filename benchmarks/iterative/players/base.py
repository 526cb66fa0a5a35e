"""What a launch asks of a contender."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from mpi4py import MPI

from benchmarks.iterative.matrix import Matrix


class Player(ABC):
    """Made on every rank. Rank 0 holds the clock, and calls the methods inside `session`."""

    def __init__(self, comm: MPI.Intracomm, matrix: Matrix) -> None:
        self.comm, self.matrix, self.nodes = comm, matrix, comm.size - 1

    def session(self) -> AbstractContextManager[None]:
        """Workers serve on entry, and reach the body when rank 0 has left it."""
        return nullcontext()

    @abstractmethod
    def load(self) -> None:
        """Put A where it will stay."""

    @abstractmethod
    def times(self, transposed: bool, x: np.ndarray) -> np.ndarray:
        """Return Aᵀ·x or A·x as a new array on rank 0. `x` is a vector or a block of them."""

    def details(self) -> dict[str, Any]:
        """Return what the JSON keeps about the last product."""
        return {}

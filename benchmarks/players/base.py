"""What a trial asks of a contender, and the part that the MPI peers have in common."""

import ctypes
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from benchmarks.cases import REHEARSAL
from benchmarks.operands import ALL, Operands, Tile, probe
from benchmarks.stopwatch import Stopwatch

COMMAND, REPLY = 101, 102
PR_SET_TIMERSLACK = 29
# MPICH's heavy yield sleeps for the timer slack. At the default 50 µs a blocked rank uses 10-20% of a core.
NAP_NANOSECONDS = 200_000


def set_nap(nanoseconds: int) -> None:
    ctypes.CDLL(None).prctl(PR_SET_TIMERSLACK, ctypes.c_ulong(nanoseconds))


def small_product() -> None:
    np.ones((REHEARSAL, REHEARSAL)).T @ np.ones((REHEARSAL, REHEARSAL))


class Player(ABC):
    """Made on every rank. Rank 0 holds the clock, and calls the methods inside `session`."""

    stopwatch: Stopwatch
    """Set before `session`. A player need not use it."""

    def __init__(self, comm: MPI.Intracomm, operands: Operands) -> None:
        self.comm, self.operands, self.shape = comm, operands, operands.shape
        self.results: dict[int, Any] = {}

    @abstractmethod
    def session(self) -> AbstractContextManager[None]:
        """Place the data. Workers serve on entry, and reach the body when rank 0 has left it."""

    def rehearse(self) -> None:
        """Multiply something small, so that imports and connections are ready but large buffers are not."""
        small_product()

    def prepare(self) -> None:  # noqa: B027
        """Put the data back where they start, off the clock."""

    @abstractmethod
    def multiply(self, product: int) -> None:
        """Return when this product is complete."""

    def probe(self, product: int) -> np.ndarray:
        """Return C·X for the check, and let go of C."""
        return probe(self.shape, product, [(ALL, ALL, self.results.pop(product))])

    def details(self) -> dict[str, Any]:
        """Return what the JSON keeps about the last product."""
        return {}


class Lockstep(Player):
    """A peer whose workers all take each step when rank 0 says so."""

    nap_nanoseconds = NAP_NANOSECONDS

    def __init__(self, comm: MPI.Intracomm, operands: Operands) -> None:
        super().__init__(comm, operands)
        self.nodes = comm.size - 1
        set_nap(self.nap_nanoseconds)
        self.node = comm.rank - 1
        self.workers = comm.Split(MPI.UNDEFINED if comm.rank == 0 else 0, comm.rank)

    @abstractmethod
    def place(self) -> None:
        """Make this rank's operands and buffers."""

    @abstractmethod
    def work(self, product: int) -> None:
        """Do a worker's part of the product."""

    def tiles(self, product: int) -> Iterable[Tile]:
        """Return the parts of C that this worker answers for."""
        return []

    @contextmanager
    def session(self) -> Iterator[None]:
        self.place()
        self.comm.Barrier()
        if self.comm.rank:
            while command := self._receive(0, COMMAND):
                name, *arguments = command
                self.comm.send(getattr(self, name)(*arguments), 0, REPLY)
        yield
        if self.comm.rank == 0:
            self.tell()

    def tell(self, *command: object) -> None:
        """Have every worker call a method; with no command, have it stop serving."""
        for rank in range(1, self.comm.size):
            self.comm.send(command, rank, COMMAND)

    def replies(self) -> list[Any]:
        return [self._receive(rank, REPLY) for rank in range(1, self.comm.size)]

    def _receive(self, source: int, tag: int) -> Any:
        pause = 5e-5
        while not self.comm.iprobe(source, tag):
            time.sleep(pause)
            pause = min(2 * pause, 1e-3)
        return self.comm.recv(source=source, tag=tag)

    def rehearse(self) -> None:
        self.tell("rehearse_on_worker")
        self.replies()

    def rehearse_on_worker(self) -> None:
        small_product()
        self.workers.alltoall([bytes(1 << 16)] * self.nodes)

    def multiply(self, product: int) -> None:
        self.tell("work", product)
        self.replies()

    def probe_tiles(self, product: int) -> np.ndarray:
        return probe(self.shape, product, self.tiles(product))

    def probe(self, product: int) -> np.ndarray:
        if product in self.results:
            return super().probe(product)
        self.tell("probe_tiles", product)
        return np.sum(self.replies(), axis=0)

"""What a worker tells the master without being asked. Everything else that it sends answers a job."""

import contextlib
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial

import numpy as np
from mpi4py import MPI

from hpcbpx.protocol.messages import MASTER, TICKETS
from hpcbpx.transport.traffic import Traffic

NOTICE_SECONDS = 0.2
"""How often a worker repeats that it is still busy with its kernels."""

_TAG = TICKETS + 1
_LONGEST = 4000  # small enough that MPI sends it without waiting for the master
_sent: list[MPI.Request] = []


class Notice(IntEnum):
    """The kinds of notice."""

    LOADING = 0
    COMPILING = 1
    LOADED = 2
    FAILED = 3


def notify(comm: MPI.Comm, notice: Notice, text: str = "") -> None:
    """Never waits. A long text loses its beginning, since a traceback ends with the cause."""
    message = bytes([notice]) + text.encode(errors="replace")[1 - _LONGEST :]
    with contextlib.suppress(MPI.Exception):  # without its notices, a worker merely looks frozen
        _sent.append(comm.Isend(memoryview(message), MASTER, _TAG))
        _sent[:] = [request for request in _sent if not request.Test()]


class Inbox:
    """The master's receives for the workers' notices, which `traffic` completes.

    Each worker has its own. On MPICH 5.0 with UCX, a receive from ANY_SOURCE never completes if its message
    has already arrived from another host.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        traffic: Traffic,
        on_notice: Callable[[int, Notice, str], None],
        workers: Sequence[int] | None = None,
    ) -> None:
        self._comm = comm
        self._traffic = traffic
        self._on_notice = on_notice
        self._open = True
        self._requests: dict[int, MPI.Request] = {}
        for rank in workers or range(MASTER + 1, comm.size):
            self._listen(rank)

    def close(self) -> None:
        self._open = False
        for request in self._requests.values():
            self._traffic.cancel(request)

    def _listen(self, rank: int) -> None:
        message = np.zeros(_LONGEST, np.uint8)
        read = partial(self._read, rank, message)
        self._requests[rank] = self._traffic.start(self._comm.Irecv, message, rank, _TAG, read)

    def _read(self, rank: int, message: np.ndarray) -> None:
        if self._open:
            text = message[1:].tobytes().rstrip(b"\0").decode(errors="replace")
            self._listen(rank)
            self._on_notice(rank, Notice(int(message[0])), text)

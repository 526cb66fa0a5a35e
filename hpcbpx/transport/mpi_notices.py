"""What a worker tells the master without being asked. Everything else that it sends answers a job."""

import contextlib
from collections.abc import Callable
from enum import IntEnum
from functools import partial

import numpy as np
from mpi4py import MPI

from hpcbpx.protocol.messages import MASTER, TICKETS
from hpcbpx.transport.traffic import Traffic

NOTICE_SECONDS = 0.2
"""How often a worker repeats that it is still busy with its kernels."""

_TAG = TICKETS + 1
# MPI sends this much in one part, so a worker that freezes cannot leave the master with half a notice.
_LONGEST = 3900
_HEADER_BYTES = 8
_sent: list[MPI.Request] = []


class Notice(IntEnum):
    """The kinds of notice."""

    LOADING = 0
    COMPILING = 1
    LOADED = 2
    FAILED = 3


def notify(comm: MPI.Comm, notice: Notice, text: str = "") -> None:
    """Never waits. A long text loses its beginning, since a traceback ends with the cause."""
    header = np.array([comm.rank, notice], np.int32).tobytes()
    message = header + text.encode(errors="replace")[_HEADER_BYTES - _LONGEST :]
    with contextlib.suppress(MPI.Exception):  # without its notices, a worker merely looks frozen
        _sent.append(comm.Isend(memoryview(message), MASTER, _TAG))
        _sent[:] = [request for request in _sent if not request.Test()]


class Inbox:
    """The master's receives for the workers' notices, which `traffic` completes.

    Each worker has its own. On MPICH 5.0 with UCX, a receive from ANY_SOURCE never completes if its message
    has already arrived from another host.
    """

    def __init__(
        self, comm: MPI.Comm, traffic: Traffic, on_notice: Callable[[int, Notice, str], None]
    ) -> None:
        self._comm = comm
        self._traffic = traffic
        self._on_notice = on_notice
        self._open = True
        self._requests: dict[int, MPI.Request] = {}
        for rank in range(comm.size):
            if rank != MASTER:
                self._listen(rank)

    def close(self) -> None:
        self._open = False
        for request in self._requests.values():
            self._traffic.cancel(request)

    def _listen(self, rank: int) -> None:
        message = np.zeros(_LONGEST, np.uint8)
        read = partial(self._read, message)
        self._requests[rank] = self._traffic.start(self._comm.Irecv, message, rank, _TAG, read)

    def _read(self, message: np.ndarray) -> None:
        if self._open:
            rank, notice = message[:_HEADER_BYTES].view(np.int32).tolist()
            text = message[_HEADER_BYTES:].tobytes().rstrip(b"\0").decode(errors="replace")
            self._listen(rank)
            self._on_notice(rank, Notice(notice), text)

"""Send a small job to each of several workers and collect the replies, with the fewest calls that will do.

A product with one vector can take under a millisecond, and `MasterLink.send` and `receive` would double that.
"""

import time
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from hpcbpx.protocol.messages import (
    HEADER_BYTES,
    LONGEST_FAILURE,
    ORDERS_TAG,
    Apply,
    Reply,
    Status,
    new_message,
)

HandOver = Callable[[int, int, np.ndarray, MPI.Request, MPI.Request, bool], None]
"""Takes a rank, a ticket, the reply's buffer, the requests of reply and order, and whether the reply came."""

_LOOKS = 32
"""Looking more often during a product takes a core from the workers, and less often delays its end."""
_SHORTEST_PAUSE = 5e-5


class MpiVolley:
    """The same jobs for the same ranks, again and again. engine/link.py describes its methods."""

    def __init__(
        self,
        comm: MPI.Comm,
        jobs: Sequence[tuple[int, Apply]],
        sync: Callable[[], None] | None,
        hand_over: HandOver,
    ) -> None:
        self._comm, self._jobs, self._sync, self._hand_over = comm, jobs, sync, hand_over
        self._messages = [new_message(max(job.answer_bytes, LONGEST_FAILURE)) for _, job in jobs]
        self.payloads = [
            message[HEADER_BYTES:][: job.answer_bytes]
            for message, (_, job) in zip(self._messages, jobs, strict=True)
        ]
        for message in self._messages:
            message[:HEADER_BYTES] = 0  # the round in a header tells whether the reply has come
        self._usual_seconds = 0.0

    def fire(
        self, ticket: int, late_after: Callable[[float], float]
    ) -> tuple[list[float], list[float] | None]:
        comm, count = self._comm, len(self._jobs)
        replies, orders = [MPI.REQUEST_NULL] * count, [MPI.REQUEST_NULL] * count
        began, times = time.monotonic(), [0.0] * count
        failed = False
        for index, (rank, job) in enumerate(self._jobs):
            job.ticket = ticket
            try:
                replies[index] = comm.Irecv(self._messages[index], rank, ticket)
                orders[index] = comm.isend([job], rank, ORDERS_TAG)
            except MPI.Exception:  # its rank will look frozen
                failed = True
        try:
            if not failed and self._collect(replies, orders, times, began, late_after):
                headers = [Reply.header_of(message) for message in self._messages]
                if MPI.Request.Testall(orders) and all(header[1] == Status.DONE for header in headers):
                    if self._sync:
                        self._sync()
                    return times, [header[2] for header in headers]
        except MPI.Exception:
            pass  # MPI has freed the request that failed, and perhaps some that succeeded
        for (rank, job), message, reply, order in zip(
            self._jobs, self._messages, replies, orders, strict=True
        ):
            self._hand_over(rank, ticket, message, reply, order, Reply.header_of(message)[0] == job.round)
        return times, None

    def _collect(
        self,
        replies: list[MPI.Request],
        orders: list[MPI.Request],
        times: list[float],
        began: float,
        late_after: Callable[[float], float],
    ) -> bool:
        left, deadline = len(replies), late_after(0.0)
        pause = max(self._usual_seconds / _LOOKS, _SHORTEST_PAUSE)
        while left:
            arrived = MPI.Request.Testsome(replies)
            waited = time.monotonic() - began
            if arrived:
                left -= len(arrived)
                deadline = late_after(waited)
                for index in arrived:
                    times[index] = waited
            elif waited > deadline:
                return False
            else:  # a worker that has begun to receive its order spins until the master sends the rest
                time.sleep(max(waited / _LOOKS, pause if MPI.Request.Testall(orders) else _SHORTEST_PAUSE))
        self._usual_seconds = min(waited, 1.1 * self._usual_seconds or waited)
        return True

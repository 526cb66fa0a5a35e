"""Requests under way, and waiting for them without spinning."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

_LARGEST_COUNT = 2**31 - 1
_BLOCK = 1 << 30
_SHORTEST_SLEEP = 2e-5
_BURST = 12
_CANCEL_SECONDS = 0.1

Action = Callable[[], None] | None


@contextlib.contextmanager
def _as_message(array: np.ndarray) -> Iterator[list[Any]]:
    """Describe a very large contiguous array. Before MPI 4 a count is 32 bits, so it needs a type."""
    data = array.reshape(-1).view(np.uint8)
    starts = range(0, len(data), _BLOCK)
    whole = MPI.BYTE.Create_hindexed([min(_BLOCK, len(data) - start) for start in starts], starts).Commit()
    try:
        yield [data, 1, whole]
    finally:
        whole.Free()


class Traffic:
    """The requests that are under way. Each is kept, with its buffer, until it completes, which may be never.

    Any MPI call that involves a peer may fail. `on_error` is then told the peer, and no action runs.
    """

    def __init__(self, comm: MPI.Comm, on_error: Callable[[int, MPI.Exception], None]) -> None:
        self._nudge = partial(comm.Iprobe, comm.rank, 0)  # matches nothing, but lets MPI make progress
        self._on_error = on_error
        self._requests: list[MPI.Request] = []
        self._purposes: list[tuple[int, Action, object]] = []
        self._abandoned: list[object] = []
        self._idle_burst = math.inf
        self.flowing = False
        """Whether the last poll found MPI moving data."""

    def __len__(self) -> int:
        return len(self._requests)

    def start(
        self, call: Callable[..., MPI.Request], data: object, peer: int, tag: int, action: Action = None
    ) -> MPI.Request:
        """Begin to send or receive an array, or an object that `call` pickles. `action` runs at the end."""
        try:
            if not isinstance(data, np.ndarray):
                request = call(data, peer, tag)
            elif data.nbytes <= _LARGEST_COUNT:
                request = call([data.reshape(-1).view(np.uint8), MPI.BYTE], peer, tag)
            else:
                with _as_message(data) as buffer:
                    request = call(buffer, peer, tag)
        except MPI.Exception as error:
            self._on_error(peer, error)
            return MPI.REQUEST_NULL
        self.adopt(request, data, peer, action)
        return request

    def adopt(self, request: MPI.Request, data: object, peer: int, action: Action = None) -> None:
        """Take over a request that is under way."""
        self._requests.append(request)
        self._purposes.append((peer, action, data))

    def cancel(self, receive: MPI.Request) -> None:
        """Take back a receive. Its action does not run, unless MPI is slow to cancel."""
        index = next((index for index, request in enumerate(self._requests) if request is receive), None)
        if index is not None:
            with contextlib.suppress(MPI.Exception):
                receive.Cancel()
                wait_politely(receive, _CANCEL_SECONDS)
            if not receive:
                del self._requests[index], self._purposes[index]

    def poll(self, bulk: bool = False) -> bool:
        """Run the action of one completed request, if there is one.

        Without cross-process copy a large message moves a few kilobytes per call, so with `bulk` this
        polls in a burst. One that takes much longer than usual was copying, and is worth repeating.
        """
        self.flowing = False
        if self._requests and self._complete(_test_any):
            return True
        if bulk:
            # After a sleep the caches are cold, so one slow burst proves nothing.
            self.flowing = self._burst_is_slow() and self._burst_is_slow()
            return self._complete(_test_any)
        return False

    def _burst_is_slow(self) -> bool:
        start = time.thread_time()
        with contextlib.suppress(MPI.Exception):  # a dead peer; the request concerned reports it
            for _ in range(_BURST):
                self._nudge()
        seconds = time.thread_time() - start
        # The time of an idle burst may creep up, or a machine that has slowed down would spin for ever.
        self._idle_burst = min(seconds, self._idle_burst * 1.001)
        return seconds > 2 * self._idle_burst

    def block(self) -> None:
        """Wait inside MPI, which spins and knows no deadline."""
        self._complete(MPI.Request.Waitany)

    def _complete(self, find: Callable[[list[MPI.Request]], int]) -> bool:
        try:
            index = find(self._requests)
        except MPI.Exception as error:
            return self._drop_failed(error)
        if index == MPI.UNDEFINED:
            return False
        del self._requests[index]
        if action := self._purposes.pop(index)[1]:
            action()
        return True

    def _drop_failed(self, error: MPI.Exception) -> bool:
        """MPI frees a request that failed. If it freed none, the peer is unknown and will look frozen."""
        failed = [index for index, request in enumerate(self._requests) if not request]
        peers = [self._purposes[index][0] for index in failed]
        for index in reversed(failed):
            del self._requests[index]
            self._abandoned.append(self._purposes.pop(index)[2])  # MPI may still use the buffer
        for peer in peers:
            self._on_error(peer, error)
        return bool(failed)


def _test_any(requests: list[MPI.Request]) -> int:
    return MPI.Request.Testany(requests)[0]


def pause_after(idle_seconds: float, longest: float = 4e-3) -> float:
    """Sleep for a small share of the time already waited, so that little of either time or CPU is lost."""
    return min(max(idle_seconds / 16, _SHORTEST_SLEEP), longest)


def wait_politely(request: MPI.Request, timeout: float = 0.0) -> bool:
    """Returns False if `timeout`, unless it is 0, passes first."""
    start = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        if timeout and waited > timeout:
            return False
        time.sleep(pause_after(waited))
    return True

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


@contextlib.contextmanager
def as_message(array: np.ndarray) -> Iterator[list[Any]]:
    """Describe a contiguous array as bytes. Before MPI 4 a count is 32 bits, so a large one needs a type."""
    data = array.reshape(-1).view(np.uint8)
    if len(data) <= _LARGEST_COUNT:
        yield [data, MPI.BYTE]
        return
    starts = range(0, len(data), _BLOCK)
    whole = MPI.BYTE.Create_hindexed([min(_BLOCK, len(data) - start) for start in starts], starts).Commit()
    try:
        yield [data, 1, whole]
    finally:
        whole.Free()


class Traffic:
    """A request is kept, and with it its buffer, until it completes, which may be never."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._nudge = partial(comm.Iprobe, comm.rank, 0)  # matches nothing, but lets MPI make progress
        self._requests: list[MPI.Request] = []
        self._actions: list[Callable[[], None] | None] = []
        self._idle_burst = math.inf
        self.flowing = False
        """Whether the last poll found MPI moving data."""

    def __len__(self) -> int:
        return len(self._requests)

    def add(self, request: MPI.Request, action: Callable[[], None] | None = None) -> None:
        self._requests.append(request)
        self._actions.append(action)

    def poll(self, bulk: bool = False) -> bool:
        """Run the action of one completed request, if there is one.

        Without cross-process copy a large message moves a few kilobytes per call, so with `bulk` this
        polls in a burst. One that takes much longer than usual was copying, and is worth repeating.
        """
        self.flowing = False
        if self._complete(_test_any):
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
        # The baseline creeps up, so that a machine that has slowed down cannot cause spinning.
        self._idle_burst = min(seconds, self._idle_burst * 1.001)
        return seconds > 2 * self._idle_burst

    def block(self) -> None:
        """Wait inside MPI, which spins and knows no deadline."""
        self._complete(MPI.Request.Waitany)

    def _complete(self, find: Callable[[list[MPI.Request]], int]) -> bool:
        try:
            index = find(self._requests)
        except MPI.Exception:
            # A peer died in mid-message. Its request is gone, and the job that it served stays unanswered.
            failed = [index for index, request in enumerate(self._requests) if not request]
            if not failed:
                raise
            for index in reversed(failed):
                del self._requests[index], self._actions[index]
            return True
        if index == MPI.UNDEFINED:
            return False
        del self._requests[index]
        if action := self._actions.pop(index):
            action()
        return True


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

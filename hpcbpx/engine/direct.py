"""Jobs that belong to no round. A resident matrix sends them, and hears their replies by callbacks."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from hpcbpx.engine.link import Link
from hpcbpx.protocol.messages import INLINE_BYTES, ROUND_TICKETS, TICKETS, Job, Reply

OnReply = Callable[[Reply], None]


class _Pending(NamedTuple):
    on_reply: OnReply | None
    is_prompt: bool
    is_large: bool


class DirectJobs:
    """Sends such jobs, and notes how long each rank has been silent.

    Their tickets lie above the scheduler's. A worker skips the rest of a round in which a job has failed,
    so jobs that belong together share a negative round number from `new_round`.
    """

    def __init__(self, link: Link) -> None:
        self._link = link
        self.new_round = itertools.count(-2, -1).__next__
        self._tickets = itertools.cycle(range(ROUND_TICKETS, TICKETS))
        self._pending: dict[int, dict[int, _Pending]] = defaultdict(dict)
        self._in_use: Counter[int] = Counter()
        self._since: dict[int, float] = {}
        """For each rank that should answer something, since when it has not."""
        self._away = 0.0
        self._left: float | None = None

    def new_ticket(self) -> int:
        """One that is free on every rank."""
        while (ticket := next(self._tickets)) in self._in_use:
            pass
        return ticket

    def send(
        self, rank: int, job: Job, on_reply: OnReply | None = None, data: np.ndarray | None = None
    ) -> None:
        """`data` travels beside the job. It must stay unchanged until the reply."""
        self.expect(rank, job, on_reply, data is not None)
        self._link.send(rank, [job], {} if data is None else {job.ticket: lambda: data})

    def expect(self, rank: int, job: Job, on_reply: OnReply | None, has_data: bool = False) -> None:
        """Note a job that has been sent."""
        self._pending[rank][job.ticket] = _Pending(
            on_reply, job.is_prompt, has_data or job.answer_bytes > INLINE_BYTES
        )
        self._in_use[job.ticket] += 1
        if job.is_prompt:
            self._since.setdefault(rank, self._link.now())

    def on_reply(self, reply: Reply) -> None:
        pending = self._pending[reply.rank]
        on_reply = pending.pop(reply.ticket).on_reply
        self._in_use[reply.ticket] -= 1
        if not self._in_use[reply.ticket]:
            del self._in_use[reply.ticket]
        self._since.pop(reply.rank, None)
        if any(job.is_prompt for job in pending.values()):
            self._since[reply.rank] = self._link.now()
        if on_reply:
            on_reply(reply)

    @property
    def awaited(self) -> Collection[int]:
        """The ranks that owe a prompt reply."""
        return self._since.keys()

    def silence(self, rank: int) -> float:
        """For how long the rank has owed a reply and sent none; 0 if it owes none."""
        since = self._since.get(rank)
        return 0.0 if since is None else max(self._link.now() - since, 1e-9)

    def attended_time(self) -> float:
        """A clock that stands still between `leave` and `come_back`."""
        return self._link.now() - self._away

    def leave(self) -> None:
        """The master returns to the user's program, and calls MPI no more."""
        self._left = self._link.now()

    def come_back(self) -> None:
        """Large messages move only while MPI is called, so their receivers are not blamed for the pause."""
        if self._left is not None:
            pause, self._left = self._link.now() - self._left, None
            self._away += pause
            for rank in self._since:
                if any(job.is_large for job in self._pending[rank].values()):
                    self._since[rank] += pause

"""What the master knows of each worker: its unanswered jobs, its speed, and how late it is."""

import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

from hpcbpx.plan.pieces import Piece
from hpcbpx.protocol.messages import (
    MASTER,
    TICKETS,
    Cancel,
    Forward,
    Job,
    Load,
    Multiply,
    Order,
    Reply,
    Status,
)
from hpcbpx.scheduler.arena import Region
from hpcbpx.scheduler.port import Port

if TYPE_CHECKING:
    from hpcbpx.scheduler.ledger import Flight

# Work is counted in the floating-point operations of a large GEMM.
WORK_PER_BYTE = 16
WORK_PER_JOB = 5e6
_ASSUMED_RATE = 20e9
_MEMORY = 0.7
"""The weight that earlier batches keep in a worker's rate each time that it answers."""
_PESSIMISM = 2.0
_JITTER = 0.02
SILENCE = 1.0
"""Seconds of lateness, at the least, before a worker counts as silent."""

AnyJob = TypeVar("AnyJob", bound=Job)


@dataclass
class Send:
    rank: int
    order: Order
    piece: Piece | None = None
    """Travels with the order."""


@dataclass(eq=False)
class Pending:
    member: "Member"
    job: Job
    sent: float
    work: float
    writes: Region | None = None
    pins: list[Region] = field(default_factory=list)
    flights: list["Flight"] = field(default_factory=list)
    cancelled: bool = False

    @property
    def relayed(self) -> bool:
        """It may hang on another worker, so it says nothing about this one."""
        return isinstance(self.job, Forward) or (isinstance(self.job, Load) and self.job.source != MASTER)

    @property
    def from_master(self) -> bool:
        return isinstance(self.job, Load) and self.job.source == MASTER

    def unpin(self) -> None:
        for region in self.pins:
            region.pins -= 1
        self.pins = []


@dataclass(eq=False)
class Member:
    rank: int
    node: int = 0
    pending: dict[int, Pending] = field(default_factory=dict)
    since: float = 0.0
    """When it began on the jobs that are now before its first unanswered batch."""
    absorbed: float = 0.0
    """Work on pieces that it has finished since then."""
    work: float = 0.0
    seconds: float = 0.0
    next_ticket: int = 0

    @property
    def batches(self) -> list[Pending]:
        return [pending for pending in self.pending.values() if isinstance(pending.job, Multiply)]

    @property
    def queue(self) -> list[Pending]:
        return [pending for pending in self.pending.values() if not pending.relayed]


class Roster:
    def __init__(self, ranks: Iterable[int]) -> None:
        self.members = {rank: Member(rank) for rank in ranks}
        self.outbox: list[Send] = []
        self.round = 0
        self.typical_rate = _ASSUMED_RATE
        self.measured = False
        self._port = Port()

    def begin_round(self) -> None:
        self.round += 1
        self._port.backlog = 0.0

    def issue(
        self,
        member: Member,
        make: Callable[[int, int], AnyJob],
        work: float,
        now: float,
        piece: Piece | None = None,
    ) -> Pending:
        """Send the job that `make` builds from a ticket and the round."""
        while (ticket := member.next_ticket % TICKETS) in member.pending:
            member.next_ticket += 1
        member.next_ticket += 1
        if not member.queue:
            member.since, member.absorbed = now, 0.0
        pending = member.pending[ticket] = Pending(member, make(ticket, self.round), now, work + WORK_PER_JOB)
        self.outbox.append(Send(member.rank, pending.job, piece))
        if pending.from_master:
            self._port.backlog += pending.work
        return pending

    def on_sent(self, rank: int, orders: list[Order], now: float) -> None:
        """Packing can take long, and a worker that had nothing else to do is not late for that."""
        member = self.members[rank]
        if (queue := member.queue) and any(queue[0].job is order for order in orders):
            member.since = now
        for order in orders:
            if isinstance(order, Job):
                member.pending[order.ticket].sent = now

    def cancel(self, member: Member, jobs: Iterable[Pending]) -> None:
        fresh = [pending for pending in jobs if not pending.cancelled]
        for pending in fresh:
            pending.cancelled = True
        if fresh:
            self.outbox.append(Send(member.rank, Cancel([pending.job.ticket for pending in fresh])))

    def settle(self, reply: Reply, now: float) -> Pending:
        member = self.members[reply.rank]
        # A batch that is dropped from behind the one under way tells nothing about that one.
        was_queued = reply.status is Status.SKIPPED and member.pending[reply.ticket] in member.batches[1:]
        pending = member.pending.pop(reply.ticket)
        if reply.round != pending.job.round:
            raise RuntimeError(
                f"rank {reply.rank} answered round {pending.job.round} with round {reply.round}"
            )
        pending.unpin()
        if pending.from_master and reply.round == self.round:
            self._port.on_arrival(pending, now)
        if region := pending.writes:
            region.writers.remove(pending)
            region.ready = (region.ready or reply.status is Status.DONE) and not region.dropped
        if isinstance(pending.job, Multiply):
            if reply.status is Status.DONE:
                member.work = _MEMORY * member.work + pending.work
                member.seconds = _MEMORY * member.seconds + max(reply.seconds, 1e-6)
                if not self.measured:
                    self.take_stock()
            if not was_queued:
                member.since, member.absorbed = now, 0.0
        elif not pending.relayed:
            member.absorbed += pending.work
        return pending

    def take_stock(self) -> None:
        rates = [member.work / member.seconds for member in self.members.values() if member.seconds]
        if rates:
            self.typical_rate, self.measured = statistics.median_high(rates), True

    def rate(self, member: Member) -> float:
        return member.work / member.seconds if member.seconds else self.typical_rate

    def expected_seconds(self, member: Member) -> float:
        """From `member.since` to its next batch's answer, or else its last job's."""
        work = member.absorbed
        for pending in member.queue:
            work += pending.work
            if isinstance(pending.job, Multiply):
                break
        return work / self.rate(member)

    def lateness(self, member: Member, now: float) -> float:
        """How long that answer is overdue; negative while it is not."""
        return now - member.since - self.expected_seconds(member) if member.queue else 0.0

    def time_left(self, member: Member, now: float, until: Pending | None = None) -> float:
        """Until it answers that batch, or all. The later it is, the longer it is expected to take."""
        later, past_first = 0.0, False
        for pending in member.queue:
            later += pending.work * past_first
            past_first = past_first or isinstance(pending.job, Multiply)
            if pending is until:
                break
        lateness = self.lateness(member, now)
        return max(-lateness, _PESSIMISM * lateness) + later / self.rate(member)

    def has_slowed(self, member: Member, now: float) -> bool:
        """Whether it is at less than half the speed for which its batches were cut."""
        return self.lateness(member, now) > self.expected_seconds(member) + _JITTER

    def is_silent(self, member: Member, now: float) -> bool:
        usual = sum(pending.work for pending in member.queue) / self.rate(member)
        return self.lateness(member, now) > SILENCE + usual

    def is_overdue(self, pending: Pending, now: float) -> bool:
        """Whether it is time to get a piece another way."""
        return now - pending.sent > self._patience(pending.work)

    def is_stuck(self, writer: Pending, now: float) -> bool:
        """Whether another rank of the node would get the piece sooner; it cannot pass the master's queue."""
        if not writer.from_master:
            return self.is_overdue(writer, now)
        return now - self._port.due_from(writer) > self._patience(max(writer.work, self._port.backlog))

    def _patience(self, work: float) -> float:
        return 0.05 + max(4 * work / self.typical_rate, 2 * self._port.seconds_for(work))

"""Carry out the scheduler's commands during one round, and tell it what happens."""

import itertools
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from hpcbpx.engine.direct import DirectJobs
from hpcbpx.engine.link import Link
from hpcbpx.engine.orders import Access, Translator
from hpcbpx.engine.tally import Tally
from hpcbpx.errors import RunError
from hpcbpx.plan.pieces import Piece
from hpcbpx.protocol.messages import ROUND_TICKETS, Job, Reply
from hpcbpx.scheduler import events
from hpcbpx.scheduler.master import Scheduler

_READING_PAUSE = 0.02


class Numbers(Protocol):
    """What a round needs of an `Assembly`. The planner has a stand-in that computes nothing."""

    product: np.ndarray | None

    def has_operands(self) -> bool:
        """Nodes that read for themselves may begin before the master has read. Checks wait until it has."""

    def pack(self, piece: Piece, part: range | None) -> np.ndarray:
        """The whole piece, or else those of its bytes."""

    def store(self, answers: Sequence[events.Answer], payload: np.ndarray | None) -> None: ...

    def settle(self, check: events.Check) -> tuple[int, ...] | None: ...


def event_of(reply: Reply, now: float) -> events.Replied:
    return events.Replied(now, reply.rank, reply.ticket, reply.status, reply.seconds, reply.failure)


class RoundRun:
    """One round under way."""

    def __init__(
        self,
        link: Link,
        scheduler: Scheduler,
        jobs: DirectJobs,
        round_: events.Round,
        numbers: Numbers,
        tally: Tally,
        access: Access,
    ) -> None:
        self._link, self._scheduler, self._jobs = link, scheduler, jobs
        self._round, self._numbers, self._tally = round_, numbers, tally
        self._translator = Translator(self._scheduler.state.round_number + 1, round_.plan, access)
        self._checks: deque[events.Check] = deque()

    def play(self, on_progress: Callable[[float], None] | None) -> None:
        link, scheduler = self._link, self._scheduler
        link.unprepared = self._numbers.product
        try:
            self._tell(events.RoundBegan(link.now(), self._round))
            while not scheduler.finished:
                is_reading = not self._numbers.has_operands()
                if self._checks and not is_reading:
                    self._check(self._checks.popleft(), on_progress)
                elif not (reply := link.receive(self._wake_at(is_reading))):
                    if self._checks:  # the nodes may all be done, and must not be blamed for the wait
                        self._tell(events.MasterWasAway(link.now()))
                    self._tell(events.TimePassed(link.now()))
                elif reply.ticket >= ROUND_TICKETS:
                    self._jobs.on_reply(reply)
                else:
                    self._tally.messages += 1
                    self._tell(event_of(reply, link.now()), reply.payload)
        finally:
            link.unprepared = None
            self._tally.cutoffs.append(link.now())
            self._tell(events.RoundEnded(link.now()))

    def _wake_at(self, is_reading: bool) -> float:
        wake_at = self._scheduler.wake_at
        return min(wake_at, self._link.now() + _READING_PAUSE) if is_reading else wake_at

    def _check(self, check: events.Check, on_progress: Callable[[float], None] | None) -> None:
        if (wrong := self._numbers.settle(check)) is None:
            self._tally.count_verified(check)
        self._tell(events.Checked(self._link.now(), check.cell.number, wrong))
        if on_progress:
            ledger = self._scheduler.state.ledger
            on_progress(1 - len(ledger.unverified) / len(ledger.cells))
            self._tell(events.MasterWasAway(self._link.now()))

    def _tell(self, event: events.Event, payload: np.ndarray | None = None) -> None:
        commands = self._scheduler.handle(event)
        # Workers get their next batches before the master turns to its own work.
        self._send([command for command in commands if isinstance(command, events.RoundOrder)])
        for command in commands:
            self._tally.count(command, self._round.plan, event.time)
            match command:
                case events.Store():
                    self._numbers.store(command.answers, payload)
                case events.Check():
                    self._checks.append(command)
                case events.Fail():
                    raise RunError(command.message, *command.details)

    def _send(self, commands: list[events.RoundOrder]) -> None:
        packers: dict[tuple[int, int], Callable[[], np.ndarray]] = {
            (each.rank, each.ticket): partial(self._numbers.pack, each.piece, each.part)
            for each in commands
            if isinstance(each, events.SendPiece)
        }
        addressed = [pair for command in commands for pair in self._translator.orders_for(command)]
        if self._round.streamed:  # one message for each rank
            addressed.sort(key=lambda pair: pair[0])
        # Packing takes time. Keep the scheduler's order, in which all first batches precede the second ones.
        for rank, pairs in itertools.groupby(addressed, lambda pair: pair[0]):
            orders = [order for _, order in pairs]
            tickets = tuple(order.ticket for order in orders if isinstance(order, Job))
            own = {ticket: packers[rank, ticket] for ticket in tickets if (rank, ticket) in packers}
            self._link.send(rank, orders, own)
            self._scheduler.handle(events.OrdersLeft(self._link.now(), rank, tickets))

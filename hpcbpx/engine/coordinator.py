"""Carry out the scheduler's commands over a link to the workers, and tell it what happens."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from hpcbpx.engine.event_log import new_scheduler
from hpcbpx.engine.orders import Access, Translator
from hpcbpx.engine.tally import Tally
from hpcbpx.errors import InputError, RunError
from hpcbpx.plan.layout import Layout, Node
from hpcbpx.plan.pieces import Piece
from hpcbpx.protocol.messages import Drill, Job, Location, Order, Ping, Place, Reply, Stop, array_at
from hpcbpx.scheduler import events
from hpcbpx.scheduler.records import Kind
from hpcbpx.scheduler.states import WorkerState

_PLAIN_ACCESS = Access()


class Link(Protocol):
    """The master's end of the messages: over MPI, in one process, or in virtual time."""

    in_process: bool
    """Workers can read the master's own arrays."""
    shared_memory: np.ndarray | None
    """The window that the master shares with a node."""

    def now(self) -> float: ...

    def send(self, rank: int, orders: list[Order], pieces: dict[int, Callable[[], np.ndarray]]) -> None:
        """Never waits for the worker. `pieces` makes the data of each load, by ticket."""

    def receive(self, until: float) -> Reply | None:
        """The next reply from any worker, or None once the time has come."""


class Numbers(Protocol):
    """What an `Assembly` does. A simulation of time alone does without."""

    def pack(self, piece: Piece) -> np.ndarray: ...

    def store(self, answers: Sequence[events.Answer], payload: np.ndarray | None) -> None: ...

    def settle(self, check: events.Check) -> tuple[int, ...] | None: ...


class Coordinator:
    """Runs rounds on the workers at the other end of `link`. `threads` are for the master's own work."""

    def __init__(self, link: Link, layout: Layout, threads: int = 1) -> None:
        self.link = link
        self.layout = layout
        self.threads = threads
        self.scheduler = new_scheduler(layout.workers, layout.budgets)
        self.new_key = itertools.count().__next__
        self._drills: dict[int, float] = {}

    def begin_product(self, nodes: Sequence[Node], speeds: Mapping[int, float]) -> None:
        """`speeds` makes these nodes act as stragglers, which the scheduler must find out for itself."""
        if beyond := [node for node in speeds if node >= len(nodes)]:
            raise InputError(f"cannot make node {beyond[0]} straggle: the nodes are 0 to {len(nodes) - 1}")
        wanted = {rank: speed for node, speed in speeds.items() for rank in nodes[node].ranks}
        for rank in sorted(wanted.keys() | self._drills.keys()):
            if wanted.get(rank, 1.0) != self._drills.get(rank, 1.0):
                self.link.send(rank, [Drill(wanted.get(rank, 1.0))], {})
        self._drills = wanted
        self.scheduler.handle(events.ProductBegan(self.link.now()))

    def run(
        self,
        round_: events.Round,
        numbers: Numbers,
        tally: Tally,
        access: Access = _PLAIN_ACCESS,
        on_progress: Callable[[float], None] | None = None,
    ) -> None:
        """`on_progress` gets the share of the round's cells that are verified."""
        while reply := self.link.receive(self.link.now()):  # those that came between rounds
            self.scheduler.handle(_event_of(reply, self.link.now()))
        round_ = replace(round_, in_place=frozenset(access.in_place), readable=frozenset(access.readers))
        _Run(self, round_, numbers, tally, access).play(on_progress)

    def lend(
        self, key: int, shape: tuple[int, int], dtype: np.dtype, limit: int
    ) -> tuple[np.ndarray, Place, bool] | None:
        """Room for an operand in the window that the master shares, until the key is released.

        Returns it as an array, as the node sees it, and whether it still holds the values under that key.
        """
        window, memory = self.layout.master_window, self.link.shared_memory
        if window is None or memory is None:
            return None
        size = shape[0] * shape[1] * dtype.itemsize
        match self.scheduler.handle(events.RoomWanted(self.link.now(), window, key, size, limit)):
            case [events.Room(offset, filled)]:
                location = Location.packed(offset, shape, dtype)
                return array_at(location, memory), location, filled
        return None

    def release(self, key: int, keep: bool = False) -> None:
        """Free the room of an operand on all nodes. With `keep`, only when another operand needs it."""
        self.scheduler.handle(events.OperandReleased(self.link.now(), key, keep))

    def stop(self, error: Exception | None = None) -> None:
        round_ = self.scheduler.state.round_number
        for command in self.scheduler.handle(events.Closing(self.link.now())):
            assert isinstance(command, events.Dismiss)
            self.link.send(
                command.rank, [Ping(command.ping_ticket, round_), Stop(command.ticket, round_, error)], {}
            )

    def await_stop(self, seconds: float) -> list[int]:
        """Returns the ranks that have not left by then."""
        deadline, workers = self.link.now() + seconds, self.scheduler.state.workers
        awaited = {rank for rank in self._owing(Kind.STOP) if workers[rank].state is not WorkerState.LOST}
        while awaited and (reply := self.link.receive(deadline)):
            self.scheduler.handle(_event_of(reply, self.link.now()))
            if workers[reply.rank].state is WorkerState.LOST or not self._owing(Kind.STOP, [reply.rank]):
                awaited.discard(reply.rank)
        return self._owing(Kind.STOP)

    def lost_ranks(self) -> list[int]:
        """After `await_stop`: the ranks that gave no sign of life. Others may be in a last, long GEMM."""
        return sorted(set(self._owing(Kind.PING)) & set(self._owing(Kind.STOP)))

    def _owing(self, kind: Kind, ranks: Iterable[int] | None = None) -> list[int]:
        workers = self.scheduler.state.workers
        return sorted(
            rank for rank in ranks or workers if any(job.kind is kind for job in workers[rank].jobs.values())
        )


def _event_of(reply: Reply, now: float) -> events.Replied:
    return events.Replied(now, reply.rank, reply.ticket, reply.status, reply.seconds, reply.failure)


class _Run:
    """One round under way."""

    def __init__(
        self, coordinator: Coordinator, round_: events.Round, numbers: Numbers, tally: Tally, access: Access
    ) -> None:
        self._link, self._scheduler = coordinator.link, coordinator.scheduler
        self._round, self._numbers, self._tally = round_, numbers, tally
        self._translator = Translator(self._scheduler.state.round_number + 1, round_.plan, access)
        self._checks: deque[events.Check] = deque()

    def play(self, on_progress: Callable[[float], None] | None) -> None:
        link, scheduler = self._link, self._scheduler
        try:
            self._tell(events.RoundBegan(link.now(), self._round))
            while not scheduler.finished:
                if self._checks:
                    self._check(self._checks.popleft(), on_progress)
                elif reply := link.receive(scheduler.wake_at):
                    self._tally.messages += 1
                    self._tell(_event_of(reply, link.now()), reply.payload)
                else:
                    self._tell(events.TimePassed(link.now()))
        finally:
            self._tally.cutoffs.append(link.now())
            self._tell(events.RoundEnded(link.now()))

    def _check(self, check: events.Check, on_progress: Callable[[float], None] | None) -> None:
        if (wrong := self._numbers.settle(check)) is None:
            self._tally.count_verified(check)
        self._tell(events.Checked(self._link.now(), check.cell.number, wrong))
        if on_progress:
            ledger, left = self._scheduler.state.ledger, self._link.now()
            on_progress(1 - len(ledger.unverified) / len(ledger.cells))
            self._tell(events.MasterWasAway(self._link.now(), self._link.now() - left))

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
        pieces = {
            (each.rank, each.ticket): each.piece for each in commands if isinstance(each, events.SendPiece)
        }
        addressed = [pair for command in commands for pair in self._translator.orders_for(command)]
        # Packing takes time, so the order matters: nobody's first batch waits for another's second.
        for rank, pairs in itertools.groupby(addressed, lambda pair: pair[0]):
            orders = [order for _, order in pairs]
            tickets = tuple(order.ticket for order in orders if isinstance(order, Job))
            packers: dict[int, Callable[[], np.ndarray]] = {
                ticket: partial(self._numbers.pack, pieces[rank, ticket])
                for ticket in tickets
                if (rank, ticket) in pieces
            }
            self._link.send(rank, orders, packers)
            self._scheduler.handle(events.OrdersLeft(self._link.now(), rank, tickets))

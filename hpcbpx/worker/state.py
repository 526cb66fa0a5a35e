"""A worker's logic: a state machine that takes events and returns commands, and knows nothing of MPI."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from hpcbpx.host import scratch
from hpcbpx.protocol.messages import (
    MASTER,
    Apply,
    Cancel,
    Computation,
    Drill,
    Encode,
    Forward,
    Job,
    Load,
    Multiply,
    Order,
    Ping,
    Prepare,
    Read,
    Reply,
    Status,
    Stop,
)


@dataclass
class Transfer:
    """Start moving a piece, and report to `on_transferred`."""

    job: Load | Forward


@dataclass
class Compute:
    """Start a computation, and report to `on_computed`."""

    job: Computation
    speed: float


@dataclass
class Interrupt:
    """The running computation is no longer wanted."""


Command = Transfer | Compute | Interrupt | Reply


class _Vectors(Load):
    """Brings the vectors of the `Apply` with the same ticket, and has no reply of its own."""


class Worker:
    """Transfers run side by side. Computations run in order, each after the master's earlier loads."""

    def __init__(self, rank: int) -> None:
        self.rank = rank
        self.stop: Stop | None = None
        self.stopped = False
        self.unprepared = range(0)
        """Bytes of the node's memory whose pages are worth getting while the worker is idle."""
        self._speed = 1.0
        self._held: list[Order] = []
        self._queue: deque[Load | Computation] = deque()
        self._loading: set[int] = set()
        self._running: Computation | None = None
        self._received: dict[int, float] = {}
        self._free_since = 0.0
        self._failed_round = -1

    def can_do_at_once(self, order: Order) -> bool:
        """Whether it is a brief job that nothing must precede. The caller may then do and answer it."""
        is_free = self._speed == 1 and not (self._queue or self._running or self.stop)
        return is_free and type(order) is Apply and order.is_brief and order.vectors is not None

    def on_orders(self, orders: list[Order], now: float) -> list[Command]:
        commands: list[Command] = []
        for order in orders:
            self._held.append(order)
            if isinstance(order, Drill):
                self._speed = order.speed
            if self._speed or isinstance(order, Stop):
                for held in self._held:
                    commands += self._accept(held, now)
                self._held.clear()
        return commands + self._advance(now)

    def on_transferred(self, job: Load | Forward, now: float) -> list[Command]:
        self._loading.discard(job.ticket)
        if isinstance(job, _Vectors):
            return self._advance(now)
        return [self._reply(job, Status.DONE, now - self._received[job.ticket]), *self._advance(now)]

    def on_computed(self, status: Status, payload: np.ndarray | None, now: float) -> list[Command]:
        job, self._running = self._running, None
        assert job is not None
        seconds = now - max(self._free_since, self._received[job.ticket])
        self._free_since = now
        if status is Status.FAILED:
            self._failed_round = job.round
        return [self._reply(job, status, seconds, payload), *self._advance(now)]

    def _accept(self, order: Order, now: float) -> list[Command]:
        if isinstance(order, Job):
            self._received[order.ticket] = now
        match order:
            case Load() | Forward():
                if isinstance(order, Load) and order.source == MASTER and not order.is_slice:
                    self._loading.add(order.ticket)
                    self._queue.append(order)
                return [Transfer(order)]
            case Apply(vectors=None):
                order.vectors = scratch.empty(order.shapes[0], np.dtype(order.type_code))
                self._loading.add(order.ticket)
                self._queue.append(order)
                return [Transfer(_Vectors(order.ticket, order.round, order.vectors))]
            case Read() | Encode() | Multiply() | Apply():
                self._queue.append(order)
            case Ping():
                return [self._reply(order, Status.DONE)]
            case Prepare():
                self.unprepared = order.part
            case Cancel():
                return self._cancel(set(order.tickets))
            case Stop():
                self.stop = order
                return self._cancel(set(self._received))
        return []

    def _cancel(self, tickets: set[int]) -> list[Command]:
        dropped = [job for job in self._queue if job.ticket in tickets and not isinstance(job, Load)]
        self._queue = deque(job for job in self._queue if job.ticket not in tickets or isinstance(job, Load))
        commands: list[Command] = [self._reply(job, Status.SKIPPED) for job in dropped]
        if self._running and self._running.ticket in tickets:
            commands.append(Interrupt())
        return commands

    def _advance(self, now: float) -> list[Command]:
        while self._queue and not self._running:
            job = self._queue[0]
            if job.ticket in self._loading:
                break
            self._queue.popleft()
            if not isinstance(job, Load):
                if job.round == self._failed_round:  # it may need a piece that the failed job was to make
                    return [self._reply(job, Status.SKIPPED), *self._advance(now)]
                self._running = job
                return [Compute(job, self._speed or 1.0)]
        if self.stop and not (self.stopped or self._running or self._queue):
            self.stopped = True
            return [self._reply(self.stop, Status.DONE)]
        return []

    def _reply(
        self, job: Job, status: Status, seconds: float = 0.0, payload: np.ndarray | None = None
    ) -> Reply:
        del self._received[job.ticket]
        return Reply(self.rank, job.ticket, job.round, status, seconds, payload)

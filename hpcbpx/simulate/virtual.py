"""The real master and workers on a cluster that exists only in virtual time."""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.errors import RunError
from hpcbpx.plan.layout import Layout, Node
from hpcbpx.plan.pieces import Piece
from hpcbpx.protocol.messages import (
    MASTER,
    Apply,
    Computation,
    Encode,
    Forward,
    Job,
    Load,
    Location,
    Multiply,
    Order,
    Place,
    Read,
    Reply,
    Status,
    array_at,
)
from hpcbpx.scheduler.events import Answer, Check
from hpcbpx.worker.compute import execute
from hpcbpx.worker.state import Command, Compute, Transfer, Worker

# BLAS copies both factors into its own layout, at about the cost of this many more rows and columns.
_PACKING = 12
# Links of up to 25 Gbit/s usually carry TCP, whose work costs each end about this many copies of the bytes.
_FASTEST_TCP, _TCP_COPIES = 3.2e9, 7


@dataclass(frozen=True)
class Machine:
    """The speeds of a healthy cluster."""

    flops: float = 50e9
    """Of one healthy rank, in a large GEMM."""
    bandwidth: float = 10e9
    """Bytes per second into and out of each node, and of the master."""
    latency: float = 2e-5
    copy_rate: float = 8e9
    """Bytes per second at which a healthy rank takes pieces in, encodes or reads them."""
    message_seconds: float = 0.0
    """What each reply costs the master."""
    page_rate: float = math.inf
    """Bytes per second at which a healthy rank gets fresh pages, which are memory that it never used."""

    def sending_seconds(self, size: float) -> float:
        """The time of a healthy rank's core. On a faster link, the adapter or the receiver does the work."""
        return _TCP_COPIES * size / self.copy_rate if self.bandwidth <= _FASTEST_TCP else 0.0

    def receiving_seconds(self, size: float) -> float:
        return self.sending_seconds(size) or size / self.copy_rate


@dataclass(frozen=True)
class Behaviour:
    """How fast one rank works, when it is frozen, and whether it answers wrongly."""

    speed: float = 1.0
    frozen_from: float = math.inf
    frozen_until: float = math.inf
    corrupt: Callable[[np.ndarray], None] | None = None
    """Spoils the entries of each answer, in place."""
    changes: tuple[tuple[float, float], ...] = ()
    """Times, in order, and the speed from then on."""
    link: float = 1.0
    """The rate of its node's link, over that of a healthy one."""

    def finish(self, start: float, seconds: float) -> float:
        """The time at which work ends that would take these seconds at full speed."""
        speed = self.speed
        for time, later_speed in self.changes:
            if time > start:
                if seconds <= (time - start) * speed:
                    break
                start, seconds = time, seconds - (time - start) * speed
            speed = later_speed
        return start + seconds / speed


@dataclass
class _Rank:
    logic: Worker
    behaviour: Behaviour
    window: int
    owed: float = 0.0
    """Seconds of *chores*, such as copying, that prolong the computation under way or else the next."""
    computing: bool = False
    free_at: float = 0.0
    """The end of its last computation, or of the chores that it has done since."""
    prepared: float = 0.0
    """Bytes of fresh pages that it got while it was idle, and has not used yet."""
    pieces: dict[int, Callable[[], np.ndarray]] = field(default_factory=dict)


class VirtualLink:
    """With `numbers`, workers really compute; without, only time passes."""

    in_process = False
    unprepared: np.ndarray | None = None

    def __init__(
        self, layout: Layout, machine: Machine, behaviours: dict[int, Behaviour], numbers: bool
    ) -> None:
        self._machine = machine
        self._ranks = {
            rank: _Rank(Worker(rank), behaviours.get(rank, Behaviour()), node.window)
            for node in layout.nodes
            for rank in node.ranks
        }
        self._memory = [np.empty(budget, np.uint8) for budget in layout.budgets] if numbers else None
        shared = layout.master_window
        self.shared_memory = self._memory[shared] if self._memory and shared is not None else None
        self._time = 0.0
        self._master_time = 0.0
        """Runs ahead of the workers' time while the master is busy."""
        self._events: list[tuple[float, int, Callable[[], None] | Reply]] = []
        self._order = itertools.count()
        self._busy_until: dict[tuple[str, int | None], float] = {}
        self._link_speeds = {own.window: own.behaviour.link for own in self._ranks.values()}
        self._used_bytes = [0] * len(layout.budgets)
        self._half_relays: dict[tuple[int, int], tuple[int, Load | Forward]] = {}

    def now(self) -> float:
        return self._master_time

    def spend(self, seconds: float) -> None:
        """Keep the master busy. The workers go on meanwhile."""
        self._master_time += seconds

    def send(self, rank: int, orders: list[Order], pieces: dict[int, Callable[[], np.ndarray]]) -> None:
        target = self._ranks[rank]
        target.pieces.update(pieces)
        self._on(rank, self.now() + self._machine.latency, partial(target.logic.on_orders, orders))

    def volley(self, jobs: object) -> None:
        """There is no quicker way than `send`."""

    def receive(self, until: float) -> Reply | None:
        until = max(until, self._master_time)
        while self._events and self._events[0][0] <= until:
            time, _, event = heapq.heappop(self._events)
            self._time = max(self._time, time)
            if isinstance(event, Reply):
                self._master_time = max(self._master_time, time) + self._machine.message_seconds
                return event
            event()
        if until == math.inf:
            raise RunError("the job would never finish: it waits for nodes that never answer")
        self._time = self._master_time = until
        return None

    def _at(self, time: float, event: Callable[[], None] | Reply) -> None:
        if time < math.inf:
            heapq.heappush(self._events, (time, next(self._order), event))

    def _awake(self, rank: int, time: float) -> float:
        behaviour = self._ranks[rank].behaviour
        return behaviour.frozen_until if behaviour.frozen_from <= time < behaviour.frozen_until else time

    def _on(self, rank: int, time: float, event: Callable[[float], list[Command]]) -> None:
        self._at(self._awake(rank, time), lambda: self._obey(rank, event(self._time)))

    def _obey(self, rank: int, commands: list[Command]) -> None:
        for command in commands:
            match command:
                case Transfer(job):
                    self._transfer(rank, job)
                case Compute(job, speed):
                    own = self._ranks[rank]
                    seconds = self._seconds(job) / speed
                    if isinstance(job, Read | Encode):
                        seconds += self._paging_seconds(own, job.target, self._time)
                    done = self._do_chore(own, seconds + own.owed, self._time)
                    own.owed, own.computing = 0.0, True
                    self._on(rank, done, partial(self._computed, own, job))
                case Reply():
                    self._at(self._time + self._machine.latency, command)

    def _computed(self, own: _Rank, job: Computation, now: float) -> list[Command]:
        if own.owed:
            done, own.owed = own.behaviour.finish(now, own.owed), 0.0
            self._on(own.logic.rank, done, partial(self._computed, own, job))
            return []
        # The memory is touched at the last moment, which is the worst one for a straggler to do it.
        status, payload = execute(job, self._memory[own.window]) if self._memory else (Status.DONE, None)
        own.computing, own.free_at = False, now
        commands = own.logic.on_computed(status, payload, now)
        if not isinstance(job, Multiply | Apply):
            return commands
        if payload is not None and status is Status.DONE and own.behaviour.corrupt:
            own.behaviour.corrupt(
                payload.view(job.type_code if isinstance(job, Apply) else job.arithmetic.symbol_type)
            )
        reply, *others = commands
        sent = self._do_chore(own, self._machine.sending_seconds(job.answer_bytes), now)
        assert isinstance(reply, Reply)
        self._at(
            max(sent, self._carry(own.window, None, job.answer_bytes, self._weight(reply.rank, job))), reply
        )
        return others

    def _do_chore(self, own: _Rank, seconds: float, since: float) -> float:
        """When it is done, if it could begin at `since`. A chore interrupts a computation."""
        if own.computing:
            own.owed += seconds
            return own.behaviour.finish(since, seconds)
        self._prepare_while_idle(own, since)
        own.free_at = own.behaviour.finish(own.free_at, seconds)
        return own.free_at

    def _prepare_while_idle(self, own: _Rank, until: float) -> None:
        if not own.computing and until > own.free_at:
            rate, left = own.behaviour.speed * self._machine.page_rate, own.logic.unprepared
            size = int(min(len(left), (until - own.free_at) * rate))
            own.prepared, own.logic.unprepared, own.free_at = own.prepared + size, left[size:], until

    def _paging_seconds(self, own: _Rank, target: Place, since: float) -> float:
        """For the fresh pages that writing there takes."""
        self._prepare_while_idle(own, since)
        end = target.offset + target.nbytes if isinstance(target, Location) else 0
        fresh = max(end - self._used_bytes[own.window], 0)
        self._used_bytes[own.window] += fresh
        prepared = min(fresh, own.prepared)
        own.prepared -= prepared
        own.logic.unprepared = own.logic.unprepared[int(fresh - prepared) :]
        return (fresh - prepared) / self._machine.page_rate

    def _seconds(self, job: Computation) -> float:
        if isinstance(job, Read):
            return job.target.nbytes / self._machine.copy_rate
        if isinstance(job, Encode):
            strip = job.target.nbytes / len(job.encoding.sums.targets)
            return (job.target.nbytes + strip * len(job.encoding.sums.sources)) / self._machine.copy_rate / 2
        if isinstance(job, Apply):
            pairs = [((job.length, count), job.width) for _, count in job.runs]
        else:
            pairs = [(a.shape, b.shape[1]) for product in job.products for a, b in product]
        operations = sum(
            2 * depth * (rows + _PACKING) * (columns + _PACKING) for (depth, rows), columns in pairs
        )
        return operations / self._machine.flops

    def _transfer(self, rank: int, job: Load | Forward) -> None:
        if isinstance(job, Load) and job.source == MASTER:
            done = self._carry(None, self._ranks[rank].window, job.target.nbytes, self._weight(rank, job))
            self._deliver(rank, job, done, None)
            return
        key = (rank, job.ticket) if isinstance(job, Load) else (job.destination, job.their_ticket)
        if key not in self._half_relays:
            self._half_relays[key] = rank, job
            return
        halves = [self._half_relays.pop(key), (rank, job)]
        (receiver, load), (sender, forward) = halves if isinstance(job, Forward) else halves[::-1]
        assert isinstance(load, Load)
        assert isinstance(forward, Forward)
        windows = self._ranks[sender].window, self._ranks[receiver].window
        sent = self._do_chore(
            self._ranks[sender], self._machine.sending_seconds(load.target.nbytes), self._time
        )
        done = self._awake(sender, max(sent, self._carry(*windows, load.target.nbytes)))
        source = partial(array_at, forward.piece, self._memory[windows[0]]) if self._memory else None
        self._deliver(receiver, load, done, source)
        self._on(
            sender, self._awake(receiver, done), partial(self._ranks[sender].logic.on_transferred, forward)
        )

    def _deliver(self, rank: int, job: Load, time: float, source: Callable[[], np.ndarray] | None) -> None:
        own = self._ranks[rank]
        source = source or own.pieces.pop(job.ticket, None)

        def arrive(now: float) -> list[Command]:
            if self._memory and source:
                array_at(job.target, self._memory[own.window])[...] = source()
            return own.logic.on_transferred(job, now)

        # A rank takes the bytes in as they come, so only the slower of its core and the link counts.
        paging = self._paging_seconds(own, job.target, self._time)
        taken = self._do_chore(own, paging + self._machine.receiving_seconds(job.target.nbytes), self._time)
        self._on(rank, max(time, taken), arrive)

    def _weight(self, rank: int, job: Job) -> float:
        """How many such messages the master's port carries; more where a few nodes stand for many."""
        return 1.0

    def _carry(self, source: int | None, destination: int | None, size: int, weight: float = 1.0) -> float:
        """When bytes have passed from one window to another; None is the master. Each port serves in turn."""
        done = self._time
        for port in (("out", source), ("in", destination)):
            slowness = weight if port[1] is None else 1 / self._link_speeds[port[1]]
            seconds = size * slowness / self._machine.bandwidth
            self._busy_until[port] = max(self._time, self._busy_until.get(port, 0.0)) + seconds
            done = max(done, self._busy_until[port])
        return done + self._machine.latency


class NoNumbers:
    """Stands in for an `Assembly` where only time and traffic are of interest."""

    product: np.ndarray | None = None

    def has_operands(self) -> bool:
        return True

    def pack(self, piece: Piece, part: range | None) -> np.ndarray:
        raise RunError("a simulation without numbers has no pieces")

    def store(self, answers: Sequence[Answer], payload: np.ndarray | None) -> None:
        """There are no symbols to keep."""

    def settle(self, check: Check) -> tuple[int, ...] | None:
        return None


def virtual_layout(node_sizes: Sequence[int], budget: int) -> Layout:
    """One host for each node. Ranks count from 1, node by node."""
    ranks = itertools.count(1)
    nodes = tuple(
        Node(tuple(itertools.islice(ranks, size)), f"host{index}", index)
        for index, size in enumerate(node_sizes)
    )
    return Layout(nodes, (budget,) * len(nodes), budget)


def virtual_coordinator(
    layout: Layout, machine: Machine, behaviours: dict[int, Behaviour], numbers: bool = True
) -> Coordinator:
    return Coordinator(VirtualLink(layout, machine, behaviours, numbers), layout)

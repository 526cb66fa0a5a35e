"""Run the master's logic over a link to the workers, round after round."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from hpcbpx.errors import InputError
from hpcbpx.plan.layout import Layout, Node
from hpcbpx.plan.pieces import Piece
from hpcbpx.protocol.messages import Drill, Job, Location, Order, Place, Reply, Stop, array_at
from hpcbpx.scheduler.arena import Arena, Region
from hpcbpx.scheduler.ledger import CellState, Flight
from hpcbpx.scheduler.master import Master, Store
from hpcbpx.scheduler.roster import Roster, Send
from hpcbpx.scheduler.round import Round, Tally


class Link(Protocol):
    """A driver's side of the master: MPI, one process, or virtual time."""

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

    def store(self, flights: Sequence[Flight], payload: np.ndarray | None) -> None: ...

    def settle(self, state: CellState) -> Collection[Flight] | None: ...


class Coordinator:
    def __init__(self, link: Link, layout: Layout, threads: int = 1) -> None:
        self.link = link
        self.layout = layout
        self.threads = threads
        self.roster = Roster(layout.workers)
        self.arenas = [Arena(budget) for budget in layout.budgets]
        self.new_token = itertools.count().__next__
        self._drills: dict[int, float] = {}

    def run(
        self,
        round_: Round,
        numbers: Numbers,
        tally: Tally,
        on_progress: Callable[[float], None] | None = None,
    ) -> None:
        link = self.link
        self._catch_up()
        master = Master(round_, self.roster, self.arenas, tally, link.now())
        try:
            master.begin(link.now())
            while not master.finished:
                # Workers get their next batches before the master turns to its own work.
                self._flush(numbers)
                if not master.tasks:
                    self._step(master, master.wake_at)
                elif isinstance(task := master.tasks.popleft(), Store):
                    numbers.store(task.flights, task.payload)
                else:
                    master.on_verdict(task.state, numbers.settle(task.state), link.now())
                    if on_progress:
                        self._flush(numbers)
                        left = link.now()
                        on_progress(master.progress)
                        master.on_return(link.now() - left)
        finally:
            master.end(link.now())
            self._flush(numbers)

    def preload(self, round_: Round, numbers: Numbers) -> None:
        """Put A's pieces on the nodes, and wait for as many nodes as a product will need."""
        link, roster = self.link, self.roster
        self._catch_up()
        master = Master(round_, roster, self.arenas, Tally(), link.now())
        master.preload(link.now())
        self._flush(numbers)
        while True:
            busy = [member for member in roster.members.values() if member.queue]
            enough = len({member.node for member in busy}) <= round_.plan.tolerate
            if enough or all(roster.is_silent(member, link.now()) for member in busy):
                return
            if reply := link.receive(link.now() + 0.05):
                roster.settle(reply, link.now())

    def drill(self, nodes: Sequence[Node], speeds: Mapping[int, float]) -> None:
        """Tell the ranks of these nodes to straggle. The master's logic never hears of it."""
        if beyond := [node for node in speeds if node >= len(nodes)]:
            raise InputError(f"cannot make node {beyond[0]} straggle: the nodes are 0 to {len(nodes) - 1}")
        wanted = {rank: speed for node, speed in speeds.items() for rank in nodes[node].ranks}
        for rank in wanted.keys() | self._drills.keys():
            if wanted.get(rank, 1.0) != self._drills.get(rank, 1.0):
                self.roster.outbox.append(Send(rank, Drill(wanted.get(rank, 1.0))))
        self._drills = wanted

    def lend(
        self, token: int, shape: tuple[int, int], dtype: np.dtype, limit: int
    ) -> tuple[np.ndarray, Place] | None:
        """Room for an operand in the window that the master shares, until the token is forgotten."""
        window, memory = self.layout.master_window, self.link.shared_memory
        if window is None or memory is None:
            return None
        self.arenas[window].limit = limit
        region = self.arenas[window].pin(token, token, shape[0] * shape[1] * dtype.itemsize)
        if region is None:
            return None
        location = Location.packed(region.offset, shape, dtype)
        return array_at(location, memory), location

    def set_aside(self, token: int) -> None:
        """Let other products take the room that was lent under this token, if they need it."""
        if region := self._lent(token):
            region.pins = 0

    def take_up(self, token: int) -> bool:
        """Hold room that was set aside. Returns whether it is still there."""
        if region := self._lent(token):
            region.pins = 1
        return region is not None

    def _lent(self, token: int) -> Region | None:
        window = self.layout.master_window
        return None if window is None else self.arenas[window].find(token)

    def forget(self, token: int) -> None:
        for arena in self.arenas:
            arena.drop_all(lambda region: region.token == token)

    def stop(self, error: Exception | None = None) -> None:
        for member in self.roster.members.values():
            self.roster.issue(member, partial(Stop, error=error), 0, self.link.now())
        self._flush(None)

    def await_stop(self, seconds: float) -> list[int]:
        """Returns the ranks that have not left by then."""
        deadline = self.link.now() + seconds
        staying = {
            rank
            for rank, member in self.roster.members.items()
            if any(isinstance(pending.job, Stop) for pending in member.pending.values())
        }
        while staying and (reply := self.link.receive(deadline)):
            if isinstance(self.roster.settle(reply, self.link.now()).job, Stop):
                staying.remove(reply.rank)
        return sorted(staying)

    def _catch_up(self) -> None:
        """Take the answers that came between rounds."""
        while reply := self.link.receive(self.link.now()):
            self.roster.settle(reply, self.link.now())

    def _step(self, master: Master, until: float) -> None:
        if reply := self.link.receive(until):
            master.on_reply(reply, self.link.now())
        else:
            master.on_timer(self.link.now())

    def _flush(self, numbers: Numbers | None) -> None:
        outbox, self.roster.outbox = self.roster.outbox, []
        # Packing takes time, so the order matters: nobody's first batch waits for another's second.
        for rank, run in itertools.groupby(outbox, lambda send: send.rank):
            sends = list(run)
            pieces: dict[int, Callable[[], np.ndarray]] = {
                send.order.ticket: partial(numbers.pack, send.piece)
                for send in sends
                if numbers and send.piece and isinstance(send.order, Job)
            }
            orders = [send.order for send in sends]
            self.link.send(rank, orders, pieces)
            self.roster.on_sent(rank, orders, self.link.now())

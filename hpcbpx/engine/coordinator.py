"""What the master keeps from product to product: the link to its workers, and their scheduler."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from hpcbpx.engine.direct import DirectJobs
from hpcbpx.engine.event_log import new_scheduler
from hpcbpx.engine.link import Link
from hpcbpx.engine.orders import Access
from hpcbpx.engine.round_run import Numbers, RoundRun, event_of
from hpcbpx.engine.tally import Tally
from hpcbpx.engine.terms import TermBooks
from hpcbpx.errors import InputError
from hpcbpx.plan.layout import Layout, Node
from hpcbpx.protocol.letters import Post
from hpcbpx.protocol.messages import (
    ROUND_TICKETS,
    Drill,
    Location,
    Ping,
    Place,
    Reply,
    Stop,
    array_at,
)
from hpcbpx.scheduler import events
from hpcbpx.scheduler.records import Kind
from hpcbpx.scheduler.states import WorkerState

_PLAIN_ACCESS = Access()


class Coordinator:
    """Runs rounds on the workers at the other end of `link`. `threads` are for the master's own work.

    A group's master has a `log_suffix` for the name of its event log.
    """

    def __init__(self, link: Link, layout: Layout, threads: int = 1, log_suffix: str = "") -> None:
        self.link = link
        self.layout = layout
        self.threads = threads
        self.scheduler = new_scheduler(layout.workers, layout.budgets, log_suffix)
        self.post: Post | None = None
        """On rank 0 of an MPI job: how it reaches the masters of groups."""
        self.terms = TermBooks()
        self.jobs = DirectJobs(link)
        self.new_key = itertools.count().__next__
        self._drills: dict[int, float] = {}

    @property
    def free_layout(self) -> Layout:
        """The layout without the room that resident matrices have reserved."""
        sizes = tuple(size - self.reserved(window) for window, size in enumerate(self.layout.budgets))
        return self.layout if sizes == self.layout.budgets else replace(self.layout, budgets=sizes)

    def begin_product(self, nodes: Sequence[Node], speeds: Sequence[tuple[int, float]]) -> None:
        """`speeds` makes these nodes act as stragglers, which the scheduler must find out for itself."""
        if beyond := [node for node, _ in speeds if node >= len(nodes)]:
            raise InputError(f"cannot make node {beyond[0]} straggle: the nodes are 0 to {len(nodes) - 1}")
        wanted = {rank: speed for node, speed in speeds for rank in nodes[node].ranks}
        for rank in sorted(wanted.keys() | self._drills.keys()):
            if wanted.get(rank, 1.0) != self._drills.get(rank, 1.0):
                self.link.send(rank, [Drill(wanted.get(rank, 1.0))], {})
        self._drills = wanted
        self.scheduler.handle(events.ProductBegan(self.link.now()))

    @contextlib.contextmanager
    def attending(self, nodes: Sequence[Node], speeds: Sequence[tuple[int, float]]) -> Iterator[None]:
        """The block in which a resident matrix loads or multiplies, and so the master calls MPI."""
        all_active = all(worker.active for worker in self.scheduler.state.workers.values())
        if speeds or self._drills or not all_active:
            self.begin_product(nodes, speeds)
        self.jobs.come_back()
        try:
            self.catch_up()
            yield
        finally:
            self.jobs.leave()

    def hear(self, until: float) -> Reply | None:
        """Outside a round: take in the next reply, unless the time comes first."""
        if reply := self.link.receive(until):
            if reply.ticket >= ROUND_TICKETS:
                self.jobs.on_reply(reply)
            else:
                self.scheduler.handle(event_of(reply, self.link.now()))
        return reply

    def catch_up(self) -> None:
        """Take in the replies that have come."""
        while self.hear(self.link.now()):
            pass

    def blame(self, ranks: Iterable[int]) -> None:
        """These ranks gave wrong answers to direct jobs."""
        self.scheduler.handle(events.Blamed(self.link.now(), tuple(sorted(ranks))))

    def run(
        self,
        round_: events.Round,
        numbers: Numbers,
        tally: Tally,
        access: Access = _PLAIN_ACCESS,
        on_progress: Callable[[float], None] | None = None,
    ) -> None:
        """`on_progress` gets the share of the round's cells that are verified."""
        self.catch_up()
        in_place, readable = frozenset(access.in_place), frozenset(access.readers)
        round_ = replace(round_, in_place=in_place, readable=readable, master_host=self.layout.master_host)
        RoundRun(self.link, self.scheduler, self.jobs, round_, numbers, tally, access).play(on_progress)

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

    def reserve(self, window: int, key: int, size: int, limit: int) -> int | None:
        """Take room from the far end of a window until the key is released. Returns its offset."""
        match self.scheduler.handle(
            events.RoomWanted(self.link.now(), window, key, size, limit, lasting=True)
        ):
            case [events.Room(offset)]:
                return offset
        return None

    def reserved(self, window: int) -> int:
        """How far the reservations reach from the end of a window."""
        return self.scheduler.state.arenas[window].reserved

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
        while awaited and (reply := self.hear(deadline)):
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

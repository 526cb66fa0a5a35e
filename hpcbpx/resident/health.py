"""Which ranks a product can rely on. It is remembered from product to product, so a loss is paid for once."""

from collections import Counter
from collections.abc import Mapping, Sequence
from enum import IntEnum

from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.plan.layout import Node
from hpcbpx.protocol.messages import Ping, Reply
from hpcbpx.resident import settings
from hpcbpx.scheduler.states import WorkerState


class Standing(IntEnum):
    """A product uses a rank only if those of a better standing are not enough."""

    GOOD = 0
    SLOW = 1
    """It answers, but the others are quicker without it."""
    BEHIND = 2
    """It has not answered an earlier product yet."""
    OUT = 3
    """It is silent, has raised an exception, or is blamed for a wrong answer."""


class Health:
    """The standing of each rank of these nodes."""

    def __init__(self, coordinator: Coordinator, nodes: Sequence[Node]) -> None:
        self.coordinator = coordinator
        self.nodes = nodes
        self.ranks = [rank for node in nodes for rank in node.ranks]
        self.owing: Counter[int] = Counter()
        """The products that each rank has not answered."""
        self.failures: dict[int, str] = {}
        """The traceback of each rank whose last job raised an exception."""
        self.patience = settings.SILENT_SECONDS
        """After how long an unanswered product means silence."""
        self._workers = coordinator.scheduler.state.workers
        self._slow: set[int] = set()
        self._strikes: dict[int, int] = {}
        """How often in a row each rank's time has contradicted whether it is held to be slow."""
        self._pinged: dict[int, float] = {}

    def standings(self) -> tuple[Standing, ...]:
        """In the order of `ranks`."""
        doubtful = self._doubtful()
        return tuple([self.standing(rank) if rank in doubtful else Standing.GOOD for rank in self.ranks])

    def _doubtful(self) -> set[int]:
        """All other ranks are up and good. Most products have few, and need not look further."""
        inactive = [rank for rank, worker in self._workers.items() if worker.state is not WorkerState.ACTIVE]
        return {*self.coordinator.jobs.awaited, *self.failures, *self._slow, *inactive}

    def standing(self, rank: int) -> Standing:
        if not self.is_up(rank, self.patience):
            return Standing.OUT
        return Standing.BEHIND if self.owing[rank] else Standing.SLOW if rank in self._slow else Standing.GOOD

    def is_trusted(self, rank: int) -> bool:
        return self._workers[rank].active

    def is_slow(self, rank: int) -> bool:
        return rank in self._slow

    def is_up(self, rank: int, patience: float) -> bool:
        silence = self.coordinator.jobs.silence(rank)
        return silence <= patience and self._workers[rank].active and rank not in self.failures

    def nodes_up(self, patience: float) -> frozenset[int]:
        down = {rank for rank in self._doubtful() if not self.is_up(rank, patience)}
        return frozenset([index for index, node in enumerate(self.nodes) if not down.issuperset(node.ranks)])

    def ping(self, rank: int) -> None:
        """Ask for a sign of life, since only a rank that owes a reply can count as silent."""
        jobs, now = self.coordinator.jobs, self.coordinator.link.now()
        if not jobs.silence(rank) and now >= self._pinged.get(rank, 0.0) + settings.PING_SECONDS:
            self._pinged[rank] = now
            jobs.send(rank, Ping(jobs.new_ticket(), 0))

    def note_failure(self, reply: Reply) -> None:
        self.failures[reply.rank] = reply.failure or self.failures.get(reply.rank, "it skipped a job")

    def note_times(self, seconds: Mapping[int, float], tolerate: int) -> None:
        """The ranks that a product used took these times for equal work."""
        if max(seconds.values(), default=0) <= settings.SLOW_SECONDS and not (self._slow or self._strikes):
            return
        order = sorted(seconds, key=seconds.__getitem__, reverse=True)
        slow = 0
        for count in range(1, min(tolerate, len(order) - 1) + 1):
            without = seconds[order[count]] * len(order) / (len(order) - count)
            if seconds[order[count - 1]] > settings.SLOW_FACTOR * without + settings.SLOW_SECONDS:
                slow = count
        for index, rank in enumerate(order):
            if index < slow or rank in self._slow or rank in self._strikes:
                self._note(rank, index < slow)

    def note_unused_time(self, rank: int, seconds: float, of_slowest_used: float) -> None:
        """A rank that a product did without took this time for equal work."""
        self._note(rank, seconds > settings.SLOW_FACTOR * of_slowest_used + settings.SLOW_SECONDS)

    def _note(self, rank: int, was_slow: bool) -> None:
        strikes = self._strikes.pop(rank, 0) + 1
        if was_slow != (rank in self._slow):
            if strikes == settings.STRIKES:
                self._slow ^= {rank}
            else:
                self._strikes[rank] = strikes

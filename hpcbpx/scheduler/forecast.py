"""When cells will be complete if nobody helps, and which the code alone cannot finish. It only reads."""

import itertools
import math

from hpcbpx.plan.work import Handover
from hpcbpx.scheduler import delivery, settings, timing
from hpcbpx.scheduler.ledger import Progress
from hpcbpx.scheduler.records import Worker
from hpcbpx.scheduler.state import State
from hpcbpx.scheduler.states import COUNTED_ON


class Forecast:
    """Estimates for one moment. It remembers some of them, so each event gets a new one."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._finish_times: dict[int, float] = {}

    def lagging_nodes(self) -> set[int]:
        """The nodes whose symbols are not worth waiting for."""
        state = self._state
        # While a worker is overdue, parity gets time to make up for it. Otherwise data may move sooner.
        all_answer = all(
            worker.seconds and timing.lateness(state, worker) <= timing.expected_seconds(state, worker)
            for worker in state.workers.values()
        )
        patience = settings.SHORT_BACKLOG_SECONDS if all_answer else settings.SILENT_SECONDS
        lagging = {node for node in range(len(state.nodes)) if self._lags(node, patience)}
        # Where nodes read for themselves, an idle one makes up for a slow one sooner than a backlog of parity
        # would. The loss of nodes that are only silent is always decoded.
        if state.round.readable and any(map(self._is_slow, lagging)):
            lagging.update(filter(self._is_behind_with_parity, range(len(state.nodes))))
        return lagging

    def undecodable(self, progress: Progress) -> int:
        """The open unknowns that stay so even if every node that keeps up computes all of its symbols."""
        shares = (share for share in progress.cell.stripe.shares if share.node not in self._state.lagging)
        lacking = progress.undetermined_with((share, share.mask) for share in shares)
        return lacking and (lacking & progress.open or progress.open)

    def delay(self, progress: Progress) -> float:
        """The time until the cell is determined by its own data and by the batches that are late."""
        late = [(batch, segment) for batch, segment in progress.promises if batch.state not in COUNTED_ON]
        coming = [(segment.share, segment.mask) for _, segment in late]
        times = [timing.time_to_answer(self._state, batch) for batch, _ in late]
        unassigned = progress.open
        for share, mask in coming:
            unassigned &= ~0 if share.coded else ~mask
        for share in progress.cell.stripe.data_shares:
            if unassigned & share.mask:
                coming.append((share, share.mask))
                times.append(self._finish_time(share.node or 0))
        return math.inf if progress.undetermined_with(coming) else max(times, default=0.0)

    def _active(self, node: int) -> list[Worker]:
        return [worker for worker in self._state.nodes[node] if worker.active]

    def _finish_time(self, node: int) -> float:
        if node not in self._finish_times:
            waits = [timing.time_until_free(self._state, worker) for worker in self._active(node)]
            self._finish_times[node] = min(waits, default=math.inf) + self._backlog_time(node)
        return self._finish_times[node]

    def _backlog_time(self, node: int) -> float:
        state = self._state
        rate = sum(timing.rate(state, worker) for worker in self._active(node))
        seconds = state.ledger.backlog[node] / rate if rate else math.inf
        if timing.has_slow_link(state, node):
            return max(
                seconds, delivery.bytes_for_own_data(state, node) / state.network.links[node].inbound.rate
            )
        return seconds

    def _lags(self, node: int, patience: float) -> bool:
        workers = self._active(node)
        if self._state.plan.handover is Handover.NEVER or not workers:
            return not workers
        return self._backlog_time(node) > patience or all(
            timing.is_far_behind(self._state, worker) for worker in workers
        )

    def _is_slow(self, node: int) -> bool:
        slow = settings.SLOW_WORKER * self._state.typical_rate
        return any(timing.rate(self._state, worker) < slow for worker in self._active(node))

    def _is_behind_with_parity(self, node: int) -> bool:
        state, ledger = self._state, self._state.ledger
        most = settings.PARITY_BACKLOG_SECONDS * sum(timing.rate(state, each) for each in self._active(node))
        useful = itertools.chain.from_iterable(map(ledger.useful_in, ledger.parity_queues[node].values()))
        works = (mask.bit_count() * progress.work_per_unknown for progress, _, mask in useful)
        return any(work > most for work in itertools.accumulate(works))

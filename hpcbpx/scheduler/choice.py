"""Choose a worker's next batch: its own data, then parity, and only then another node's data."""

import itertools
from collections.abc import Iterator

from hpcbpx.plan.work import Handover, Role, Segment, Share, pieces_of
from hpcbpx.scheduler import delivery, settings, timing
from hpcbpx.scheduler.forecast import Forecast
from hpcbpx.scheduler.ledger import Progress, ShareQueue
from hpcbpx.scheduler.records import Worker
from hpcbpx.scheduler.state import State

Candidates = Iterator[tuple[Progress, Share, int]]
"""Shares, best first, each with a mask of the symbols that would help its cell."""


class Choice:
    """One search for a batch. It only reads the state."""

    def __init__(self, state: State, forecast: Forecast, worker: Worker) -> None:
        self._state = state
        self._forecast = forecast
        self._worker = worker

    def segments(self, search_other_nodes: bool) -> Iterator[Segment]:
        """The batch, which is empty if nothing is worth this worker's time.

        The caller must promise each segment before it takes the next, since that changes what would help.
        """
        for candidates in self._sources(search_other_nodes):
            batch = self._gather(candidates)
            if first := next(batch, None):
                yield first
                yield from batch
                return

    def _sources(self, search_other_nodes: bool) -> Iterator[Candidates]:
        ledger, node = self._state.ledger, self._worker.node
        yield ledger.useful_in(ledger.data_queues[node])
        queues = [queue for queue in ledger.parity_queues[node].values() if queue.cursor < len(queue.entries)]
        # The stripe that lacks most comes first, which spreads a loss evenly over the nodes that cover it.
        yield from map(ledger.useful_in, sorted(queues, key=self._gain, reverse=True))
        if search_other_nodes:
            yield self._of_other_nodes()

    def _gain(self, queue: ShareQueue) -> float:
        progress, share = queue.entries[queue.cursor]
        lacking = self._state.ledger.stripe_deficit[progress.stripe]
        return lacking - self._work_to_get(Segment(progress.cell, share, 0, 1)) if lacking >= 1 else 0.0

    def _of_other_nodes(self) -> Candidates:
        state, forecast = self._state, self._forecast
        eager = state.plan.handover is Handover.EAGER
        cells = (
            reversed(state.ledger.open_cells) if eager else (cell for cell in state.undecodable if cell.open)
        )
        ranked = []
        for progress in itertools.islice(cells, settings.SEARCHED_CELLS):
            lacking = progress.open if eager else forecast.undecodable(progress)
            if share := next(
                (each for each in progress.cell.stripe.spare_shares if lacking & each.mask), None
            ):
                fetching = self._work_to_get(Segment(progress.cell, share, 0, 1))
                delay = min(forecast.delay(progress), settings.LONGEST_DELAY)
                gain = delay - fetching / timing.rate(state, self._worker)
                ranked.append((gain, progress, share, lacking & share.mask))
        ranked.sort(key=lambda candidate: -candidate[0])
        return ((progress, share, mask) for _, progress, share, mask in ranked)

    def _gather(self, candidates: Candidates) -> Iterator[Segment]:
        state, last, work, size = self._state, None, 0, 0
        most_work, most_bytes = self._batch_work(), state.round.answer_bytes
        for progress, share, useful in candidates:
            promised = 0
            for batch, other in progress.promises:
                if other.share.coded == share.coded:
                    promised |= other.mask
                    useful &= ~other.mask if batch.worker is self._worker else ~0
            if not useful:
                continue
            own = useful & ~promised if share.role is Role.DATA else 0
            whole = _first_run(progress, share, own or useful)
            segment = self._cut(whole, most_work - work, most_bytes - size)
            answer = state.plan.answer_size(segment)
            if last and (work + segment.work > settings.OVERSIZE * most_work or size + answer > most_bytes):
                return
            if last and work >= self._small_batch() and not segment.continues(last):
                return
            if not own and not self._is_worthwhile(progress, segment, work):
                continue
            yield segment
            last, work, size = segment, work + segment.work, size + answer
            if segment is not whole or work >= most_work:
                return

    def _cut(self, run: Segment, work: float, size: int) -> Segment:
        """As much of the run as fits, and at least one symbol."""
        fits = min(
            settings.OVERSIZE * work / max(run.work, 1), size / max(self._state.plan.answer_size(run), 1)
        )
        if fits >= 1:
            return run
        count = max(1, int((run.stop - run.start) * fits * settings.CUT_MARGIN))
        start = run.start if run.share.role is Role.DATA else run.stop - count
        return Segment(run.cell, run.share, start, start + count)

    def _small_batch(self) -> float:
        state, (least, most) = self._state, settings.SMALL_BATCH_RANGE
        return min(
            max(state.whole_work / len(state.workers) / settings.SMALL_BATCHES_PER_WORKER, least), most
        )

    def _batch_work(self) -> float:
        state, node, (slowest, fastest) = self._state, self._worker.node, settings.SPEED_RANGE
        rate = timing.rate(state, self._worker)
        if len(state.workers) == 1:
            return max(settings.LONE_WORKER_BATCH, rate * settings.LARGE_BATCH_SECONDS)
        speed = min(rate / state.typical_rate, fastest)
        rest = speed * state.ledger.deficit / len(state.workers)
        if state.plan.handover is Handover.NEVER:  # only its own node can help it
            rest = state.ledger.backlog[node] / len(state.nodes[node])
        smallest = self._small_batch() * max(min(speed, 1), slowest)
        largest = max(settings.LARGE_BATCH * min(speed, 1), rate * settings.LARGE_BATCH_SECONDS)
        return min(max(settings.SHARE_OF_REST * rest, smallest), largest)

    def _is_worthwhile(self, progress: Progress, segment: Segment, queued: float) -> bool:
        """Whether this worker would complete the cell sooner, counting what it must fetch and encode."""
        state, worker = self._state, self._worker
        work = queued + segment.work + settings.WORK_PER_JOB + self._work_to_get(segment)
        seconds = timing.time_left(state, worker) + work / timing.rate(state, worker)
        return self._forecast.delay(progress) > seconds

    def _work_to_get(self, segment: Segment) -> float:
        return delivery.work_to_get(self._state, self._worker, pieces_of([segment]))


def _first_run(progress: Progress, share: Share, symbols: int) -> Segment:
    """Consecutive symbols of the mask: a node's own data from the front, and all else from the back."""
    symbols >>= share.first
    if share.role is Role.DATA:
        start = (symbols & -symbols).bit_length() - 1
        run = symbols >> start
        return Segment(progress.cell, share, start, start + (~run & (run + 1)).bit_length() - 1)
    stop = symbols.bit_length()
    return Segment(progress.cell, share, (~symbols & ((1 << stop) - 1)).bit_length(), stop)

"""How fast a worker is, and how late. These functions only read the state."""

import math

from hpcbpx.scheduler import settings
from hpcbpx.scheduler.records import Batch, Job, Kind, Transfer, Worker
from hpcbpx.scheduler.state import State


def rate(state: State, worker: Worker) -> float:
    return worker.work / worker.seconds if worker.seconds else state.typical_rate


def queued_work(worker: Worker) -> float:
    return sum(job.work for job in worker.queue)


def expected_seconds(state: State, worker: Worker) -> float:
    """The time from `worker.since` to the answer to its next batch, or else to its last job."""
    work = worker.absorbed
    for job in worker.queue:
        work += job.work
        if job.batch:
            break
    return work / rate(state, worker)


def lateness(state: State, worker: Worker) -> float:
    """How long its next batch, or else its last job, is overdue; negative while it is not."""
    return state.now - worker.since - expected_seconds(state, worker) if worker.queue else 0.0


def time_left(state: State, worker: Worker, until: Job | None = None) -> float:
    """The time until it answers that job, or all. The later it is, the longer it is expected to take."""
    later, past_first = 0.0, False
    for job in worker.queue:
        later += job.work * past_first
        past_first = past_first or job.batch is not None
        if job is until:
            break
    late = lateness(state, worker)
    return max(-late, settings.PESSIMISM * late) + later / rate(state, worker)


def time_to_answer(state: State, batch: Batch) -> float:
    worker = batch.worker
    if job := worker.batches.get(batch):
        return time_left(state, worker, job)
    start = max(time_left(state, worker), _time_to_arrive(state, worker))
    return start + sum(segment.work for segment in batch.segments) / rate(state, worker)


def time_until_free(state: State, worker: Worker) -> float:
    batch = state.waiting.get(worker)
    return time_to_answer(state, batch) if batch else time_left(state, worker)


def _time_to_arrive(state: State, worker: Worker) -> float:
    """For the slices that its waiting batch lacks."""
    network, regions = state.network, state.waiting[worker].regions
    copies = (copy for copy in network.wanted[worker.node] if copy.piece in regions)
    size = sum(copy.size * (1 - copy.arrived.bit_count() / copy.slices) for copy in copies)
    return size / (network.links[worker.node].inbound.rate or network.usual_rate)


def has_slow_link(state: State, node: int) -> bool:
    return state.round.streamed and state.network.is_slow(state.network.links[node].inbound)


def is_late(state: State, job: Job) -> bool:
    """Whether to stop counting on a batch: it is overdue, or a typical worker would finish it sooner."""
    worker, margin = job.worker, settings.LATE_SECONDS
    if lateness(state, worker) > settings.LATE_SHARE * expected_seconds(state, worker) + margin:
        return True
    typical = (worker.absorbed + queued_work(worker)) / state.typical_rate
    return time_left(state, worker, job) > settings.SLOWER_THAN_TYPICAL * typical + margin


def is_stalled(state: State, worker: Worker) -> bool:
    """Whether to stop counting on the batch whose pieces it is waiting for."""
    return lateness(state, worker) > settings.TRANSFER_SECONDS or has_slow_link(state, worker.node)


def has_slowed(state: State, worker: Worker) -> bool:
    """Whether it is at less than half the speed for which its batches were cut."""
    return lateness(state, worker) > expected_seconds(state, worker) + settings.JITTER_SECONDS


def may_take_batch(state: State, worker: Worker) -> bool:
    """Not while it owes a batch of an earlier round, or has slowed on one. That bounds what can pile up."""
    if any(job.round != state.round_number for job in worker.batches.values()):
        return False
    return not (worker.batches and has_slowed(state, worker))


def is_far_behind(state: State, worker: Worker) -> bool:
    limit = settings.SILENT_SECONDS + settings.FAR_BEHIND * queued_work(worker) / state.typical_rate
    return max(lateness(state, worker), expected_seconds(state, worker)) > limit


def is_silent(state: State, worker: Worker) -> bool:
    return lateness(state, worker) > settings.SILENT_SECONDS + queued_work(worker) / rate(state, worker)


def is_slice_overdue(state: State, transfer: Transfer) -> bool:
    """Whether it is time to get the slice another way."""
    if not transfer.receiver.active or (transfer.sender and not transfer.sender.active):
        return True
    expected = state.network.expected_seconds(transfer)
    return state.attended - transfer.began > settings.TRANSFER_SECONDS + settings.SLICE_PATIENCE * expected


def is_stuck(state: State, writer: Job) -> bool:
    """Whether another rank of the node would get the piece sooner than this job does."""
    if writer.kind is not Kind.LOAD or not writer.worker.active:
        return not writer.worker.active or state.now - writer.sent > _patience(state, writer.work)
    # A second load would queue on the master's link too, so the first is not blamed while that is moving.
    link, start = state.link, writer.sent
    if link.last_sent <= writer.sent + settings.TRANSFER_SECONDS:
        start = max(start, link.last_arrival)
    return state.now - start > _patience(state, max(writer.work, link.backlog))


def _patience(state: State, work: float) -> float:
    on_link = work * state.link.seconds / state.link.work if state.link.work else 0.0
    return settings.TRANSFER_SECONDS + max(
        settings.COPY_PATIENCE * work / state.typical_rate, settings.LINK_PATIENCE * on_link
    )


def review_due(state: State) -> float:
    cost = settings.REVIEW_SECONDS_PER_WORKER * max(len(state.workers) - settings.FREE_WORKERS, 0)
    cost += settings.REVIEW_SECONDS_PER_CELL * len(state.ledger.open_cells)
    shortest, longest = settings.REVIEW_SECONDS_RANGE
    by_age = min(settings.REVIEW_SHARE * (state.reviewed - state.began), longest)
    return state.reviewed + max(shortest, cost, by_age)


def deadline(state: State) -> float:
    return state.heard + (state.round.timeout or math.inf)

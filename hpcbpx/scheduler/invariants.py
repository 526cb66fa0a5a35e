"""What must hold after every event. Tests check it; a real run does not pay for it."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator

from hpcbpx.plan.work import with_symbols
from hpcbpx.scheduler import settings
from hpcbpx.scheduler.records import Batch
from hpcbpx.scheduler.state import State
from hpcbpx.scheduler.states import COUNTED_ON, BatchState, PieceState


def violations(state: State) -> Iterator[str]:
    waiting = list(state.waiting.values()) if state.running else []
    sent = [batch for worker in state.workers.values() for batch in worker.batches]
    live = [batch for batch in (*waiting, *sent) if batch.state is not BatchState.ABANDONED]
    yield from _of_memory(state, live)
    if state.running and not state.round.preload:
        yield from _of_workers(state, live)
        yield from _of_symbols(state, live)
    elif live:
        yield "a batch outlives its round"


def _of_memory(state: State, batches: list[Batch]) -> Iterator[str]:
    jobs = [job for worker in state.workers.values() for job in worker.jobs.values()]
    needed = [region for batch in batches for region in batch.regions.values()]
    pins = Counter([*needed, *state.lent.values(), *(region for job in jobs for region in job.reads)])
    writers = Counter(job.writes for job in jobs if job.writes)
    occupied = {region for arena in state.arenas for region in arena.occupied}
    if any(region.state is PieceState.DROPPED for region in needed) or not occupied >= writers.keys():
        yield "a region is both free and in use"
    for arena in state.arenas:
        for region, following in itertools.pairwise(arena.occupied):
            if region.offset + region.size > following.offset:
                yield f"the regions at {region.offset} and {following.offset} overlap"
        if arena.peak > arena.capacity:
            yield "a window holds more than its budget"
        for region in arena.occupied:
            if (region.pins, len(region.writers)) != (pins[region], writers[region]):
                yield f"the region at {region.offset} miscounts its users"
            if region.state is (PieceState.EMPTY if region.writers else PieceState.FILLING):
                yield f"the region at {region.offset} is {region.state.name}, against its writers"
            if (arena.held.get(region.name) is region) == (region.state is PieceState.DROPPED):
                yield f"the region at {region.offset} is {region.state.name}, and listed otherwise"


def _of_workers(state: State, batches: list[Batch]) -> Iterator[str]:
    for batch in batches:
        answer = sum(map(state.plan.answer_size, batch.segments))
        if answer > state.round.answer_bytes and sum(part.stop - part.start for part in batch.segments) > 1:
            yield f"rank {batch.worker.rank} has a batch whose answer is over the budget"
        if not batch.worker.active:
            yield f"rank {batch.worker.rank} is {batch.worker.state.name}, and has a batch"
    for worker in state.workers.values():
        if len(worker.batches) + (worker in state.waiting) > settings.QUEUE_DEPTH:
            yield f"rank {worker.rank} has too many batches"
        remembered = worker.batches or worker in state.waiting or worker in state.idle
        if worker.active and state.ledger.unverified and not remembered:
            yield f"rank {worker.rank} has no work, and would never be given any"


def _of_symbols(state: State, batches: list[Batch]) -> Iterator[str]:
    """Every needed symbol has an owner, or is queued."""
    ledger = state.ledger
    promises = [(batch, segment) for batch in batches for segment in batch.segments]
    if len(promises) != sum(len(progress.promises) for progress in ledger.cells.values()):
        yield "the ledger has promises that no batch makes, or lacks some"
    for number, progress in ledger.cells.items():
        owned = [
            (segment.share, segment.mask)
            for batch, segment in promises
            if segment.cell.number == number and batch.state in COUNTED_ON
        ]
        known, coded = with_symbols(progress.known, progress.coded, owned)
        lacking = progress.system.undetermined(known, 0 if progress.plain_only else coded)
        if progress.open != (0 if progress.solvable else lacking):
            yield f"cell {number} is wrong about what it lacks"
        if bool(progress.open) != (progress in ledger.open_cells):
            yield f"cell {number} is wrongly listed as open, or as not open"
        for queue, position in progress.positions:
            if position < queue.cursor and progress.useful(queue.entries[position][1]):
                yield f"cell {number} needs a share that its node's queue has passed"
    deficit = sum(progress.deficit for progress in ledger.cells.values())
    if not math.isclose(ledger.deficit, deficit, abs_tol=1e-9 * state.whole_work):
        yield "the work that is left is miscounted"

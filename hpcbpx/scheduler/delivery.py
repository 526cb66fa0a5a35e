"""Which pieces a node needs, and by which way each should come. These functions only read the state."""

from collections.abc import Iterable, Iterator
from enum import Enum

from hpcbpx.plan.pieces import A, Block, CodedBlock, Piece
from hpcbpx.plan.work import Role, Segment, pieces_of
from hpcbpx.scheduler import settings, timing
from hpcbpx.scheduler.records import Batch, Region, Worker
from hpcbpx.scheduler.state import State


class Way(Enum):
    """What to do about a piece that a worker needs."""

    USE = "it is there, or will be when the worker comes to its next job"
    WAIT = "it comes in slices, or another rank of the node is getting it"
    ENCODE = "the worker computes it from its sources"
    READ = "the worker reads it from the file"
    LOAD = "the master sends it whole"


def way_of(state: State, batch: Batch, piece: Piece) -> Way:
    region = batch.regions[piece]
    if region.ready or any(job.worker is batch.worker and not job.moves_slice for job in region.writers):
        return Way.USE
    way = _origin(state, piece, _encodes(state, batch, piece))
    return way if all(timing.is_stuck(state, job) for job in region.writers) else Way.WAIT


def _origin(state: State, piece: Piece, is_encoded: bool) -> Way:
    """The way of a piece that nobody is getting yet. WAIT then means that it comes in slices."""
    if is_encoded:
        return Way.ENCODE
    if _is_readable(state, piece):
        return Way.READ
    return Way.WAIT if state.round.streamed else Way.LOAD


def streamed(state: State, batch: Batch) -> list[Piece]:
    """The batch's pieces that come in slices."""
    return [each for each in batch.regions if _origin(state, each, _encodes(state, batch, each)) is Way.WAIT]


def upcoming(state: State, node: int) -> Iterator[tuple[int, Piece]]:
    """The pieces that come in slices for the node's next data, as pairs of cell number and piece."""
    workers = [worker for worker in state.nodes[node] if worker.active]
    reads_all = {
        A,
        state.plan.problem.b_operand,
    } <= state.round.readable and state.round.encode_on != "master"
    if reads_all or not workers or state.network.is_slow(state.network.links[node].inbound):
        return
    speed = sum(min(timing.rate(state, worker) / state.typical_rate, 1) for worker in workers)
    ahead, seen = settings.PREFETCH * speed * state.whole_work / len(state.workers), set[Piece]()
    for progress, share, _ in state.ledger.useful_in(state.ledger.data_queues[node]):
        segment = Segment(progress.cell, share, 0, share.count)
        new = [piece for piece in pieces_of([segment]) if piece not in seen]
        seen.update(new)
        for piece in needing_room(state, workers[0], new):
            is_encoded = isinstance(piece, CodedBlock) and is_encoded_on_node(state, workers[0], piece)
            if _origin(state, piece, is_encoded) is Way.WAIT:
                yield progress.cell.number, piece
        if (ahead := ahead - segment.work) <= 0:
            return


def is_own_data(segment: Segment) -> bool:
    return segment.share.role is Role.DATA


def is_encoded_on_node(state: State, worker: Worker, coded: CodedBlock) -> bool:
    """By default it is, unless fetching the sources would take longer than the master's summing them."""
    if state.round.encode_on != "auto":
        return state.round.encode_on == "nodes"
    if state.network.comes_in_slices(worker.node, coded):
        return False
    absent = [
        source
        for source in coded.sources
        if not (state.region_of(worker, source) or _is_readable(state, source) or _is_in_place(state, source))
    ]
    more_bytes = sum(map(state.plan.size_of, absent)) - state.plan.size_of(coded)
    summing = sum(map(state.plan.size_of, coded.sources)) / settings.MASTER_SUMMING_RATE
    return not state.measured or more_bytes * _seconds_per_byte(state, worker) <= summing


def needing_room(state: State, worker: Worker, pieces: Iterable[Piece]) -> list[Piece]:
    """These pieces and the sources of those to be encoded, except what the node reads in place."""
    needed: dict[Piece, None] = {}
    for piece in pieces:
        if isinstance(piece, CodedBlock) and is_encoded_on_node(state, worker, piece):
            region = state.region_of(worker, piece)
            needed.update(dict.fromkeys(() if region and region.ready else piece.sources))
        needed[piece] = None
    return [piece for piece in needed if not _is_in_place(state, piece)]


def work_to_get(state: State, worker: Worker, pieces: Iterable[Piece]) -> float:
    """The work that the worker could do in the time that these pieces take to come."""
    absent = (piece for piece in needing_room(state, worker, pieces) if not state.region_of(worker, piece))
    size = sum(map(state.plan.size_of, absent))
    return size * _seconds_per_byte(state, worker) * timing.rate(state, worker)


def _seconds_per_byte(state: State, worker: Worker) -> float:
    """Taking a piece in is bound by the worker's core or by its link."""
    link_rate = state.network.links[worker.node].inbound.rate
    return max(settings.WORK_PER_BYTE / timing.rate(state, worker), 1 / link_rate if link_rate else 0.0)


def blocked_regions(state: State, worker: Worker) -> set[Region]:
    """Those of its window that silent ranks keep in use, with their batches or with slices that hang."""
    arena, regions = state.arena_of(worker), set[Region]()
    for other in (each for each in state.workers.values() if state.arena_of(each) is arena):
        if timing.is_silent(state, other):
            regions.update(region for batch in state.batches_of(other) for region in batch.regions.values())
        for job in other.jobs.values():
            if job.moves_slice and state.now - job.sent > settings.SILENT_SECONDS:
                regions.update([job.writes] if job.writes else job.reads)
    return regions


def bytes_for_own_data(state: State, node: int) -> int:
    """What the node must still receive to compute all of its open data."""
    regions = ((piece, state.region_of(state.nodes[node][0], piece)) for piece in _open_pieces(state, node))
    return sum(state.plan.size_of(piece) for piece, region in regions if not (region and region.ready))


def _open_pieces(state: State, node: int) -> list[Piece]:
    useful = state.ledger.useful_in(state.ledger.data_queues[node])
    return pieces_of(Segment(progress.cell, share, 0, 1) for progress, share, _ in useful)


def _encodes(state: State, batch: Batch, piece: Piece) -> bool:
    """A batch pins the sources of a coded block only if its node is to encode that."""
    if not isinstance(piece, CodedBlock) or state.round.encode_on == "master":
        return False
    if state.network.comes_in_slices(batch.worker.node, piece):  # a slice would land in half-made sums
        return False
    return all(source in batch.regions or _is_in_place(state, source) for source in piece.sources)


def _is_readable(state: State, piece: Piece) -> bool:
    return isinstance(piece, Block) and piece.operand in state.round.readable


def _is_in_place(state: State, piece: Piece) -> bool:
    return piece.operand in state.round.in_place and isinstance(piece, Block) and len(piece.columns) == 1


def spent(state: State, worker: Worker) -> Iterator[Piece]:
    """The pieces that its node is done with. Those that it will surely not need again come first."""
    for block in state.encoded[worker.node]:
        if (region := state.region_of(worker, block)) and region.ready:
            yield from block.sources
    yield from not_kept(state, state.ledger.finished_panels)
    # Within a host, fetching a piece again costs less than the fresh pages for keeping it.
    if state.round.is_on_one_host and not state.plan.summed:
        entries, ahead = state.ledger.data_queues[worker.node].entries, set(_open_pieces(state, worker.node))
        own = pieces_of(Segment(progress.cell, share, 0, 1) for progress, share in entries)
        yield from not_kept(state, (each for each in own if isinstance(each, Block) and each not in ahead))


def not_kept(state: State, pieces: Iterable[Piece]) -> list[Piece]:
    return [piece for piece in pieces if state.round.keys[piece.operand] not in state.round.kept]


def pieces_of_a(state: State) -> list[list[Piece]]:
    """For each node, the pieces of A that it multiplies: its data first, then its parity."""
    stripes = {progress.stripe: progress.cell.stripe for progress in state.ledger.cells.values()}.values()
    pieces: list[dict[Piece, None]] = [{} for _ in state.nodes]
    for role in (Role.DATA, Role.PARITY):
        for share in (share for stripe in stripes for share in stripe.shares if share.role is role):
            pieces[share.node or 0].update({piece: None for piece, _ in share.terms if piece.operand == A})
    return [list(own) for own in pieces]

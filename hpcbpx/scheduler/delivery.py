"""Which pieces a node needs, and by which way each should come. These functions only read the state."""

from collections.abc import Iterable
from enum import Enum

from hpcbpx.plan.pieces import A, Block, CodedBlock, Piece
from hpcbpx.plan.work import Role
from hpcbpx.scheduler import settings, timing
from hpcbpx.scheduler.records import Kind, Region, Worker
from hpcbpx.scheduler.state import State


class Way(Enum):
    """What to do about a piece that a worker needs."""

    USE = "it is there, or will be when the worker comes to its next job"
    WAIT = "another rank of the node is getting it, or a neighbour will soon have it"
    ENCODE = "the worker computes it from its sources"
    READ = "the worker reads it from the file"
    LOAD = "the master sends it"


Holder = tuple[Worker, Region]
"""A worker of another node that relays the piece, and where it has it."""


def way_of(state: State, worker: Worker, piece: Piece, region: Region) -> Way | Holder:
    if region.ready or any(job.worker is worker and not job.relayed for job in region.writers):
        return Way.USE
    if not all(timing.is_stuck(state, job) for job in region.writers):
        return Way.WAIT
    if isinstance(piece, CodedBlock) and not state.round.encode_on_master:
        return Way.ENCODE
    if isinstance(piece, Block) and piece.operand in state.round.readable:
        return Way.READ
    open_relays = sum(job.kind is Kind.RELAY_IN for job in worker.jobs.values())
    if not state.round.relay or open_relays >= settings.MOST_OPEN_RELAYS:
        return Way.LOAD
    for holder, copy in state.holders[piece]:
        if copy.ready and holder.node != worker.node and _can_relay(state, holder):
            return holder, copy
    seeds = sum(not timing.is_overdue(state, job) for job in state.seeds[piece])
    return Way.WAIT if seeds >= settings.SEEDS else Way.LOAD


def _can_relay(state: State, holder: Worker) -> bool:
    if not holder.active or holder.rank in state.wrong_answers:
        return False
    return not any(
        job.kind is Kind.RELAY_OUT and timing.is_overdue(state, job) for job in holder.jobs.values()
    )


def needing_room(state: State, worker: Worker, pieces: Iterable[Piece]) -> list[Piece]:
    """These pieces and the sources of those to be encoded, except what the node reads in place."""
    needed: dict[Piece, None] = {}
    for piece in pieces:
        if isinstance(piece, CodedBlock) and not state.round.encode_on_master:
            region = state.region_of(worker, piece)
            needed.update(dict.fromkeys(() if region and region.ready else piece.sources))
        needed[piece] = None
    in_place = state.round.in_place
    return [
        piece
        for piece in needed
        if not (piece.operand in in_place and isinstance(piece, Block) and len(piece.columns) == 1)
    ]


def work_to_get(state: State, worker: Worker, pieces: Iterable[Piece]) -> float:
    absent = (piece for piece in needing_room(state, worker, pieces) if not state.region_of(worker, piece))
    return settings.WORK_PER_BYTE * sum(map(state.plan.size_of, absent))


def spent(state: State, worker: Worker) -> list[Piece]:
    """The pieces that the node is done with: finished panels of B, and the sources of what it has encoded."""
    pieces = not_kept(state, state.ledger.finished_panels)
    for block in state.encoded[worker.node]:
        if (region := state.region_of(worker, block)) and region.ready:
            pieces += block.sources
    return pieces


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

"""Get pieces to the nodes that need them: from the master, from a neighbour, or by encoding."""

from collections import Counter, defaultdict, deque
from collections.abc import Hashable, Iterable, Sequence
from functools import partial

from hpcbpx.plan.pieces import Block, Mix, Piece, View
from hpcbpx.plan.work import Cell
from hpcbpx.protocol.messages import Encode, Forward, Load, Location, Place, Read, part_of
from hpcbpx.scheduler.arena import Arena, Region
from hpcbpx.scheduler.roster import WORK_PER_BYTE, Member, Pending, Roster
from hpcbpx.scheduler.round import Round, Tally

_SEEDS = 2
"""Copies of one piece that the master sends at a time when nodes relay."""

Claim = dict[Piece, Region]
"""The regions that one batch has pinned."""


class Supply:
    def __init__(self, round_: Round, roster: Roster, arenas: Sequence[Arena], tally: Tally) -> None:
        self._round = round_
        self._roster = roster
        self._arenas = arenas
        self._tally = tally
        self._arithmetic = round_.plan.problem.arithmetic
        self._sources: dict[Piece, deque[tuple[Member, Region]]] = defaultdict(deque)
        self._seeding: dict[Piece, list[Pending]] = defaultdict(list)
        self._relayed: dict[Pending, tuple[Piece, Region]] = {}
        self._unverified = Counter(view.piece for cell in round_.plan.cells for view in cell.rights)
        self._finished_panels: list[Piece] = []
        self._encoded: dict[int, list[Mix]] = defaultdict(list)

    def size(self, piece: Piece) -> int:
        return piece.shape[0] * piece.shape[1] * self._arithmetic.operand_type.itemsize

    def work_to_get(self, member: Member, pieces: Iterable[Piece]) -> float:
        absent = (piece for piece in self._with_sources(member, pieces) if not self._find(member, piece))
        return WORK_PER_BYTE * sum(map(self.size, absent))

    def claim(self, member: Member, pieces: Iterable[Piece]) -> Claim | None:
        """Pin room for all that a batch needs, or for nothing."""
        arena = self._arena(member)
        claim: Claim = {}
        needed = self._with_sources(member, pieces)
        # What is there already comes first, lest it be evicted to make room for the rest.
        for piece in sorted(needed, key=lambda piece: not self._find(member, piece)):
            region = arena.pin(self._key(member, piece), self._round.tokens[piece.operand], self.size(piece))
            if region is None:
                self.release(claim)
                return None
            claim[piece] = region
        return claim

    def evict(self, member: Member, pieces: Iterable[Piece]) -> None:
        """Give up pieces that the node holds and nobody uses, since they may lie in each other's way."""
        self._give_up(member, self._with_sources(member, pieces))

    def on_verified(self, cell: Cell) -> None:
        for view in cell.rights:
            self._unverified[view.piece] -= 1
            if (
                not self._unverified[view.piece]
                and self._round.tokens[view.piece.operand] not in self._round.kept
            ):
                self._finished_panels.append(view.piece)

    def clear_out(self, member: Member) -> None:
        """Give up what the node is done with, so that the pieces of a bad day land in warm memory."""
        spent = list(self._finished_panels)
        for mix in self._encoded[member.node]:
            if (region := self._find(member, mix)) and region.ready:
                spent += mix.sources
        self._give_up(member, spent)

    def _give_up(self, member: Member, pieces: Iterable[Piece]) -> None:
        for piece in pieces:
            if (region := self._find(member, piece)) and not (region.pins or region.writers):
                self._arena(member).drop(region)

    @staticmethod
    def release(claim: Claim) -> None:
        for region in claim.values():
            region.pins -= 1

    def discard(self, member: Member, regions: Iterable[Region]) -> None:
        """Free pieces that are used once, so that the next ones land in warm memory."""
        for region in regions:
            if not region.pins and region.token not in self._round.kept:
                self._arena(member).drop(region)

    def place(self, view: View, claim: Claim) -> Place:
        return part_of(
            self._place(view.piece, claim), range(view.piece.shape[0]), range(view.start, view.stop)
        )

    def deliver(self, member: Member, pieces: Iterable[Piece], claim: Claim, now: float) -> list[Piece]:
        """Start whatever can be started. Returns the pieces for which this worker must still wait."""
        return [piece for piece in pieces if piece in claim and not self._deliver(member, piece, claim, now)]

    def on_reply(self, pending: Pending) -> Piece | None:
        """Returns a piece that has gained a source from which it can be relayed."""
        if pending not in self._relayed:
            return None
        piece, region = self._relayed.pop(pending)
        self._sources[piece].append((pending.member, region))
        return piece

    def _deliver(self, member: Member, piece: Piece, claim: Claim, now: float) -> bool:
        region = claim[piece]
        if region.ready or any(job.member is member and not job.relayed for job in region.writers):
            return True
        if not all(self._roster.is_stuck(job, now) for job in region.writers):
            return False
        target = self._location(piece, region)
        work = WORK_PER_BYTE * self.size(piece)
        if isinstance(piece, Mix) and not self._round.encode_on_master:
            if self.deliver(member, piece.sources, claim, now):
                return False
            sources = [self._place(source, claim) for source in piece.sources]
            encode = partial(
                Encode, arithmetic=self._arithmetic, target=target, sources=sources, encoding=piece.encoding
            )
            pending = self._roster.issue(member, encode, work, now)
            self._pin(pending, [claim[source] for source in piece.sources if source in claim])
            self._encoded[member.node] += [piece] * piece.owns_sources
        elif isinstance(piece, Block) and self._round.reader and (fill := self._round.reader(piece)):
            pending = self._roster.issue(member, partial(Read, target=target, fill=fill), work, now)
            self._tally.bytes["read_by_nodes"] += target.nbytes
        elif loading := self._load(member, piece, region, now):
            pending = loading
        else:
            return False
        if isinstance(piece, Mix):
            self._tally.encoding_additions += (
                len(piece.encoding.sums.sources) * target.nbytes // (piece.count * target.dtype.itemsize)
            )
        pending.writes = region
        region.writers.append(pending)
        return not pending.relayed

    def _load(self, member: Member, piece: Piece, region: Region, now: float) -> Pending | None:
        target, work = self._location(piece, region), WORK_PER_BYTE * self.size(piece)
        roster = self._roster
        # A worker that has been let down twice is served by the master, which bounds what can hang on it.
        relay = self._round.relay and sum(job.relayed for job in member.pending.values() if job.writes) < 2
        if relay and (found := self._free_source(member, piece, now)):
            holder, original = found
            pending = roster.issue(member, partial(Load, target=target, source=holder.rank), work, now)
            location = self._location(piece, original)
            order = partial(Forward, piece=location, destination=member.rank, their_ticket=pending.job.ticket)
            forward = roster.issue(holder, order, work, now)
            self._pin(forward, [original])
            self._relayed[forward] = piece, original
            self._tally.bytes["relayed"] += target.nbytes
        else:
            seeding = self._seeding[piece]
            seeding[:] = [
                job
                for job in seeding
                if job.member.pending.get(job.job.ticket) is job and not roster.is_overdue(job, now)
            ]
            if relay and len(seeding) >= _SEEDS:
                return None
            pending = roster.issue(member, partial(Load, target=target), work, now, piece)
            seeding.append(pending)
            self._tally.bytes["sent"] += target.nbytes
        if self._round.relay:
            self._relayed[pending] = piece, region
        return pending

    def _free_source(self, member: Member, piece: Piece, now: float) -> tuple[Member, Region] | None:
        sources = self._sources[piece]
        while sources:
            holder, region = sources.popleft()
            stuck = any(
                isinstance(job.job, Forward) and self._roster.is_overdue(job, now)
                for job in holder.pending.values()
            )
            if (
                region.ready
                and not stuck
                and holder.node != member.node
                and holder.rank not in self._tally.faulty
            ):
                return holder, region
        return None

    @staticmethod
    def _pin(pending: Pending, regions: list[Region]) -> None:
        pending.pins = regions
        for region in regions:
            region.pins += 1

    def _with_sources(self, member: Member, pieces: Iterable[Piece]) -> list[Piece]:
        needed: dict[Piece, None] = {}
        for piece in pieces:
            if isinstance(piece, Mix) and not self._round.encode_on_master:
                region = self._find(member, piece)
                needed.update(dict.fromkeys(() if region and region.ready else piece.sources))
            needed[piece] = None
        return [piece for piece in needed if not self._is_lent(piece)]

    def _is_lent(self, piece: Piece) -> bool:
        return isinstance(piece, Block) and piece.operand in self._round.lent and len(piece.columns) == 1

    def _place(self, piece: Piece, claim: Claim) -> Place:
        if isinstance(piece, Block) and self._is_lent(piece):
            return part_of(self._round.lent[piece.operand], piece.depth, piece.columns[0])
        return self._location(piece, claim[piece])

    def _location(self, piece: Piece, region: Region) -> Location:
        return Location.packed(region.offset, piece.shape, self._arithmetic.operand_type)

    def _arena(self, member: Member) -> Arena:
        return self._arenas[self._round.nodes[member.node].window]

    def _key(self, member: Member, piece: Piece) -> Hashable:
        return self._round.nodes[member.node].ranks[0], self._round.tokens[piece.operand], piece

    def _find(self, member: Member, piece: Piece) -> Region | None:
        return self._arena(member).find(self._key(member, piece))

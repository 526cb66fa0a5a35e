"""Choose a worker's next batch: its own data, then parity, and only then another node's share."""

import itertools
import math
from collections.abc import Iterator

from hpcbpx.plan.pieces import Piece
from hpcbpx.plan.work import Handover, Lane, Role, Segment
from hpcbpx.scheduler.forecast import Forecast
from hpcbpx.scheduler.ledger import CellState, Flight, Ledger, Track
from hpcbpx.scheduler.roster import WORK_PER_JOB, Member, Roster
from hpcbpx.scheduler.round import Round
from hpcbpx.scheduler.supply import Supply

# Batches shrink with the work that is left, from fat GEMMs down to a fine cut-off.
_SHARE_OF_REST = 0.5
_SMALL_BATCH = (5e7, 1.2e9)
_LARGE_BATCH = 32e9
_LONGEST_BATCH_SECONDS = 1.5
_HANDOVER_CANDIDATES = 48


def pieces_of(segments: list[Segment]) -> list[Piece]:
    return list({view.piece: None for segment in segments for pair in segment.factors for view in pair})


def stacks(first: Segment, second: Segment) -> bool:
    """Whether the two are one GEMM."""
    (left, right), *more = first.factors
    (next_left, next_right), *next_more = second.factors
    adjacent = left.piece == next_left.piece and left.stop == next_left.start
    return adjacent and right == next_right and not more and not next_more


class Chooser:
    def __init__(
        self, round_: Round, ledger: Ledger, roster: Roster, supply: Supply, forecast: Forecast
    ) -> None:
        self._round = round_
        self._ledger = ledger
        self._roster = roster
        self._supply = supply
        self._forecast = forecast
        self.sitting_out: set[Member] = set()
        """Workers for which no other node's share is sought just now."""
        self._workers = sum(round_.plan.problem.node_sizes)
        self._small_batch = min(max(ledger.deficit / self._workers / 6, _SMALL_BATCH[0]), _SMALL_BATCH[1])
        self._itemsize = round_.plan.problem.arithmetic.symbol_type.itemsize

    def choose(self, member: Member, now: float, most_segments: int | None = None) -> list[Flight]:
        """Promise a batch in the ledger and return it; it is empty if nothing is worth this worker's time."""
        for entries in self._sources(member, now):
            if batch := self._gather(member, entries, now, most_segments):
                return batch
        return []

    def _sources(self, member: Member, now: float) -> Iterator[Iterator[tuple[CellState, Lane, int]]]:
        ledger = self._ledger
        yield self._along(ledger.data_tracks[member.node])
        live = [
            track for track in ledger.parity_tracks[member.node].values() if track.cursor < len(track.entries)
        ]
        # The stripe that lacks most comes first, which spreads a loss evenly over the nodes that cover it.
        for track in sorted(live, key=lambda track: -self._lack(member, track)):
            yield self._along(track)
        if member not in self.sitting_out:
            yield self._stranded(member, now)

    def _lack(self, member: Member, track: Track) -> float:
        state, lane = track.entries[track.cursor]
        lacking = self._ledger.stripe_deficit[state.cell.stripe]
        if lacking < 1:
            return 0.0
        return lacking - self._supply.work_to_get(member, pieces_of([Segment(state.cell, lane, 0, 1)]))

    @staticmethod
    def _along(track: Track) -> Iterator[tuple[CellState, Lane, int]]:
        for position in range(track.cursor, len(track.entries)):
            state, lane = track.entries[position]
            if useful := state.useful(lane):
                yield state, lane, useful
            elif position == track.cursor:
                track.cursor += 1

    def _stranded(self, member: Member, now: float) -> Iterator[tuple[CellState, Lane, int]]:
        forecast = self._forecast
        eager = self._round.plan.handover is Handover.EAGER
        states = (
            reversed(self._ledger.open_states)
            if eager
            else (state for state in forecast.stranded if state.open)
        )
        ranked = []
        for state in itertools.islice(states, _HANDOVER_CANDIDATES):
            lacking = state.open if eager else forecast.beyond_the_code(state)
            for lane in state.cell.stripe.spare_lanes:
                if lacking & lane.mask:
                    work = self._supply.work_to_get(member, pieces_of([Segment(state.cell, lane, 0, 1)]))
                    delay = min(forecast.delay(state, now), 1e6) - work / self._roster.rate(member)
                    ranked.append((delay, state, lane, lacking & lane.mask))
                    break
        ranked.sort(key=lambda candidate: -candidate[0])
        return ((state, lane, mask) for _, state, lane, mask in ranked)

    def _gather(
        self, member: Member, entries: Iterator[tuple[CellState, Lane, int]], now: float, most: int | None
    ) -> list[Flight]:
        batch: list[Flight] = []
        limit, work, size = self._batch_work(member), 0, 0
        for state, lane, useful in entries:
            duplicated = 0
            for flight in state.flights:
                if flight.segment.lane.coded == lane.coded:
                    duplicated |= flight.segment.mask
                if flight.member is member and flight.segment.lane.coded == lane.coded:
                    useful &= ~flight.segment.mask
            own = lane.role is Role.DATA and useful & ~duplicated
            if not useful:
                continue
            segment, whole = self._cut(
                state, lane, own or useful, limit - work, self._round.answer_bytes - size
            )
            nbytes = math.prod(segment.shape) * self._itemsize
            if batch and (work + segment.work > 1.25 * limit or size + nbytes > self._round.answer_bytes):
                break
            if batch and work >= self._small_batch and not stacks(batch[-1].segment, segment):
                break
            if not own and not self._is_worthwhile(member, state, segment, work, now):
                continue
            batch.append(Flight(state, segment, member))
            self._ledger.promise(batch[-1])
            work, size = work + segment.work, size + nbytes
            if not whole or work >= limit or len(batch) == most:
                break
        return batch

    def _cut(self, state: CellState, lane: Lane, useful: int, work: float, size: int) -> tuple[Segment, bool]:
        """The first run of useful symbols (of stand-ins, the last), and whether all of it fits."""
        useful >>= lane.first
        if lane.role is Role.DATA:
            start = (useful & -useful).bit_length() - 1
            run = useful >> start
            stop = start + (~run & (run + 1)).bit_length() - 1
        else:
            stop = useful.bit_length()
            start = (~useful & ((1 << stop) - 1)).bit_length()
        segment = Segment(state.cell, lane, start, stop)
        # A fragment of a run would make a thin GEMM, so a little more than the limit is better.
        fits = min(
            1.25 * work / max(segment.work, 1), size / max(math.prod(segment.shape) * self._itemsize, 1)
        )
        if fits >= 1:
            return segment, True
        count = max(1, int((stop - start) * fits * 0.8))
        start, stop = (start, start + count) if lane.role is Role.DATA else (stop - count, stop)
        return Segment(state.cell, lane, start, stop), False

    def _batch_work(self, member: Member) -> float:
        rate = self._roster.rate(member)
        if self._workers == 1:
            return max(8 * _LARGE_BATCH, rate * _LONGEST_BATCH_SECONDS)
        speed = min(rate / self._roster.typical_rate, 2.0)
        fair = _SHARE_OF_REST * speed * self._ledger.deficit / self._workers
        if self._round.plan.handover is Handover.NEVER:  # only its own node can help it
            sizes = self._round.plan.problem.node_sizes
            fair = _SHARE_OF_REST * self._ledger.backlog[member.node] / sizes[member.node]
        largest = max(_LARGE_BATCH * min(speed, 1), rate * _LONGEST_BATCH_SECONDS)
        return min(max(fair, self._small_batch * max(min(speed, 1), 0.25)), largest)

    def _is_worthwhile(
        self, member: Member, state: CellState, segment: Segment, queued: float, now: float
    ) -> bool:
        """Whether this worker would bring the cell forward, counting what it must fetch and encode first."""
        work = queued + segment.work + WORK_PER_JOB + self._supply.work_to_get(member, pieces_of([segment]))
        own_time = self._roster.time_left(member, now) + work / self._roster.rate(member)
        return self._forecast.delay(state, now) > own_time

"""The master's logic for one round: a state machine that takes events and returns commands."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcbpx.errors import RunError
from hpcbpx.plan.pieces import A, Piece, View
from hpcbpx.plan.work import Role
from hpcbpx.protocol.messages import Encode, Multiply, Read, Reply, Status
from hpcbpx.scheduler.arena import Arena
from hpcbpx.scheduler.chooser import Chooser, pieces_of, stacks
from hpcbpx.scheduler.forecast import Forecast
from hpcbpx.scheduler.ledger import CellState, Flight, Ledger
from hpcbpx.scheduler.roster import Member, Pending, Roster
from hpcbpx.scheduler.round import Round, Tally
from hpcbpx.scheduler.supply import Claim, Supply
from hpcbpx.sizes import format_size

_QUEUE_DEPTH = 2
"""A worker has its next batch in hand when it finishes one."""
_MOST_FAILURES = 3
_SEARCHERS = 16
"""Idle workers for which one review seeks other nodes' work, which takes milliseconds each."""


@dataclass
class Store:
    """Take the accepted symbols out of an answer."""

    flights: list[Flight]
    payload: np.ndarray | None


@dataclass
class Settle:
    """Decode and verify a cell, and report to `on_verdict`."""

    state: CellState


@dataclass
class _Waiting:
    """A batch whose pieces are not yet on its worker's node."""

    flights: list[Flight]
    pieces: list[Piece]
    claim: Claim


class Master:
    """Orders for workers collect in `roster.outbox`, and work for the master's own hands in `tasks`."""

    def __init__(
        self, round_: Round, roster: Roster, arenas: Sequence[Arena], tally: Tally, now: float
    ) -> None:
        self.tasks: deque[Store | Settle] = deque()
        self._round = round_
        self._roster = roster
        self._arenas = arenas
        self._tally = tally
        roster.begin_round()
        self._nodes = [[roster.members[rank] for rank in node.ranks] for node in round_.nodes]
        for index, members in enumerate(self._nodes):
            for member in members:
                member.node = index
        for window, count in Counter(node.window for node in round_.nodes).items():
            arenas[window].limit = count * round_.piece_bytes
        self._ledger = Ledger(round_.plan)
        self._supply = Supply(round_, roster, arenas, tally)
        self._forecast = Forecast(round_.plan, self._nodes, self._ledger, roster, tally.faulty)
        self._chooser = Chooser(round_, self._ledger, roster, self._supply, self._forecast)
        self._waiting: dict[Member, _Waiting] = {}
        self._waiting_for: dict[Piece, dict[Member, None]] = defaultdict(dict)
        self._hungry: dict[Member, None] = {}
        self._began = self._heard = self._reviewed = now
        self._replies_past_due = 0

    @property
    def finished(self) -> bool:
        return not self._ledger.unverified

    @property
    def progress(self) -> float:
        return 1 - self._ledger.unverified / max(len(self._ledger.states), 1)

    @property
    def wake_at(self) -> float:
        """When `on_timer` is due if no reply comes first."""
        deadline = self._heard + self._round.timeout if self._round.timeout else math.inf
        wanted = self._hungry or self._waiting or self._replies_past_due
        return min(deadline, self._review_due) if wanted else deadline

    @property
    def _review_due(self) -> float:
        # A review visits every worker, at some 25 µs each, and must leave the master time for replies.
        cost = max(2.5e-4 * (len(self._roster.members) - 8), 0) + 1e-5 * len(self._ledger.open_states)
        return self._reviewed + max(5e-4, cost, min(0.02 * (self._reviewed - self._began), 0.05))

    def begin(self, now: float) -> None:
        self._feed_all(list(self._roster.members.values()), now)

    def preload(self, now: float) -> None:
        """Instead of `begin`: put each node's pieces of A on it, encoded, as far as there is room."""
        pieces: list[dict[Piece, None]] = [{} for _ in self._nodes]
        for role in (Role.DATA, Role.PARITY):
            for stripe in self._ledger.stripe_deficit:
                for lane in stripe.lanes:
                    if lane.role is role:
                        pieces[lane.node or 0].update(
                            {piece: None for piece, _ in lane.terms if piece.operand == A}
                        )
        for members, own in zip(self._nodes, pieces, strict=True):
            member = min(members, key=lambda member: len(member.pending))
            for piece in () if self._roster.is_silent(member, now) else own:
                if claim := self._supply.claim(member, [piece]):
                    self._supply.deliver(member, [piece], claim, now)
                    self._supply.release(claim)

    def on_reply(self, reply: Reply, now: float) -> None:
        self._heard = now
        self._tally.messages += 1
        pinned = self._roster.members[reply.rank].pending[reply.ticket].pins
        pending = self._roster.settle(reply, now)
        member = pending.member
        if reply.status is Status.FAILED and pending.job.round == self._roster.round:
            text = bytes(reply.payload if reply.payload is not None else b"").decode(errors="replace")
            raise RunError(f"rank {member.rank} on {self._name(member.node)} failed: {text}")
        relayable = self._supply.on_reply(pending)
        if pending.flights:
            self._on_batch(pending, reply, now)
            if self._round.plan.summed and reply.status is Status.DONE:
                self._supply.discard(member, pinned)
        elif isinstance(pending.job, Encode) and pending.job.round == self._roster.round:
            self._tally.record(member.node, member.rank, "encode", now - reply.seconds, now)
        if self.finished:
            return
        for sibling in self._nodes[member.node] if pending.writes else [member]:
            self._feed(sibling, now)
        for other in list(self._waiting_for[relayable])[:2] if relayable else ():
            self._feed(other, now)
        # Replies that piled up while the master was busy go first, or their senders would look late.
        self._replies_past_due += now >= self._review_due
        if self._replies_past_due > _QUEUE_DEPTH * len(self._roster.members):
            self.on_timer(now)

    def on_timer(self, now: float) -> None:
        if self._round.timeout and now >= self._heard + self._round.timeout:
            owing = sorted({member.node for member in self._roster.members.values() if member.pending})
            names = ", ".join(map(self._name, owing[:8])) + (" and others" if len(owing) > 8 else "")
            raise RunError(
                f"no node has answered for {self._round.timeout:g} s; still waiting for results from "
                f"{names or 'the nodes'}; check those hosts, or raise the timeout"
            )
        self._reviewed, self._replies_past_due = now, 0
        self._roster.take_stock()
        if self._roster.measured or self._hungry:
            self._forecast.doubt_slow_batches(now)
            self._take_back_queued_batches(now)
        for waiting in self._waiting.values():
            first = waiting.flights[0]
            if not first.doubted and self._roster.lateness(first.member, now) > 0.05:
                for flight in waiting.flights:
                    self._ledger.doubt(flight)
        if self._hungry:
            self._forecast.find_stranded(now)
        # Those fed last rejoin the hungry last, so all search in turn.
        hungry = list(self._hungry)
        self._chooser.sitting_out = set(hungry[_SEARCHERS:])
        self._feed_all([*self._waiting, *hungry[_SEARCHERS:], *hungry[:_SEARCHERS]], now)
        self._chooser.sitting_out = set()

    def on_verdict(self, state: CellState, wrong: Collection[Flight] | None, now: float) -> None:
        """`wrong` is None if the cell is right, and otherwise holds the answers that are to blame."""
        if wrong is None:
            self._accept(state)
            return
        members = {flight.member for flight in wrong}
        if state.failures >= _MOST_FAILURES + len(self._tally.faulty):
            names = ", ".join(
                self._name(node) for node in sorted({flight.member.node for flight in state.arrived})
            )
            raise RunError(
                f"the results of {names} keep failing verification; check the hardware and the BLAS there"
            )
        # The last worker gets further chances, since there is no other.
        if len(self._tally.faulty | {member.rank for member in members}) < len(self._roster.members):
            self._tally.faulty.update(member.rank for member in members)
            for member in members:
                self._recall(member)
        self._tally.caught.update(member.node for member in members)
        self._ledger.reject(state, wrong)
        if state.solvable:
            self.tasks.append(Settle(state))
        self._hungry.update(dict.fromkeys(self._roster.members.values()))
        self.on_timer(now)

    def on_return(self, seconds_away: float) -> None:
        """The master was at other work, such as writing to a slow disk, and could hear nobody."""
        self._heard += seconds_away

    def end(self, now: float) -> None:
        """Cut every node off. Nothing that a straggler sends or writes later can reach another round."""
        self._tally.cutoffs.append(now)
        kept = self._round.kept
        for member in self._roster.members.values():
            if member.batches:
                self._tally.record(member.node, member.rank, "cancelled", max(member.since, self._began), now)
            self._recall(member)
            building = [job for job in member.pending.values() if isinstance(job.job, Encode | Read)]
            self._roster.cancel(
                member, [job for job in building if job.writes and job.writes.token not in kept]
            )
        used = set(self._round.tokens.values()) - kept
        for arena in self._arenas:
            arena.drop_all(lambda region: region.token in used)

    def _take_back_queued_batches(self, now: float) -> None:
        """A worker that has slowed would not finish the next one in time, but may still do smaller ones."""
        for member in self._roster.members.values():
            if (queued := member.batches[1:]) and self._roster.has_slowed(member, now):
                self._roster.cancel(member, queued)

    def _recall(self, member: Member) -> None:
        flights = [flight for batch in member.batches for flight in batch.flights]
        if waiting := self._stop_waiting(member):
            self._supply.release(waiting.claim)
            flights += waiting.flights
        for flight in flights:
            self._ledger.withdraw(flight)
        for batch in member.batches:
            batch.flights = []
            batch.unpin()
        self._roster.cancel(member, member.batches)

    def _on_batch(self, pending: Pending, reply: Reply, now: float) -> None:
        member, flights, tally = pending.member, pending.flights, self._tally
        if reply.status is not Status.DONE:
            if reply.seconds:  # it had begun
                tally.record(member.node, member.rank, "cancelled", now - reply.seconds, now)
            for flight in flights:
                self._ledger.withdraw(flight)
            return
        assert isinstance(pending.job, Multiply)
        settled = []
        for flight in flights:
            was_solvable = flight.state.solvable
            self._ledger.arrive(flight)
            if flight.state.solvable and not was_solvable:
                settled.append(Settle(flight.state))
        self.tasks += [Store(flights, reply.payload), *settled]
        tally.bytes["received"] += pending.job.answer_bytes
        tally.multiplications += sum(flight.segment.multiplications for flight in flights)
        tally.node_work[member.node] = tally.node_work.get(member.node, 0.0) + pending.work
        tally.node_seconds[member.node] = tally.node_seconds.get(member.node, 0.0) + reply.seconds
        kind = (
            flights[0].segment.lane.role.value if any(flight.accepted for flight in flights) else "cancelled"
        )
        tally.record(member.node, member.rank, kind, now - reply.seconds, now)

    def _accept(self, state: CellState) -> None:
        self._ledger.unverified -= 1
        self._supply.on_verified(state.cell)
        depth = len(state.cell.stripe.depth)
        decoded = state.cell.area
        for flight in state.arrived:
            lane = flight.segment.lane
            if not lane.coded:
                share = flight.accepted.bit_count() / flight.segment.mask.bit_count()
                area = min(round(math.prod(flight.segment.shape) * share), decoded)
                self._tally.volume[lane.role] += area * depth
                decoded -= area
        self._tally.volume[Role.PARITY] += decoded * depth
        for flight in state.flights:
            batch = flight.pending
            if batch and all(other.state.solvable for other in batch.flights):
                self._roster.cancel(flight.member, [batch])

    def _feed_all(self, members: Sequence[Member], now: float) -> None:
        # Everybody gets a first batch before anybody gets a second.
        for depth in range(1, _QUEUE_DEPTH + 1):
            for member in members:
                self._feed(member, now, depth)

    def _feed(self, member: Member, now: float, depth: int = _QUEUE_DEPTH) -> None:
        self._hungry.pop(member, None)
        if member.rank in self._tally.faulty:
            return
        while member not in self._waiting or self._dispatch(member, now):
            # One that still owes an earlier round gets nothing, which bounds what can pile up for it.
            if len(member.batches) >= depth or any(
                job.job.round != self._roster.round for job in member.batches
            ):
                return
            if member.batches and self._roster.has_slowed(member, now):
                return
            if not self._assign(member, now):
                self._hungry[member] = None
                return

    def _assign(self, member: Member, now: float) -> bool:
        for most_segments in (None, 1):
            flights = self._chooser.choose(member, now, most_segments)
            if not flights:
                return False
            pieces = pieces_of([flight.segment for flight in flights])
            if flights[0].segment.lane.role is not Role.DATA:
                self._supply.clear_out(member)
            claim = self._supply.claim(member, pieces)
            if claim is None and most_segments and not member.batches:
                self._supply.evict(member, pieces)
                claim = self._supply.claim(member, pieces)
            if claim is not None:
                self._waiting[member] = _Waiting(flights, pieces, claim)
                return True
            for flight in flights:
                self._ledger.withdraw(flight)
        window = self._round.nodes[member.node].window
        if (needed := sum(map(self._supply.size, pieces))) > self._arenas[window].limit:
            raise RunError(
                f"one batch needs {format_size(needed)} on a node, over its budget; allow more memory"
            )
        return False

    def _dispatch(self, member: Member, now: float) -> bool:
        waiting = self._waiting[member]
        for piece in waiting.claim:
            self._waiting_for[piece].pop(member, None)
        if self._supply.deliver(member, waiting.pieces, waiting.claim, now):
            for piece, region in waiting.claim.items():
                if not (region.ready or region.writers):
                    self._waiting_for[piece][member] = None
            return False
        self._stop_waiting(member)
        products: list[list[tuple[View, View]]] = []
        firsts = []
        segments = [flight.segment for flight in waiting.flights]
        for previous, segment in zip([None, *segments], segments, strict=False):
            if previous and stacks(previous, segment):
                left, right = products[-1][0]
                products[-1] = [(left._replace(stop=segment.factors[0][0].stop), right)]
            else:
                products.append(segment.factors)
                firsts.append(segment)
        place = partial(self._supply.place, claim=waiting.claim)
        placed = [[(place(left), place(right)) for left, right in pairs] for pairs in products]
        kernel = self._round.kernel or self._round.plan.problem.arithmetic
        destinations = None
        if (destination := self._round.destination) and not any(part.lane.coded for part in segments):
            heights = (left.stop - left.start for (left, _), *_ in products)
            destinations = list(map(destination, firsts, heights))
        order = partial(Multiply, arithmetic=kernel, products=placed, destinations=destinations)
        pending = self._roster.issue(member, order, sum(segment.work for segment in segments), now)
        pending.pins, pending.flights = list(waiting.claim.values()), waiting.flights
        for flight in waiting.flights:
            flight.pending = pending
        return True

    def _stop_waiting(self, member: Member) -> _Waiting | None:
        waiting = self._waiting.pop(member, None)
        for piece in waiting.claim if waiting else ():
            self._waiting_for[piece].pop(member, None)
        return waiting

    def _name(self, node: int) -> str:
        return f"node {node} ({self._round.nodes[node].host})"

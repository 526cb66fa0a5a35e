"""When cells will be complete if nobody helps, and which of them the code alone cannot finish."""

import math
from collections.abc import Sequence

from hpcbpx.plan.work import Handover, Plan
from hpcbpx.scheduler.ledger import CellState, Ledger
from hpcbpx.scheduler.roster import SILENCE, Member, Roster

_DOUBT_FACTOR = 1.25
_LATE_SHARE = 0.3
_DOUBT_SECONDS = 0.001
_SHORT_BACKLOG = 0.1


class Forecast:
    def __init__(
        self, plan: Plan, nodes: Sequence[Sequence[Member]], ledger: Ledger, roster: Roster, faulty: set[int]
    ) -> None:
        self._plan = plan
        self._nodes = nodes
        self._ledger = ledger
        self._roster = roster
        self._faulty = faulty
        self._lagging: set[int] = set()
        self._finish: dict[int, float] = {}
        self._finish_as_of = -math.inf
        self.stranded: list[CellState] = []

    def doubt_slow_batches(self, now: float) -> None:
        """Stop counting on batches that are late, or that a typical worker would finish sooner from now."""
        roster = self._roster
        for member in roster.members.values():
            late = (
                roster.lateness(member, now) > _LATE_SHARE * roster.expected_seconds(member) + _DOUBT_SECONDS
            )
            for batch in member.batches:
                if batch.flights and not batch.flights[0].doubted:
                    usual = (member.absorbed + sum(job.work for job in member.queue)) / roster.typical_rate
                    if late or roster.time_left(member, now, batch) > _DOUBT_FACTOR * usual + _DOUBT_SECONDS:
                        for flight in batch.flights:
                            self._ledger.doubt(flight)

    def find_stranded(self, now: float) -> None:
        if self._plan.handover is Handover.EAGER:
            return
        # A silent node's loss is left to the code. Where all answer, none need idle for long.
        roster = self._roster
        all_answer = all(
            member.seconds and roster.lateness(member, now) <= roster.expected_seconds(member)
            for member in roster.members.values()
        )
        patience = _SHORT_BACKLOG if all_answer else SILENCE
        self._lagging = {node for node in range(len(self._nodes)) if self._lags(node, now, patience)}
        self.stranded = [state for state in reversed(self._ledger.open_states) if self.beyond_the_code(state)]

    def beyond_the_code(self, state: CellState) -> int:
        """The open unknowns that stay so even if every node that keeps up computes all of its symbols."""
        lanes = (lane for lane in state.cell.stripe.lanes if lane.node not in self._lagging)
        lacking = state.undetermined_with((lane, lane.mask) for lane in lanes)
        return lacking and (lacking & state.open or state.open)

    def delay(self, state: CellState, now: float) -> float:
        """Seconds until the cell is determined by its own data and the batches that are in doubt."""
        doubted = [flight for flight in state.flights if flight.doubted]
        coming = [(flight.segment.lane, flight.segment.mask) for flight in doubted]
        times = [self._roster.time_left(flight.member, now, flight.pending) for flight in doubted]
        unassigned = state.open
        for lane, mask in coming:
            unassigned &= ~0 if lane.coded else ~mask
        for lane in state.cell.stripe.data_lanes:
            if unassigned & lane.mask:
                coming.append((lane, lane.mask))
                times.append(self._finish_time(lane.node or 0, now))
        return math.inf if state.undetermined_with(coming) else max(times, default=0.0)

    def _trusted(self, node: int) -> list[Member]:
        return [member for member in self._nodes[node] if member.rank not in self._faulty]

    def _finish_time(self, node: int, now: float) -> float:
        if now != self._finish_as_of:
            self._finish, self._finish_as_of = {}, now
        if node not in self._finish:
            waits = [self._roster.time_left(member, now) for member in self._trusted(node)]
            self._finish[node] = min(waits, default=math.inf)
        return self._finish[node] + self._backlog_time(node)

    def _backlog_time(self, node: int) -> float:
        rate = sum(map(self._roster.rate, self._trusted(node)))
        return self._ledger.backlog[node] / rate if rate else math.inf

    def _lags(self, node: int, now: float, patience: float) -> bool:
        members, roster = self._trusted(node), self._roster
        if self._plan.handover is Handover.NEVER or not members:
            return not members

        def is_far_behind(member: Member) -> bool:
            usual = sum(job.work for job in member.queue) / roster.typical_rate
            return max(roster.lateness(member, now), roster.expected_seconds(member)) > SILENCE + 3 * usual

        return self._backlog_time(node) > patience or all(map(is_far_behind, members))

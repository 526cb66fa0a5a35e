"""Which symbols of a round have arrived, which are promised, and which would still help.

Each cell is peeled twice over, on bit masks alone: from what has arrived, to know when it can be
decoded; and from that plus the symbols on their way, to know what to ask for next.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from hpcbpx.codes.peeling import mask_of
from hpcbpx.plan.work import Cell, Lane, Plan, Role, Segment, Stripe

if TYPE_CHECKING:
    from hpcbpx.scheduler.roster import Member, Pending


@dataclass(eq=False)
class Flight:
    """A segment that a worker has been given."""

    state: "CellState"
    segment: Segment
    member: "Member"
    pending: "Pending | None" = None
    """None while it waits for its pieces."""
    doubted: bool = False
    """It is so slow in coming that the cell no longer counts on it."""
    accepted: int = 0
    """Those of its symbols that were news when they arrived."""


@dataclass(eq=False)
class Track:
    """Lanes that one node can compute, in the order in which it should."""

    entries: list[tuple["CellState", Lane]] = field(default_factory=list)
    cursor: int = 0
    """Nothing before it is of use."""


def with_masks(known: int, coded: int, items: Iterable[tuple[Lane, int]]) -> tuple[int, int]:
    for lane, mask in items:
        if lane.coded:
            coded |= mask
        else:
            known |= mask
    return known, coded


class CellState:
    def __init__(self, cell: Cell) -> None:
        self.cell = cell
        self.system = cell.stripe.system
        self.known = self.promised_known = cell.empty
        self.coded = self.promised_coded = 0
        self.flights: list[Flight] = []
        self.arrived: list[Flight] = []
        self.open = 0
        """Unknowns that neither arrived nor promised symbols determine."""
        self.deficit = 0.0
        """The work that it would take to determine them."""
        self.solvable = False
        self.plain_only = False
        """Decoding missed the error bound here, so coded symbols are of no use."""
        self.failures = 0
        self.watchers: list[tuple[Track, int]] = []
        blocks = (self.system.wanted & ~self.known).bit_count()
        self.unit_work = 2.0 * cell.area * len(cell.stripe.depth) / max(blocks, 1)

    def useful(self, lane: Lane) -> int:
        """The lane's symbols that would help, as a mask in its own numbering of equations or unknowns."""
        if not self.open or not lane.coded:
            return self.open & lane.mask
        if self.plain_only:
            return 0
        supports = self.system.supports
        touching = (
            index for index in range(lane.first, lane.first + lane.count) if supports[index] & self.open
        )
        return mask_of(touching) & ~self.promised_coded

    def undetermined_with(self, items: Iterable[tuple[Lane, int]]) -> int:
        known, coded = with_masks(self.promised_known, self.promised_coded, items)
        return self.system.undetermined(known, 0 if self.plain_only else coded)


class Ledger:
    def __init__(self, plan: Plan) -> None:
        nodes = len(plan.problem.node_sizes)
        self.states = [CellState(cell) for cell in plan.cells if cell.area]
        self.unverified = len(self.states)
        self.open_states: dict[CellState, None] = {}
        self.deficit = 0.0
        self.stripe_deficit: dict[Stripe, float] = dict.fromkeys((cell.stripe for cell in plan.cells), 0.0)
        self.backlog = [0.0] * nodes
        """Each node's own data that is still open."""
        self.data_tracks = [Track() for _ in range(nodes)]
        self.parity_tracks: list[dict[Stripe, Track]] = [{} for _ in range(nodes)]
        for state in self.states:
            for lane in state.cell.stripe.data_lanes:
                self._watch(self.data_tracks[lane.node or 0], state, lane)
            self._refresh(state)
        # Parity runs back to front, so that it meets a straggler's partial work in the middle.
        for state in reversed(self.states):
            stripe = state.cell.stripe
            for lane in stripe.lanes:
                if lane.role is Role.PARITY:
                    self._watch(self.parity_tracks[lane.node or 0].setdefault(stripe, Track()), state, lane)

    def promise(self, flight: Flight) -> None:
        flight.state.flights.append(flight)
        self._refresh(flight.state)

    def doubt(self, flight: Flight) -> None:
        flight.doubted = True
        self._refresh(flight.state)

    def withdraw(self, flight: Flight) -> None:
        flight.state.flights.remove(flight)
        self._refresh(flight.state)

    def arrive(self, flight: Flight) -> None:
        """Sets `flight.accepted`, and `solvable` once the cell can be decoded."""
        state, segment = flight.state, flight.segment
        state.flights.remove(flight)
        if state.solvable or (segment.lane.coded and state.plain_only):
            return
        flight.accepted = segment.mask & ~(state.coded if segment.lane.coded else state.known)
        state.arrived.append(flight)
        state.known, state.coded = with_masks(state.known, state.coded, [(segment.lane, flight.accepted)])
        state.solvable = not state.system.undetermined(state.known, state.coded)
        self._refresh(state)

    def reject(self, state: CellState, wrong: Collection[Flight]) -> None:
        """The cell failed verification. With nobody to blame, decoding is given up, or else everything."""
        state.failures += 1
        if not wrong:
            wrong = [flight for flight in state.arrived if flight.segment.lane.coded]
            state.plain_only = state.plain_only or bool(wrong)
        state.arrived = [flight for flight in state.arrived if wrong and flight not in wrong]
        arrived = ((flight.segment.lane, flight.accepted) for flight in state.arrived)
        state.known, state.coded = with_masks(state.cell.empty, 0, arrived)
        state.solvable = not state.system.undetermined(state.known, state.coded)
        self._refresh(state, rewind=True)

    @staticmethod
    def _watch(track: Track, state: CellState, lane: Lane) -> None:
        state.watchers.append((track, len(track.entries)))
        track.entries.append((state, lane))

    def _refresh(self, state: CellState, rewind: bool = False) -> None:
        trusted = (
            (flight.segment.lane, flight.segment.mask) for flight in state.flights if not flight.doubted
        )
        known, coded = with_masks(state.known, state.coded, trusted)
        if state.plain_only:
            coded = 0
        before, now = state.open, 0 if state.solvable else state.system.undetermined(known, coded)
        if rewind or now & ~before or state.promised_coded & ~coded:
            for track, position in state.watchers:
                track.cursor = min(track.cursor, position)
        state.promised_known, state.promised_coded, state.open = known, coded, now
        stripe = state.cell.stripe
        for lane in stripe.data_lanes:
            if (before ^ now) & lane.mask:
                change = (now & lane.mask).bit_count() - (before & lane.mask).bit_count()
                self.backlog[lane.node or 0] += change * state.unit_work
        lacking = (state.system.wanted & ~known).bit_count() - coded.bit_count()
        deficit = max(lacking, 1) * state.unit_work if now else 0.0
        self.deficit += deficit - state.deficit
        self.stripe_deficit[stripe] += deficit - state.deficit
        state.deficit = deficit
        if now:
            self.open_states[state] = None
        else:
            self.open_states.pop(state, None)

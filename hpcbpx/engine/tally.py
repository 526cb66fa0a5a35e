"""What is counted during a product, for its report."""

from collections import Counter
from dataclasses import dataclass, field

from hpcbpx.plan.pieces import CodedBlock
from hpcbpx.plan.tiling import Tile
from hpcbpx.plan.work import Plan, Role
from hpcbpx.scheduler import events

WAYS = ("sent", "relayed", "read_by_nodes", "received")
_WAY_OF = {events.SendPiece: "sent", events.RelayPiece: "relayed", events.ReadPiece: "read_by_nodes"}
_MOST_ENTRIES = 50_000
_FEWEST_ENTRIES = 2_000
_BUDGET_PER_ENTRY = 16 << 10
"""An entry of the timeline takes up to 2 KiB of the master's memory while the report is written."""


@dataclass
class Tally:
    """Totals over the rounds of one product."""

    bytes: Counter[str] = field(default_factory=Counter)
    multiplications: int = 0
    encoding_additions: int = 0
    messages: int = 0
    volume: Counter[Role] = field(default_factory=Counter)
    """Entries of C times their depth, by how they were obtained. PARITY counts the decoded ones."""
    node_work: dict[int, float] = field(default_factory=dict)
    node_seconds: dict[int, float] = field(default_factory=dict)
    timeline: list[tuple[int, int, str, float, float]] = field(default_factory=list)
    """Node, rank, kind of work, start and end."""
    cutoffs: list[float] = field(default_factory=list)
    most_entries: int = _MOST_ENTRIES
    tile: Tile = field(default_factory=lambda: Tile(slice(0, 0), slice(0, 0)))
    """The tile under way, which tells what entries are mirrored."""

    @classmethod
    def within(cls, budget: int) -> "Tally":
        return cls(most_entries=min(max(budget // _BUDGET_PER_ENTRY, _FEWEST_ENTRIES), _MOST_ENTRIES))

    def fraction(self, role: Role) -> float:
        return self.volume[role] / (self.volume.total() or 1)

    def record(self, node: int, rank: int, kind: str, start: float, end: float) -> None:
        if len(self.timeline) < self.most_entries:
            self.timeline.append((node, rank, kind, start, end))

    def count_work(self, node: int, rank: int, kind: str, seconds: float, work: float, now: float) -> None:
        self.record(node, rank, kind, now - seconds, now)
        if work:
            self.node_work[node] = self.node_work.get(node, 0.0) + work
            self.node_seconds[node] = self.node_seconds.get(node, 0.0) + seconds

    def count(self, command: events.Command, plan: Plan, now: float) -> None:
        match command:
            case events.Record(node, rank, kind, seconds, work):
                self.count_work(node, rank, kind, seconds, work, now)
            case events.Store():
                for segment in (answer.segment for answer in command.answers):
                    self.bytes["received"] += plan.answer_size(segment)
                    self.multiplications += segment.shape[0] * segment.shape[1] * segment.depth
            case events.SendPiece(part=range() as part) | events.RelayPiece(part=part):
                self.bytes[_WAY_OF[type(command)]] += len(part)
            case events.SendPiece() | events.ReadPiece():
                self.bytes[_WAY_OF[type(command)]] += plan.size_of(command.piece)
        match command:
            case events.SendPiece(piece=CodedBlock() as coded, part=span) if not (span and span.start):
                self.encoding_additions += coded.additions
            case events.EncodePiece(piece=coded):
                self.encoding_additions += coded.additions

    def count_verified(self, check: events.Check) -> None:
        """An entry that arrived as it is counts for its share's role. All others were decoded."""
        cell, depth = check.cell, len(check.cell.stripe.depth)
        decoded = sum(self.tile.entries_from(rows, cell.span) for rows in cell.stripe.row_ranges)
        for answer in check.answers:
            for run in () if answer.segment.share.coded else answer.accepted_runs():
                entries = self.tile.entries_from(*run.rectangle)
                self.volume[run.share.role] += entries * depth
                decoded -= entries
        self.volume[Role.PARITY] += decoded * depth

"""What the scheduler hears, and what it answers: events in, commands out. All are frozen values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from hpcbpx.plan.layout import Node
from hpcbpx.plan.pieces import Block, CodedBlock, Piece
from hpcbpx.plan.work import Cell, Plan, Segment
from hpcbpx.protocol.messages import Status


@dataclass(frozen=True)
class Round:
    """A plan, and the conditions under which it is carried out."""

    plan: Plan
    nodes: tuple[Node, ...]
    keys: Mapping[int, int]
    """For each operand, a number that names its values for as long as nodes may keep pieces of them."""
    piece_bytes: int
    """The most that a node may hold in pieces."""
    answer_bytes: int
    """The most that one batch may return."""
    kept: frozenset[int] = frozenset()
    """The keys that later rounds will use."""
    in_place: frozenset[int] = frozenset()
    """The operands that the only node can read where the master has them."""
    readable: frozenset[int] = frozenset()
    """The operands that nodes read from their files."""
    encode_on: str = "auto"
    timeout: float = 0.0
    preload: bool = False
    """Only put the pieces of A on the nodes, encoded, as far as there is room."""
    master_host: str | None = None

    @cached_property
    def is_on_one_host(self) -> bool:
        return len({node.host for node in self.nodes}) == 1

    @property
    def streamed(self) -> bool:
        """Pieces travel in slices, which nodes pass on. Otherwise each goes whole, with its batch."""
        return self.plan.problem.streamed and not self.preload


@dataclass(frozen=True)
class Event:
    """Something that happened, by the master's clock."""

    time: float


@dataclass(frozen=True)
class ProductBegan(Event):
    """The rounds that follow belong to a new product."""


@dataclass(frozen=True)
class RoundBegan(Event):
    """A round begins. The one before it has ended."""

    round: Round


@dataclass(frozen=True)
class OrdersLeft(Event):
    """The orders for these jobs are packed and sent, which may have taken long."""

    rank: int
    tickets: tuple[int, ...]


@dataclass(frozen=True)
class Replied(Event):
    """A worker has answered a job. With NO_TICKET, the worker itself is lost."""

    rank: int
    ticket: int
    status: Status = Status.DONE
    seconds: float = 0.0
    failure: str = ""


@dataclass(frozen=True)
class TimePassed(Event):
    """No reply came until `Scheduler.wake_at`."""


@dataclass(frozen=True)
class Checked(Event):
    """The outcome of a `Check`."""

    cell: int
    wrong: tuple[int, ...] | None = None
    """None if the cell is right, and otherwise the numbers of the answers that are wrong on their own."""


@dataclass(frozen=True)
class Blamed(Event):
    """These ranks were found to answer wrongly outside a round."""

    ranks: tuple[int, ...]


@dataclass(frozen=True)
class MasterWasAway(Event):
    """The master was at other work, such as writing to a slow disk, and could hear nobody."""


@dataclass(frozen=True)
class RoundEnded(Event):
    """The round is finished or given up. Nothing that a straggler does later may reach another round."""


@dataclass(frozen=True)
class RoomWanted(Event):
    """The master wants room for an operand within the first `limit` bytes of a window.

    `Room` answers if there is any. Room for a resident matrix is `lasting`, and lies within the last bytes.
    """

    window: int
    key: int
    size: int
    limit: int
    lasting: bool = False


@dataclass(frozen=True)
class OperandReleased(Event):
    """The master is done with the values under a key. If `keep`, they stay until their room is needed."""

    key: int
    keep: bool = False


@dataclass(frozen=True)
class Closing(Event):
    """No more products will come."""


@dataclass(frozen=True)
class SendPiece:
    """The master sends a piece that lies at this offset in a worker's window."""

    rank: int
    ticket: int
    piece: Piece
    offset: int
    part: range | None = None
    """The bytes of a slice. Without it the piece is sent whole, and the worker's later jobs wait for it."""


@dataclass(frozen=True)
class RelayPiece:
    """The worker `source` sends the bytes `part` of a piece to another."""

    rank: int
    ticket: int
    piece: Piece
    offset: int
    part: range
    source: int
    source_ticket: int
    source_offset: int


@dataclass(frozen=True)
class ReadPiece:
    """A worker reads a block from the operand's file."""

    rank: int
    ticket: int
    piece: Block
    offset: int


@dataclass(frozen=True)
class EncodePiece:
    """A worker computes a coded block from its sources. `offsets` has the places of all of them."""

    rank: int
    ticket: int
    piece: CodedBlock
    offsets: Mapping[Piece, int]


@dataclass(frozen=True)
class MultiplyBatch:
    """A worker computes these symbols from the pieces at `offsets`."""

    rank: int
    ticket: int
    segments: tuple[Segment, ...]
    offsets: Mapping[Piece, int]


@dataclass(frozen=True)
class CancelJobs:
    """A worker drops these jobs, unless it has done them. It answers each either way."""

    rank: int
    tickets: tuple[int, ...]


@dataclass(frozen=True)
class AskForLife:
    """A worker answers at once, which shows that it lives."""

    rank: int
    ticket: int


@dataclass(frozen=True)
class Dismiss:
    """A worker answers `ping_ticket` at once, which shows that it lives, and `ticket` when it leaves."""

    rank: int
    ticket: int
    ping_ticket: int


@dataclass(frozen=True)
class Answer:
    """The symbols of one segment, as a worker returned them."""

    number: int
    """Unique in its round."""
    rank: int
    segment: Segment
    accepted: int
    """A mask of those symbols that the cell still lacked."""
    via: frozenset[int] = frozenset()
    """The ranks that relayed or wrote the pieces from which it was computed."""

    def accepted_runs(self) -> Iterator[Segment]:
        segment, rest = self.segment, self.accepted >> self.segment.share.first
        while rest:
            carried = rest + (rest & -rest)
            start, stop = (rest & -rest).bit_length() - 1, (carried & -carried).bit_length() - 1
            yield Segment(segment.cell, segment.share, start, stop)
            rest &= carried


@dataclass(frozen=True)
class Store:
    """The master takes the accepted symbols out of the reply that it has just reported."""

    answers: tuple[Answer, ...]


@dataclass(frozen=True)
class Check:
    """The master decodes and verifies a cell, and reports `Checked`. The masks are as in `System`."""

    cell: Cell
    known: int
    coded: int
    answers: tuple[Answer, ...]


@dataclass(frozen=True)
class Record:
    """The timeline gets an entry that ends now. `work` is that of a finished batch, and otherwise 0."""

    node: int
    rank: int
    kind: str
    seconds: float
    work: float = 0.0


@dataclass(frozen=True)
class Room:
    """The place for the operand of `RoomWanted`. It is `filled` if the operand is still there."""

    offset: int
    filled: bool


@dataclass(frozen=True)
class Fail:
    """The product cannot be finished."""

    message: str
    details: tuple[str, ...] = ()


RoundOrder = SendPiece | RelayPiece | ReadPiece | EncodePiece | MultiplyBatch | CancelJobs | AskForLife
Command = RoundOrder | Dismiss | Store | Check | Record | Room | Fail

"""What the scheduler knows of each worker, job, batch and piece. Only it and its `State` change these."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from enum import Enum

from hpcbpx.plan.pieces import Piece
from hpcbpx.plan.work import Segment
from hpcbpx.scheduler import settings
from hpcbpx.scheduler.states import BatchState, PieceState, WorkerState

Kind = Enum("Kind", "LOAD SLICE_IN SLICE_OUT READ ENCODE MULTIPLY PING STOP")


@dataclass(eq=False)
class Region:
    """The room for one piece in a window of node memory."""

    name: Hashable
    key: int
    """Names the operand that its values come from."""
    offset: int
    size: int
    state: PieceState = PieceState.EMPTY
    pins: int = 0
    """How many batches and jobs need it to stay."""
    writers: list["Job"] = field(default_factory=list)
    via: frozenset[int] = frozenset()
    """The ranks that relayed or wrote its values, or those of its sources."""

    @property
    def ready(self) -> bool:
        return self.state is PieceState.READY

    @property
    def in_use(self) -> bool:
        return bool(self.pins or self.writers)


@dataclass(eq=False)
class Batch:
    """Segments that one worker computes in one job."""

    worker: "Worker"
    state: BatchState = BatchState.WAITING
    segments: list[Segment] = field(default_factory=list)
    pieces: list[Piece] = field(default_factory=list)
    """Those that its segments multiply."""
    regions: dict[Piece, Region] = field(default_factory=dict)
    """The room that it has pinned for them and for their sources."""


@dataclass(eq=False)
class Job:
    """An order that a worker has not answered yet."""

    worker: "Worker"
    ticket: int
    kind: Kind
    round: int
    sent: float
    work: float
    piece: Piece | None = None
    writes: Region | None = None
    reads: tuple[Region, ...] = ()
    batch: Batch | None = None
    transfer: "Transfer | None" = None
    """What it receives."""

    @property
    def moves_slice(self) -> bool:
        """Such a job holds up no other, and its delay may be the fault of the other end."""
        return self.kind is Kind.SLICE_IN or self.kind is Kind.SLICE_OUT


@dataclass(eq=False)
class Worker:
    """One rank other than the master."""

    rank: int
    node: int = 0
    state: WorkerState = WorkerState.ACTIVE
    failure: str = ""
    """The text of the exception for which it is FAILED or LOST."""
    jobs: dict[int, Job] = field(default_factory=dict)
    """By ticket."""
    queue: list[Job] = field(default_factory=list)
    """Those of its jobs that depend on no other worker, in the order in which it does them."""
    batches: dict[Batch, Job] = field(default_factory=dict)
    """Those of its jobs that multiply, in the same order."""
    next_ticket: int = 0
    since: float = 0.0
    """When it answered its last batch, or got a job while it had none. Lateness counts from then."""
    absorbed: float = 0.0
    """The work of the loads, reads and encodings that it has finished since then."""
    work: float = 0.0
    seconds: float = 0.0
    """Sums over its batches, in which older ones weigh less. Their ratio is its rate."""
    overdue: list["Transfer"] = field(default_factory=list)
    """The slices that it is still receiving, and for which the scheduler no longer waits."""
    pinged: bool = False
    """It owes a sign of life."""
    last_round: int = 0
    """The number of the round in which it last replied."""

    @property
    def active(self) -> bool:
        return self.state is WorkerState.ACTIVE


@dataclass(eq=False)
class Flow:
    """One direction of a link."""

    under_way: int = 0
    """Bytes of the slices that are on it and not overdue."""
    delivered: int = 0
    """Bytes of all transfers that have crossed it."""
    taken: int = 0
    taken_by_master: int = 0
    """Bytes in use of its *window*, which limits the slices under way. The master's count apart."""
    samples: list[float] = field(default_factory=list)
    rate: float = 0.0
    """Bytes per second, or 0. It is the best recent sample, as a slow or busy peer can only lower one."""

    def note(self, sample: float) -> None:
        self.samples = [sample, *self.samples[: settings.LINK_SAMPLES - 1]]
        self.rate = max(self.samples)

    def forget_rate(self) -> None:
        self.samples, self.rate = [], 0.0


@dataclass(eq=False)
class Link:
    """A node's connection to the network."""

    inbound: Flow = field(default_factory=Flow)
    outbound: Flow = field(default_factory=Flow)


@dataclass(eq=False)
class Copy:
    """One node's copy of a piece that comes in slices. The masks have a bit for each slice."""

    node: int
    piece: Piece
    region: Region
    size: int
    slices: int
    priority: int = 0
    """The number of the first cell that needs it, or -1 if a batch of parity or of others' data waits."""
    arrived: int = 0
    coming: int = 0

    @property
    def is_whole(self) -> bool:
        return self.arrived == (1 << self.slices) - 1

    @property
    def lacking(self) -> int:
        """The slices that nobody is bringing."""
        if self.region.state is PieceState.READY or self.region.state is PieceState.DROPPED:
            return 0
        return ((1 << self.slices) - 1) & ~(self.arrived | self.coming)

    @property
    def held(self) -> int:
        return 0 if self.region.state is PieceState.DROPPED else self.arrived

    @property
    def promised(self) -> int:
        """The slices that it holds or will hold."""
        return 0 if self.region.state is PieceState.DROPPED else self.arrived | self.coming

    def bytes_of(self, mask: int) -> range:
        index = mask.bit_length() - 1
        return range(self.size * index // self.slices, self.size * (index + 1) // self.slices)


@dataclass(eq=False)
class Transfer:
    """Bytes on their way to a worker: a whole piece from the master, or the slice `mask` of a `copy`."""

    receiver: Worker
    size: int
    began: float
    """By the clock `State.attended`."""
    outbound: Flow
    inbound: Flow
    copy: Copy | None = None
    mask: int = 0
    source: Copy | None = None
    sender: Worker | None = None
    """Both are None if the master sends it."""
    is_local: bool = False
    """It stays within one of several hosts, and so says nothing about the links."""
    delivered_before: tuple[int, int] = (0, 0)
    queued: tuple[int, int] = (0, 0)
    """What the outbound and the inbound flow had delivered when it began, and what they had under way."""


@dataclass
class MasterLink:
    """How the whole pieces from the master are getting on. It tells a busy link from a stuck receiver."""

    backlog: float = 0.0
    """The work of this round's loads that have not arrived."""
    work: float = 0.0
    seconds: float = 0.0
    """Sums over the loads that have arrived, in which older ones weigh less. Their ratio is the pace."""
    last_sent: float = 0.0
    last_arrival: float = 0.0
    """The times of the load that arrived last."""

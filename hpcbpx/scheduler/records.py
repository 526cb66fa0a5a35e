"""What the scheduler knows of each worker, job, batch and piece. Only it and its `State` change these."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from enum import Enum

from hpcbpx.plan.pieces import Piece
from hpcbpx.plan.work import Segment
from hpcbpx.scheduler.states import BatchState, PieceState, WorkerState

Kind = Enum("Kind", "LOAD RELAY_IN RELAY_OUT READ ENCODE MULTIPLY PING STOP")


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

    @property
    def relayed(self) -> bool:
        """A relay also waits for another worker, so its delay says nothing about this one."""
        return self.kind is Kind.RELAY_IN or self.kind is Kind.RELAY_OUT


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

    @property
    def active(self) -> bool:
        return self.state is WorkerState.ACTIVE


@dataclass
class MasterLink:
    """How the pieces that the master sends are getting on. It tells a slow network from a stuck receiver."""

    backlog: float = 0.0
    """The work of this round's loads that have not arrived."""
    work: float = 0.0
    seconds: float = 0.0
    """Sums over the loads that have arrived, in which older ones weigh less. Their ratio is the pace."""
    last_sent: float = 0.0
    last_arrival: float = 0.0
    """The times of the load that arrived last."""

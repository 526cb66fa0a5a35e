"""What the master tells a worker, and what the worker answers. Matrices travel beside these, as buffers.

| Order    | The worker                                 | Its reply                                   |
|----------|--------------------------------------------|---------------------------------------------|
| Load     | receives a piece from the master or a peer | DONE                                        |
| Forward  | sends a piece to a peer                    | DONE                                        |
| Read     | reads a piece from a file                  | DONE, SKIPPED, or FAILED with the traceback |
| Encode   | sums pieces into a coded block             | the same                                    |
| Multiply | computes symbols                           | the same; DONE carries the symbols          |
| Apply    | multiplies rows of a resident matrix       | the same; DONE carries the products         |
| Ping     | does nothing                               | DONE at once, even while it computes        |
| Stop     | skips what it has queued, and leaves       | DONE, after its other replies               |
| Cancel   | skips those jobs, unless they have begun   | none of its own                             |
| Prepare  | gets fresh pages while it is idle          | none                                        |
| Drill    | acts as a straggler                        | none                                        |
"""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from hpcbpx.host import scratch
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.sparse import SparseBlock, Values
from hpcbpx.plan.pieces import Encoding

MASTER = 0
TICKETS = 30_000  # MPI promises tags up to 32767
ORDERS_TAG = TICKETS
ROUND_TICKETS = 20_000
"""The tickets below this are the scheduler's, and the others are for jobs outside any round."""
INLINE_BYTES = 1 << 16
"""Vectors up to this size travel inside their order. More would hold much of MPI's shared buffers."""
NO_TICKET = -1
"""In a reply that answers no job: the rank has failed as a whole, or cannot be reached."""


class Location(NamedTuple):
    """A 2-D array in a node's memory."""

    offset: int
    shape: tuple[int, int]
    row_bytes: int
    dtype: np.dtype

    @classmethod
    def packed(cls, offset: int, shape: tuple[int, int], dtype: np.dtype) -> "Location":
        return cls(offset, shape, shape[1] * dtype.itemsize, dtype)

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize


Place = Location | np.ndarray
"""A worker in the master's own process takes arrays as they are."""


class SparseLocation(NamedTuple):
    """Some columns of a sparse piece in a node's memory."""

    packed: Location
    """The bytes of the whole piece."""
    whole_shape: tuple[int, int]
    dtype: np.dtype
    columns: range

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole_shape[0], len(self.columns)


Factor = Place | SparseLocation | SparseBlock
"""What a worker multiplies."""


def values_at(factor: Factor, memory: np.ndarray) -> Values:
    if isinstance(factor, SparseLocation):
        packed, shape, dtype, columns = factor
        whole = SparseBlock.in_bytes(array_at(packed, memory)[0], shape, dtype)
        return whole[:, columns.start : columns.stop]
    return factor if isinstance(factor, SparseBlock) else array_at(factor, memory)


def part_of(place: Place, rows: range, columns: range) -> Place:
    if not isinstance(place, Location):
        return place[rows.start : rows.stop, columns.start : columns.stop]
    offset = place.offset + rows.start * place.row_bytes + columns.start * place.dtype.itemsize
    return place._replace(offset=offset, shape=(len(rows), len(columns)))


def array_at(place: Place, memory: np.ndarray) -> np.ndarray:
    if isinstance(place, np.ndarray):
        return place
    return np.ndarray(place.shape, place.dtype, memory, place.offset, (place.row_bytes, place.dtype.itemsize))


@dataclass
class Job:
    """An order that is answered exactly once."""

    ticket: int
    """Unique among a worker's unanswered jobs; it is also the tag of the job's messages."""
    round: int

    @property
    def answer_bytes(self) -> int:
        return 0

    @property
    def is_prompt(self) -> bool:
        """Whether a healthy worker answers it soon, whatever other workers do."""
        return False


@dataclass
class Load(Job):
    """Receive a piece, or a slice of one."""

    target: Place
    source: int = MASTER
    is_slice: bool = False
    """No job that needs it is sent before it has arrived, so none waits for it."""

    @property
    def is_prompt(self) -> bool:
        return self.source == MASTER


@dataclass
class Forward(Job):
    """Send a piece to the worker that waits for it under the ticket `their_ticket`."""

    piece: Location
    destination: int
    their_ticket: int


@dataclass
class Read(Job):
    """Fetch a piece from a shared file system."""

    target: Location
    fill: Callable[[np.ndarray], None]


@dataclass
class Encode(Job):
    """Compute a coded block from its sources."""

    arithmetic: Arithmetic
    target: Location
    sources: list[Place]
    encoding: Encoding


@dataclass
class Multiply(Job):
    """Answer with the products, one after the other. Each is a sum of aᵀb over its pairs."""

    arithmetic: Arithmetic
    products: list[list[tuple[Factor, Factor]]]
    destinations: list[np.ndarray] | None = None
    """Where the products go instead, in the master's own process."""

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return [(pairs[0][0].shape[1], pairs[0][1].shape[1]) for pairs in self.products]

    @property
    def answer_bytes(self) -> int:
        return sum(rows * columns for rows, columns in self.shapes) * self.arithmetic.symbol_type.itemsize


@dataclass
class Apply(Job):
    """Multiply stored rows by a few vectors: answer with rows·vectors, or with `sums` rowsᵀ·vectors.

    A solver sends hundreds of these in a row, so its fields are plain values that are quick to pickle.
    """

    runs: tuple[tuple[int, int], ...]
    """The rows, as pairs of an offset in the node's memory and a count."""
    length: int
    """The entries in a row."""
    width: int
    """The number of vectors."""
    type_code: str
    sums: bool
    is_brief: bool
    """The worker may do it without serving MPI meanwhile."""
    vectors: bytes | np.ndarray | None
    """None if they follow in a message of their own."""

    @property
    def shapes(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """Those of the vectors and of the answer."""
        by_row, by_entry = (sum(count for _, count in self.runs), self.width), (self.length, self.width)
        return (by_row, by_entry) if self.sums else (by_entry, by_row)

    @property
    def answer_bytes(self) -> int:
        return self.shapes[1][0] * self.width * np.dtype(self.type_code).itemsize

    @property
    def is_prompt(self) -> bool:
        return True


@dataclass
class Ping(Job):
    """Show that you live."""

    @property
    def is_prompt(self) -> bool:
        return True


@dataclass
class Stop(Job):
    """Drop all work and leave. `error` is raised on the worker as it was on the master."""

    error: Exception | None = None


@dataclass
class Cancel:
    """Skip these jobs, unless they have begun."""

    tickets: list[int]


@dataclass
class Drill:
    """Work at this fraction of full speed; at 0, act as if frozen."""

    speed: float


@dataclass
class Prepare:
    """Get the pages of these bytes of the node's memory, when there is nothing else to do."""

    part: range


Order = Job | Cancel | Drill | Prepare
Computation = Read | Encode | Multiply | Apply


class Status(IntEnum):
    """How a job ended."""

    DONE = 0
    SKIPPED = 1
    FAILED = 2


HEADER_BYTES = 64
"""Room before each payload, so that it can be sent with its header and no copy."""
LONGEST_FAILURE = 4032
"""The most bytes of a traceback that a reply carries."""
_HEADER = struct.Struct("qqdq")


def new_message(payload_bytes: int) -> np.ndarray:
    return scratch.empty((HEADER_BYTES + payload_bytes,), np.dtype(np.uint8))


@dataclass
class Reply:
    """A worker's answer to one job."""

    rank: int
    ticket: int
    round: int
    status: Status
    seconds: float = 0.0
    """How long the job held the worker up."""
    payload: np.ndarray | None = None
    """Bytes: the products, or the text of a failure."""

    def as_message(self) -> np.ndarray:
        """On the worker: the bytes to send. A payload must come from `new_message`, and is not copied."""
        message = new_message(0) if self.payload is None else self.payload.base
        assert isinstance(message, np.ndarray)
        _HEADER.pack_into(message.data, 0, self.round, self.status, self.seconds, len(message) - HEADER_BYTES)
        return message

    @staticmethod
    def header_of(message: np.ndarray) -> tuple[int, int, float, int]:
        """The round, the status, the seconds and the size of the payload."""
        return _HEADER.unpack_from(message.data)

    @classmethod
    def from_message(cls, rank: int, ticket: int, message: np.ndarray) -> "Reply":
        """On the master: the reply in the bytes that it has received."""
        round_, status, seconds, size = cls.header_of(message)
        return cls(rank, ticket, round_, Status(status), seconds, message[HEADER_BYTES : HEADER_BYTES + size])

    @property
    def failure(self) -> str:
        if self.status is not Status.FAILED or self.payload is None:
            return ""
        return bytes(self.payload).decode(errors="replace")

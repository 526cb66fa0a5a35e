"""What rank 0, the groups' masters and their ranks tell each other outside the rounds.

| Rank 0 sends | The group's master                                  | And answers                        |
|--------------|-----------------------------------------------------|------------------------------------|
| Appoint      | sends `Join` to its ranks, and looks for the files  | Ready                              |
| Assign       | computes the task, with `Fetch` if it lacks a file  | Computed                           |
| Block        | has the values that it fetched                      |                                    |
| Store        | writes the tile, or sends it as `Slab`s             | Stored                             |
| Withdraw     | drops the attempt                                   |                                    |
| Depose       | stops its ranks                                     | Beat, if it had been given up      |

A master with work in hand also sends a `Beat` now and then. One that cannot go on sends `Failed`.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

# Only a master imports the planning and the files.
if TYPE_CHECKING:
    from hpcbpx.dispatch.tasks import Task
    from hpcbpx.io.places import Place, Receipt

_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Term(NamedTuple):
    """The time in which one rank is the master of one group. A later term has a higher serial number."""

    serial: int
    master: int
    lane: int
    """Sets its messages apart from those of the terms that its ranks had before."""

    @property
    def phase(self) -> float:
        """When its second heartbeat comes, as a share of the usual gap. This spreads the masters' evenly."""
        return (self.serial + 1) * _GOLDEN_RATIO % 1


class Seat(NamedTuple):
    """A node's ranks, and the part of its memory that only this term uses."""

    ranks: tuple[int, ...]
    offset: int
    size: int


@dataclass(frozen=True)
class Letter:
    """Every letter names its term, so that a late one does no harm."""

    term: Term


@dataclass(frozen=True)
class Appoint(Letter):
    """Be the master of these nodes."""

    seats: tuple[Seat, ...]
    beat_seconds: float
    brief: bytes
    """A pickled `Brief`. Loading it imports much, which the thread that talks to MPI must not wait for."""


@dataclass(frozen=True)
class Join(Letter):
    """Work for the term's master, until it says stop."""

    seat: Seat


@dataclass(frozen=True)
class Depose(Letter):
    """The term is over."""

    given_up: bool


@dataclass(frozen=True)
class Assign(Letter):
    """Compute this task."""

    attempt: int
    task: "Task"


@dataclass(frozen=True)
class Withdraw(Letter):
    """The attempt is no longer wanted."""

    attempt: int


@dataclass(frozen=True)
class Store(Letter):
    """Write the attempt's values there, or without a place send them."""

    attempt: int
    place: "Place | None"


@dataclass(frozen=True)
class Block(Letter):
    """The answer to a `Fetch`: an array, a sparse array, or None if that had too many entries."""

    number: int
    values: Any


@dataclass(frozen=True)
class Beat(Letter):
    """The master lives, and has verified this share of its attempt, if it has one."""

    attempt: int = -1
    share: float = 0.0
    node_work: dict[int, float] = field(default_factory=dict)
    node_seconds: dict[int, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Ready(Letter):
    """The master can take tasks. The texts say why its group cannot use the files, if so."""

    master_cannot_read: str
    nodes_cannot_read: str
    cannot_write: str


@dataclass(frozen=True)
class Fetch(Letter):
    """Send this block of an operand. With `most_entries`, as a sparse array."""

    number: int
    operand: int
    rows: slice
    columns: slice
    most_entries: int | None = None


@dataclass(frozen=True)
class Computed(Letter):
    """The attempt is verified, and waits to be stored. `account` is an `Account` of it."""

    attempt: int
    account: Any


@dataclass(frozen=True)
class Slab(Letter):
    """The attempt's values from this row on."""

    attempt: int
    top: int
    values: np.ndarray


@dataclass(frozen=True)
class Stored(Letter):
    """The values are written, or without a receipt all sent. If `trouble` has a text, they are neither."""

    attempt: int
    receipt: "Receipt | None" = None
    trouble: str = ""


@dataclass(frozen=True)
class Failed(Letter):
    """The term has ended in an InputError, a RunError of the whole group, or a text about the master."""

    error: Exception | str


class Post(Protocol):
    """Rank 0's end of the letters. Those to one rank arrive in order, and sending never waits."""

    bytes_moved: int
    lanes: int
    """How many terms MPI's tags can tell apart."""

    def send(self, rank: int, letter: Letter) -> None: ...

    def receive(self, until: float) -> list[Letter]:
        """All that have come, or none once the time has come."""

    def flush(self, ranks: list[int], until: float) -> None:
        """Wait until these ranks have taken their letters, or the time has come."""

    def unresponsive(self) -> frozenset[int]:
        """The ranks that have long left a letter lying."""

"""The states of a batch, a piece, a worker and a node, and every move between them."""

from enum import Enum
from typing import Protocol, TypeVar


class BatchState(Enum):
    """The scheduler counts on a batch's symbols only while it is WAITING or SENT."""

    WAITING = "chosen; its pieces are on their way to the node"
    STALLED = "still waiting, and its worker is late"
    SENT = "its worker has the order"
    LATE = "sent, but so slow that others may compute its symbols too"
    CANCELLED = "its worker is told to drop it; an answer is still welcome"
    ABANDONED = "an answer is ignored: the round is over, or the worker or a piece is not trusted"
    CLOSED = "answered, or never sent"


class PieceState(Enum):
    """The state of the room that a piece has on one node."""

    EMPTY = "the room is reserved, and may have some of its slices"
    FILLING = "a worker is loading, reading or encoding it"
    READY = "its values are there"
    DROPPED = "given up; the room is free once no worker can write to it"


class WorkerState(Enum):
    """Only an ACTIVE worker gets jobs. A slow or frozen one is ACTIVE too: `timing` tells how late it is."""

    ACTIVE = "trusted"
    FAULTY = "blamed for a wrong answer, in this product or an earlier one"
    FAILED = "a job of this product raised an exception"
    LOST = "it has ended, or cannot be reached"


class NodeState(Enum):
    """What a report says of a node. It follows from the node's workers, and the first that fits is given."""

    FAULTY = "faulty"
    LOST = "lost"
    SILENT = "silent"
    IDLE = "idle"
    SLOW = "slow"
    OK = "ok"


_B, _P, _W = BatchState, PieceState, WorkerState
MOVES: dict[Enum, set[Enum]] = {
    _B.WAITING: {_B.STALLED, _B.SENT, _B.CLOSED},
    _B.STALLED: {_B.LATE, _B.CLOSED},  # others may have its symbols by now, so it is never counted on again
    _B.SENT: {_B.LATE, _B.CANCELLED, _B.ABANDONED, _B.CLOSED},
    _B.LATE: {_B.CANCELLED, _B.ABANDONED, _B.CLOSED},
    _B.CANCELLED: {_B.ABANDONED, _B.CLOSED},
    _B.ABANDONED: {_B.CLOSED},
    _B.CLOSED: set(),
    _P.EMPTY: {_P.FILLING, _P.READY, _P.DROPPED},  # READY at once where the master itself writes it
    _P.FILLING: {_P.READY, _P.EMPTY, _P.DROPPED},  # EMPTY again if no writer is left, and none completed it
    _P.READY: {_P.DROPPED},
    _P.DROPPED: set(),
    _W.ACTIVE: {_W.FAULTY, _W.FAILED, _W.LOST},
    # ACTIVE again if another rank proves to be the cause, or if no other worker is left.
    _W.FAULTY: {_W.ACTIVE, _W.FAILED, _W.LOST},
    _W.FAILED: {_W.ACTIVE, _W.LOST},  # ACTIVE again in the next product
    _W.LOST: set(),
}

COUNTED_ON = (_B.WAITING, _B.SENT)

AnyState = TypeVar("AnyState", bound=Enum)


class _Stateful(Protocol[AnyState]):
    state: AnyState


def move(thing: _Stateful[AnyState], state: AnyState) -> None:
    if state not in MOVES[thing.state]:
        raise RuntimeError(f"the scheduler tried to move from {thing.state} to {state}")
    thing.state = state

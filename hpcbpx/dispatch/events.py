"""What the dispatcher hears, and what it commands.

A *term* is the time in which one rank is the master of one group. An *attempt* is one group's go at one task.
Both are numbered, so that late word from a master that was given up does no harm.
"""

from dataclasses import dataclass

from hpcbpx.dispatch.tasks import Task


@dataclass(frozen=True)
class Event:
    """Something that happened at this time, by rank 0's clock."""

    time: float


@dataclass(frozen=True)
class Began(Event):
    """The product begins. These ranks did not answer in an earlier one."""

    silent: frozenset[int] = frozenset()


@dataclass(frozen=True)
class TimePassed(Event):
    """`wake_at` has come, and no message is waiting."""


@dataclass(frozen=True)
class Word(Event):
    """Any message from the rank that was appointed for this term. By itself it only shows that it lives."""

    group: int
    term: int
    rank: int


@dataclass(frozen=True)
class Ready(Word):
    """The master can take tasks."""


@dataclass(frozen=True)
class Advanced(Word):
    """This share of the attempt is verified."""

    attempt: int
    share: float


@dataclass(frozen=True)
class Finished(Word):
    """The attempt's values are in the file, or with rank 0. They count only after `Accept`."""

    attempt: int


@dataclass(frozen=True)
class Failed(Word):
    """The master cannot go on. If the fault is with the `whole_group`, no other master could."""

    reason: str
    whole_group: bool


@dataclass(frozen=True)
class Appoint:
    """Make this rank the group's master."""

    group: int
    term: int
    rank: int


@dataclass(frozen=True)
class Depose:
    """End this term. Its master may never hear of it."""

    group: int
    term: int
    rank: int


@dataclass(frozen=True)
class Assign:
    """Have the group's master compute a task."""

    group: int
    attempt: int
    task: Task


@dataclass(frozen=True)
class Withdraw:
    """The attempt will not count: its master is `lost`, or another group was sooner."""

    group: int
    attempt: int
    lost: bool


@dataclass(frozen=True)
class Accept:
    """The attempt's values are part of the result. No two accepted tasks overlap."""

    group: int
    attempt: int
    task: Task


@dataclass(frozen=True)
class Fail:
    """The product cannot be finished."""

    message: str


Command = Appoint | Depose | Assign | Withdraw | Accept | Fail

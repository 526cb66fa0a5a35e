"""What the dispatcher knows of each group and attempt. Only it changes these."""

from dataclasses import dataclass, field
from enum import Enum

from hpcbpx.dispatch import settings
from hpcbpx.dispatch.tasks import Task


class GroupState(Enum):
    """Only a READY group gets tasks."""

    VACANT = "it has no master, until one of its silent ranks speaks"
    STARTING = "a master is appointed"
    READY = "its master is idle, or has an attempt"
    RETIRED = "it has failed as a whole"


@dataclass(eq=False)
class Attempt:
    """One group's go at one task."""

    number: int
    task: Task
    began: float
    share: float = 0.0
    shared_at: float = 0.0
    """When its master told of that share."""
    backed_up: bool = False
    """Its task was queued again, so the product can do without it."""


@dataclass(eq=False)
class Group:
    """Nodes under one master."""

    index: int
    candidates: tuple[int, ...]
    """All its ranks, in the order in which they are made master."""
    beat_seconds: float
    state: GroupState = GroupState.VACANT
    term: int = -1
    master: int = -1
    heard: float = 0.0
    """When its master last spoke, or was given something to do."""
    has_spoken: bool = False
    patience: float = settings.SILENT_SECONDS
    silent: set[int] = field(default_factory=set)
    """The ranks that were given up as master, and have not spoken since."""
    failed: set[int] = field(default_factory=set)
    attempt: Attempt | None = None
    is_warm: bool = False
    """Its master has had an attempt before this one."""
    work: float = 0.0
    seconds: float = 0.0
    """Sums over its attempts, in which older ones weigh less. Their ratio is its rate."""

    @property
    def owes_word(self) -> bool:
        return self.state is GroupState.STARTING or self.attempt is not None

    @property
    def deadline(self) -> float:
        """When its master is given up, if it owes word."""
        is_loading = self.state is GroupState.STARTING and self.has_spoken
        return (
            self.heard + self.beat_seconds + self.patience * (settings.LOADING_PATIENCE if is_loading else 1)
        )

    @property
    def is_idle(self) -> bool:
        return self.state is GroupState.READY and self.attempt is None

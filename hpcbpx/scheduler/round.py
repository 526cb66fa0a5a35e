"""What the master is asked to do in one round, and what it counts meanwhile."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.plan.layout import Node
from hpcbpx.plan.pieces import Block
from hpcbpx.plan.work import Plan, Role, Segment
from hpcbpx.protocol.messages import Place

_MOST_EVENTS = 50_000
_FEWEST_EVENTS = 2_000
_BUDGET_PER_EVENT = 16 << 10
"""An event takes up to 2 KiB of the master's memory while the report is written."""


@dataclass(eq=False)
class Round:
    plan: Plan
    nodes: tuple[Node, ...]
    tokens: Mapping[int, int]
    """For each operand, a number that names its tile for as long as nodes may keep pieces of it."""
    piece_bytes: int
    """What a node may hold."""
    answer_bytes: int
    kept: frozenset[int] = frozenset()
    """Tokens that later rounds will use."""
    lent: Mapping[int, Place] = field(default_factory=dict)
    """Operands that the only node can read where they lie."""
    reader: Callable[[Block], Callable[[np.ndarray], None] | None] | None = None
    """Tells a node how to fetch a block from a shared file system."""
    kernel: Arithmetic | None = None
    """Multiplies in place of the plan's arithmetic."""
    destination: Callable[[Segment, int], np.ndarray] | None = None
    """Gives so many rows of C from a plain segment's first on, to a worker in the master's own process."""
    encode_on_master: bool = False
    relay: bool = False
    timeout: float = 0.0


@dataclass
class Tally:
    """Totals over the rounds of one product."""

    bytes: Counter[str] = field(default_factory=Counter)
    multiplications: int = 0
    encoding_additions: int = 0
    messages: int = 0
    volume: Counter[Role] = field(default_factory=Counter)
    """Entries of C times their depth, by how they were obtained."""
    node_work: dict[int, float] = field(default_factory=dict)
    node_seconds: dict[int, float] = field(default_factory=dict)
    faulty: set[int] = field(default_factory=set)
    """Ranks that get no more work, because they returned wrong numbers."""
    caught: set[int] = field(default_factory=set)
    """The nodes of all ranks that did."""
    events: list[tuple[int, int, str, float, float]] = field(default_factory=list)
    """Node, rank, kind of work, start and end."""
    cutoffs: list[float] = field(default_factory=list)
    most_events: int = _MOST_EVENTS

    @classmethod
    def within(cls, budget: int) -> "Tally":
        return cls(most_events=min(max(budget // _BUDGET_PER_EVENT, _FEWEST_EVENTS), _MOST_EVENTS))

    def record(self, node: int, rank: int, kind: str, start: float, end: float) -> None:
        if len(self.events) < self.most_events:
            self.events.append((node, rank, kind, start, end))

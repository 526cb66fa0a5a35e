"""A plan for one round, as a value: which node can compute which symbol, and what each one means.

A stripe is one codeword over some columns of A. Against a panel of B it makes a cell, the unit
that is decoded and verified. A lane is a run of a stripe's symbols that stack into one GEMM.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property

import numpy as np

from hpcbpx.codes.peeling import mask_of
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.system import System
from hpcbpx.plan.pieces import A, B, Piece, View

# A product with fewer columns than this is bound by memory, not by arithmetic.
_THIN = 12


class Role(Enum):
    DATA = "data"
    """A node's own share of C."""
    PARITY = "parity"
    """The redundancy that the scheme placed on a node."""
    REASSIGNED = "reassigned"
    """Another node's share, computed as it is."""


class Handover(Enum):
    """When a node that has run dry is given another's work."""

    NEVER = "never"
    LAST_RESORT = "last resort"
    EAGER = "eager"


@dataclass(frozen=True)
class Shape:
    """C is rows × columns, and each of its entries sums `depth` products."""

    depth: int
    rows: int
    columns: int


@dataclass(frozen=True)
class Problem:
    shape: Shape
    arithmetic: Arithmetic
    node_sizes: tuple[int, ...]
    gram: bool = False
    """B is A."""
    resident: bool = False
    """A stays on the nodes, so its pieces must not depend on B's width."""

    @property
    def b_operand(self) -> int:
        return A if self.gram else B


@dataclass(eq=False)
class Lane:
    """Symbol i is Σ piece[:, edges[i]:edges[i + 1]]ᵀ · rights[index] over the (piece, index) `terms`.

    It is equation ``first + i`` of the stripe's system if the lane is `coded`. Otherwise it is
    unknown ``first + i`` itself, and the lane's unknowns lie one below the other in C.
    """

    node: int | None
    role: Role
    coded: bool
    first: int
    edges: Sequence[int]
    terms: tuple[tuple[Piece, int], ...]

    @cached_property
    def count(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def mask(self) -> int:
        return ((1 << self.count) - 1) << self.first


@dataclass(eq=False)
class Stripe:
    system: System
    depth: range
    rows: np.ndarray
    """For each wanted unknown, its first row in C and the one after its last."""
    column_blocks: np.ndarray
    """For each wanted unknown, which of a cell's `columns` it covers."""
    lanes: list[Lane]
    spare_lanes: list[Lane]
    """Lanes of no node, which compute every wanted unknown as it is."""

    @cached_property
    def data_lanes(self) -> list[Lane]:
        return [lane for lane in self.lanes if lane.role is Role.DATA]

    @cached_property
    def row_ranges(self) -> tuple[range, ...]:
        merged: list[range] = []
        for start, stop in sorted({(start, stop) for start, stop in self.rows.tolist() if stop > start}):
            merged.append(range(merged.pop().start if merged and merged[-1].stop == start else start, stop))
        return tuple(merged)

    @cached_property
    def rowless(self) -> int:
        return mask_of(np.flatnonzero(self.rows[:, 0] == self.rows[:, 1]).tolist())


@dataclass(eq=False)
class Cell:
    stripe: Stripe
    columns: Sequence[range]
    """Adjacent blocks of C's columns."""
    rights: Sequence[View]

    @property
    def span(self) -> range:
        return range(self.columns[0].start, self.columns[-1].stop)

    @property
    def area(self) -> int:
        return sum(map(len, self.stripe.row_ranges)) * len(self.span)

    @property
    def empty(self) -> int:
        """The unknowns that have no entries, and so are known from the start."""
        empty = self.stripe.rowless
        for index, columns in enumerate(self.columns):
            if not columns:
                empty |= mask_of(np.flatnonzero(self.stripe.column_blocks == index).tolist())
        return empty

    def rectangles(self) -> np.ndarray:
        """Top, bottom, left and right in C of each wanted unknown."""
        sides = np.array([(columns.start, columns.stop) for columns in self.columns])
        return np.hstack([self.stripe.rows, sides[self.stripe.column_blocks]])


@dataclass(eq=False)
class Segment:
    """Symbols `start` to `stop` of a lane in a cell."""

    cell: Cell
    lane: Lane
    start: int
    stop: int

    @property
    def mask(self) -> int:
        return ((1 << (self.stop - self.start)) - 1) << (self.lane.first + self.start)

    @property
    def shape(self) -> tuple[int, int]:
        right = self.cell.rights[self.lane.terms[0][1]]
        return self.lane.edges[self.stop] - self.lane.edges[self.start], right.stop - right.start

    @property
    def factors(self) -> list[tuple[View, View]]:
        start, stop = self.lane.edges[self.start], self.lane.edges[self.stop]
        return [(View(piece, start, stop), self.cell.rights[index]) for piece, index in self.lane.terms]

    @property
    def multiplications(self) -> int:
        rows, columns = self.shape
        return rows * columns * self._depth

    @property
    def work(self) -> int:
        """The time that it takes, in the floating-point operations of a large GEMM."""
        rows, columns = self.shape
        return 2 * rows * max(columns, _THIN) * self._depth

    @property
    def _depth(self) -> int:
        return self.lane.terms[0][0].shape[0] * len(self.lane.terms)


@dataclass(eq=False)
class Plan:
    problem: Problem
    code: str
    tolerate: int
    cells: list[Cell]
    """In the order in which nodes compute their data."""
    mixed: frozenset[int] = frozenset()
    """The operands that enter mixes, whose columns must therefore be equilibrated."""
    handover: Handover = Handover.LAST_RESORT
    summed: bool = False
    """Each cell covers all of C over a part of the depth."""
    bands: Sequence[range] = ()
    """In a symmetric product, the blocks below these diagonal ones are left to be mirrored."""
    warnings: list[str] = field(default_factory=list)

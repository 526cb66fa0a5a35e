"""The plan of one round: which node can compute which symbol, and what each symbol means.

A plan is a value: it prints, compares and pickles. docs/architecture.md defines its words.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property

import numpy as np

from hpcbpx.codes.peeling import mask_of
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.sparse import packed_bytes
from hpcbpx.numerics.system import System
from hpcbpx.plan.pieces import A, B, Piece, View

# A product with fewer columns than this is bound by memory, and takes as long as one with this many.
_THIN = 12


def work_of(depth: int, rows: int, columns: int) -> int:
    """The time of a product in the one unit of work, which is a floating-point operation of a large GEMM."""
    return 2 * depth * rows * max(columns, _THIN)


class Role(Enum):
    """Why a node computes a symbol."""

    DATA = "data"
    """It is the node's own part of C."""
    PARITY = "parity"
    """It is redundancy that the scheme placed on the node."""
    REASSIGNED = "reassigned"
    """It is another node's part of C, computed as it is."""


class Handover(Enum):
    """When a node that has no work left is given another node's."""

    NEVER = "never"
    LAST_RESORT = "last resort"
    EAGER = "eager"


@dataclass(frozen=True)
class Shape:
    """C is rows × columns, and each of its entries sums `depth` products."""

    depth: int
    rows: int
    columns: int


Densities = tuple[float | None, float | None]
"""For A and for B, the share of its cells that a sparse operand stores, or None for a dense one."""


@dataclass(frozen=True)
class Problem:
    """What a plan is made for: a product, and the number of ranks in each node."""

    shape: Shape
    arithmetic: Arithmetic
    node_sizes: tuple[int, ...]
    densities: Densities = field(default=(None, None), kw_only=True)
    gram: bool = False
    """B is A."""
    resident: bool = False
    """A stays on the nodes, so its pieces must not depend on B's width."""
    streamed: bool = False
    """The pieces cross a network in slices, so the first ones should be small."""

    @property
    def b_operand(self) -> int:
        return A if self.gram else B

    @property
    def is_sparse(self) -> bool:
        return self.densities != (None, None)


@dataclass(frozen=True)
class Share:
    """Consecutive symbols of a stripe that one node can compute in one GEMM.

    Symbol i is Σ piece[:, edges[i]:edges[i + 1]]ᵀ · cell.rights[index] over the (piece, index) `terms`.
    It is equation ``first + i`` of the stripe's system if the share is `coded`. Otherwise it is
    unknown ``first + i`` itself, and the share's unknowns lie one below the other in C.
    """

    node: int | None
    role: Role
    coded: bool
    first: int
    edges: tuple[int, ...] | range
    terms: tuple[tuple[Piece, int], ...]

    @cached_property
    def count(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def mask(self) -> int:
        return ((1 << self.count) - 1) << self.first


def with_symbols(known: int, coded: int, symbols: Iterable[tuple[Share, int]]) -> tuple[int, int]:
    """The masks of a `System`, after adding these masks of the symbols of shares."""
    for share, mask in symbols:
        if share.coded:
            coded |= mask
        else:
            known |= mask
    return known, coded


@dataclass(frozen=True)
class Stripe:
    """One codeword over some columns of A."""

    system: System
    depth: range
    rows: tuple[tuple[int, int], ...]
    """For each wanted unknown, its first row in C and the one after its last."""
    column_blocks: tuple[int, ...]
    """For each wanted unknown, which of a cell's `columns` it covers."""
    shares: tuple[Share, ...]
    spare_shares: tuple[Share, ...]
    """Shares of no node, which compute every wanted unknown as it is."""

    @cached_property
    def data_shares(self) -> list[Share]:
        return [share for share in self.shares if share.role is Role.DATA]

    @cached_property
    def row_ranges(self) -> tuple[range, ...]:
        merged: list[range] = []
        for start, stop in sorted({(start, stop) for start, stop in self.rows if stop > start}):
            merged.append(range(merged.pop().start if merged and merged[-1].stop == start else start, stop))
        return tuple(merged)

    @cached_property
    def rowless(self) -> int:
        return mask_of(unknown for unknown, (start, stop) in enumerate(self.rows) if start == stop)


@dataclass(frozen=True)
class Cell:
    """A stripe against one panel of B. It is the unit that is decoded and verified."""

    number: int
    """Its position in the plan."""
    stripe: Stripe
    columns: tuple[range, ...]
    """Adjacent blocks of C's columns."""
    rights: tuple[View, ...]
    """The parts of B that its symbols multiply by."""
    cost: float = 1.0
    """Its work, over that of dense operands."""

    @property
    def span(self) -> range:
        return range(self.columns[0].start, self.columns[-1].stop)

    @cached_property
    def height(self) -> int:
        return sum(map(len, self.stripe.row_ranges))

    @property
    def area(self) -> int:
        return self.height * len(self.span)

    @cached_property
    def empty(self) -> int:
        """The unknowns that have no entries, and so are known from the start."""
        if all(self.columns):
            return self.stripe.rowless
        blocks = enumerate(self.stripe.column_blocks)
        return self.stripe.rowless | mask_of(unknown for unknown, block in blocks if not self.columns[block])

    def rectangles(self) -> np.ndarray:
        """Top, bottom, left and right in C of each wanted unknown."""
        sides = np.array([(columns.start, columns.stop) for columns in self.columns])
        return np.hstack([self.stripe.rows, sides[list(self.stripe.column_blocks)]])


def numbered(cells: Iterable[tuple[Stripe, Sequence[range], Sequence[View]]]) -> tuple[Cell, ...]:
    return tuple(
        Cell(number, stripe, tuple(columns), tuple(rights))
        for number, (stripe, columns, rights) in enumerate(cells)
    )


@dataclass(frozen=True)
class Segment:
    """Symbols `start` to `stop` of a share in a cell."""

    cell: Cell
    share: Share
    start: int
    stop: int

    @property
    def mask(self) -> int:
        return ((1 << (self.stop - self.start)) - 1) << (self.share.first + self.start)

    @property
    def shape(self) -> tuple[int, int]:
        right = self.cell.rights[self.share.terms[0][1]]
        return self.share.edges[self.stop] - self.share.edges[self.start], right.stop - right.start

    @property
    def depth(self) -> int:
        return self.share.terms[0][0].shape[0] * len(self.share.terms)

    @property
    def work(self) -> int:
        return math.ceil(work_of(self.depth, *self.shape) * self.cell.cost)

    @property
    def factors(self) -> list[tuple[View, View]]:
        start, stop = self.share.edges[self.start], self.share.edges[self.stop]
        return [(View(piece, start, stop), self.cell.rights[index]) for piece, index in self.share.terms]

    @property
    def rectangle(self) -> tuple[range, range]:
        """The rows and columns of C that it is, if it is not coded."""
        stripe, first = self.cell.stripe, self.share.first + self.start
        top = stripe.rows[first][0]
        return range(top, top + self.shape[0]), self.cell.columns[stripe.column_blocks[first]]

    def continues(self, previous: "Segment") -> bool:
        """Whether the two are one GEMM."""
        (left, right), *more = previous.factors
        (next_left, next_right), *next_more = self.factors
        adjacent = left.stop == next_left.start and left.piece == next_left.piece
        return adjacent and right == next_right and not more and not next_more


def pieces_of(segments: Iterable[Segment]) -> list[Piece]:
    return list({view.piece: None for segment in segments for pair in segment.factors for view in pair})


@dataclass(frozen=True, repr=False)
class Plan:
    """The cells of one round, and the rules of its scheme."""

    problem: Problem
    code: str
    tolerate: int
    cells: tuple[Cell, ...]
    """In the order in which nodes compute their data."""
    encoded: frozenset[int] = frozenset()
    """The operands that enter coded blocks, whose columns must therefore be scaled to equal norms."""
    handover: Handover = Handover.LAST_RESORT
    summed: bool = False
    """Each cell covers all of C over a part of the depth."""
    bands: tuple[range, ...] = ()
    """In a Gram matrix, the blocks below these diagonal ones are left to be mirrored."""
    warnings: tuple[str, ...] = ()
    entries: Mapping[Piece, int] = field(default_factory=dict, hash=False)
    """How many entries each block of a sparse operand has."""

    def is_sparse(self, piece: Piece) -> bool:
        return self.problem.densities[piece.operand] is not None

    def size_of(self, piece: Piece) -> int:
        """The bytes that a piece takes. For a sparse one, it is an estimate until the round has been read."""
        depth, width = piece.shape
        if (density := self.problem.densities[piece.operand]) is not None:
            entries = self.entries[piece] if self.entries else int(density * depth * width)
            return packed_bytes(depth, entries, self.problem.arithmetic.operand_type)
        return depth * width * self.problem.arithmetic.operand_type.itemsize

    def answer_size(self, segment: Segment) -> int:
        """The bytes that a segment's symbols take."""
        rows, columns = segment.shape
        return rows * columns * self.problem.arithmetic.symbol_type.itemsize

    def __repr__(self) -> str:
        shape, nodes = self.problem.shape, len(self.problem.node_sizes)
        work = [dict.fromkeys((Role.DATA, Role.PARITY), 0) for _ in range(nodes)]
        for cell in self.cells:
            for share in cell.stripe.shares:
                work[share.node or 0][share.role] += Segment(cell, share, 0, share.count).work
        lines = [
            f"Plan for {shape.depth} × {shape.rows} × {shape.columns} "
            f"{self.problem.arithmetic.result_type}: code {self.code}, tolerating {self.tolerate}, "
            f"{len(self.cells)} cells, handover {self.handover.value}",
            *(
                f"  node {node}: work on data {own[Role.DATA]:.3g}, on parity {own[Role.PARITY]:.3g}"
                for node, own in enumerate(work)
            ),
        ]
        return "\n".join(lines)

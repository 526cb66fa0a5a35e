"""Codes over a grid of C: the paper's own layout, and the two-dimensional product code."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hpcbpx.codes.code import Code, Symbol
from hpcbpx.codes.grid import rank_factors
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.recipes import Equation
from hpcbpx.numerics.system import System
from hpcbpx.plan.pieces import A, Block, Piece, View, combination, cut
from hpcbpx.plan.placement import Placements, panels_of
from hpcbpx.plan.weights import data_owners
from hpcbpx.plan.work import Plan, Problem, Role, Share, Stripe, numbered

Weights = tuple[tuple[int, float], ...]
"""A sum of an operand's blocks, as (block, weight) pairs."""


class Task(NamedTuple):
    """One symbol: a sum of products of a sum of A's blocks and a sum of B's."""

    role: Role
    coded: bool
    number: int
    """Its equation if `coded`, or else its unknown."""
    factors: tuple[tuple[Weights, Weights], ...]


@dataclass(frozen=True)
class GridCode:
    """Unknown ``i * b_blocks + j`` is block i of A against block j of B."""

    name: str
    a_blocks: int
    b_blocks: int
    system: System
    columns: Sequence[Sequence[Task]]
    depth_blocks: int = 1
    """Above one, the weights sum slices of the depth instead, and there is one block of each."""


def paper_grid(code: Code, arithmetic: Arithmetic) -> GridCode:
    """Each symbol costs as many GEMMs as the rank of its coefficient matrix."""
    owners = data_owners(code)
    equations: list[Equation] = []
    columns = []
    for index, symbols in enumerate(code.columns):
        tasks = []
        for symbol in symbols:
            factors = tuple(
                (tuple(rows.items()), tuple(sides.items()))
                for rows, sides in rank_factors(symbol, code.k, code.b)
            )
            if len(symbol) == 1 and owners.get(symbol[0]) == index:
                tasks.append(_plain_task(Role.DATA, symbol[0], code.b))
            else:
                tasks.append(Task(Role.PARITY, True, len(equations), factors))
                equations.append(_unit(symbol))
        columns.append(tasks)
    return GridCode(code.name, code.k, code.b, System(arithmetic, code.blocks, tuple(equations)), columns)


def product_grid(over_a: Code, over_b: Code, arithmetic: Arithmetic) -> GridCode:
    """Node (x, y) multiplies column x of the code over A by column y of the code over B.

    Every product of two symbols is an unknown, tied to the others along its row and its column.
    Peeling those ties is decoding by rows and columns in turn.
    """
    singles: list[list[tuple[int, ...]]] = [
        [(block,) for block in range(code.blocks)] for code in (over_a, over_b)
    ]
    sums = [{symbol: None for column in code.columns for symbol in column} for code in (over_a, over_b)]
    unknown = {pair: index for index, pair in enumerate(itertools.product(*singles))}
    wanted = len(unknown)
    for pair in itertools.product([*singles[0], *sums[0]], [*singles[1], *sums[1]]):
        unknown.setdefault(pair, len(unknown))
    constraints: list[Equation] = []
    for (left, right), index in unknown.items():
        if len(left) > 1:
            constraints.append(((index, -1.0), *((unknown[(block,), right], 1.0) for block in left)))
        if len(right) > 1:
            constraints.append(((index, -1.0), *((unknown[left, (block,)], 1.0) for block in right)))
    equations: list[Equation] = []
    noise = []
    owned: set[int] = set()
    systematic = data_owners(over_a) and data_owners(over_b)
    columns = []
    for lefts, rights in itertools.product(over_a.columns, over_b.columns):
        tasks = []
        for left, right in itertools.product(lefts, rights):
            index = unknown[left, right]
            if systematic and index < wanted and index not in owned:
                owned.add(index)
                tasks.append(_plain_task(Role.DATA, index, over_b.blocks))
            else:
                tasks.append(Task(Role.PARITY, True, len(equations), ((_unit(left), _unit(right)),)))
                equations.append(((index, 1.0),))
                noise.append(math.sqrt(len(left) * len(right)))
        columns.append(tasks)
    system = System(arithmetic, len(unknown), tuple(equations), wanted, tuple(constraints), tuple(noise))
    return GridCode(f"{over_a.name} × {over_b.name}", over_a.blocks, over_b.blocks, system, columns)


def _unit(symbol: Symbol) -> Weights:
    return tuple((block, 1.0) for block in symbol)


def _plain_task(role: Role, unknown: int, b_blocks: int) -> Task:
    row, column = divmod(unknown, b_blocks)
    return Task(role, False, unknown, ((_unit((row,)), _unit((column,))),))


class _Side:
    """The pieces made from one range of an operand's columns."""

    def __init__(self, operand: int, depth: range, columns: range, blocks: int, depth_blocks: int) -> None:
        self.ranges = cut(columns, blocks)
        self.blocks = [Block(operand, depth, (part,)) for part in self.ranges]
        self._terms = self.blocks
        if depth_blocks > 1:
            self._terms = [Block(operand, part, (columns,)) for part in cut(depth, depth_blocks)]
        self._padded = max(block.shape[0] for block in self._terms), max(map(len, self.ranges))
        self._coded: dict[Weights, Piece] = {}

    def piece(self, weights: Weights, coded: bool) -> Piece:
        if not coded:
            return self.blocks[weights[0][0]]
        if weights not in self._coded:
            terms = [(weight, self._terms[block]) for block, weight in weights]
            self._coded[weights] = combination(terms, self._padded)
        return self._coded[weights]


def grid_plan(
    problem: Problem, code: GridCode, placements: Placements, tolerate: int, panel_width: int
) -> Plan:
    depth = range(problem.shape.depth)
    unknowns = range(code.a_blocks * code.b_blocks)
    spare_tasks = [_plain_task(Role.REASSIGNED, unknown, code.b_blocks) for unknown in unknowns]
    rights: dict[tuple[Weights, bool], int] = {}

    def share(side: _Side, node: int | None, task: Task) -> Share:
        terms = tuple(
            (side.piece(left, task.coded), rights.setdefault((right, task.coded), len(rights)))
            for left, right in task.factors
        )
        return Share(node, task.role, task.coded, task.number, (0, terms[0][0].shape[1]), terms)

    stripes = []
    column_blocks = tuple(unknown % code.b_blocks for unknown in unknowns)
    for nodes, columns in zip(placements, cut(range(problem.shape.rows), len(placements)), strict=True):
        if columns:
            side = _Side(A, depth, columns, code.a_blocks, code.depth_blocks)
            rows = tuple((part.start, part.stop) for part in side.ranges for _ in range(code.b_blocks))
            shares = tuple(
                share(side, node, task)
                for node, tasks in zip(nodes, code.columns, strict=True)
                for task in tasks
            )
            spare = tuple(share(side, None, task) for task in spare_tasks)
            stripes.append(Stripe(code.system, depth, rows, column_blocks, shares, spare))
    cells = []
    for columns in panels_of(problem, panel_width):
        side = _Side(problem.b_operand, depth, columns, code.b_blocks, code.depth_blocks)
        views = [View.whole(side.piece(*right)) for right in rights]
        cells += [(stripe, side.ranges, views) for stripe in stripes]
    encoded = frozenset([A, problem.b_operand] if code.system.equations else [])
    return Plan(problem, code.name, tolerate, numbered(cells), encoded)

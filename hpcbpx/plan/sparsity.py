"""Which operands stay sparse, and what their pieces and cells cost."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.sparse import INDEX, MOST_ENTRIES
from hpcbpx.plan.pieces import A, B, Block, Piece
from hpcbpx.plan.work import Cell, Densities, Plan, Problem, Shape, work_of

SPARSE_BELOW = 0.15
"""From about this density on, a GEMM of the dense blocks is as quick as the sparse kernels."""
SMALL_PRODUCT = 1 << 30
"""A GEMM does this many multiplications in less time than it takes to load the sparse kernels."""
SMALL_OPERAND = 1 << 22
"""And this many cells are as quickly made dense."""
_HEADROOM = 1.25  # for a round that has more than its share of an operand's entries
_PANEL_WIDTH = 512  # no panel of a wide operand is narrower

# The work of the sparse kernels, in floating-point operations of a large GEMM.
_PER_SPARSE_TERM, _PER_DENSE_TERM, _PER_ENTRY, _PER_CELL, _PER_ROW = 45, 15, 600, 100, 1500

Counter = Callable[[int, range, range], int]
"""Counts the entries of a sparse operand in some rows and columns."""


def worth_keeping(densities: Densities, shape: Shape, arithmetic: Arithmetic) -> Densities:
    """The densities of the operands that are quicker to multiply sparse, and None for the others."""
    is_small = shape.depth * shape.rows * shape.columns < SMALL_PRODUCT
    if arithmetic.modulus or (is_small and shape.depth * max(shape.rows, shape.columns) < SMALL_OPERAND):
        return None, None
    a, b = (density if density is not None and density < SPARSE_BELOW else None for density in densities)
    return a, b


def most_entries(density: float, depth: int, width: int) -> int:
    """The entries that a round has room for, in a part of this shape."""
    return min(math.ceil(_HEADROOM * density * depth * width) + width, MOST_ENTRIES)


def operand_bytes(problem: Problem, operand: int) -> float:
    """The most that an operand takes in one round."""
    depth, width = problem.shape.depth, (problem.shape.rows, problem.shape.columns)[operand]
    density, arithmetic = problem.densities[operand], problem.arithmetic
    size = arithmetic.operand_type.itemsize
    if density is None:
        return depth * width * size
    entries = most_entries(density, depth, width)
    if max(entries, depth) >= MOST_ENTRIES:
        return math.inf
    # Each panel has its own starts of rows, and verification keeps a sketch of it.
    per_panel = INDEX.itemsize + size * (32 if arithmetic.exact else 2)
    return entries * (size + INDEX.itemsize) + depth * (per_panel * (width // _PANEL_WIDTH + 1) + 16)


def dense_depth(problem: Problem) -> int:
    """The depth at which dense operands would take as much room. Shapes are compared by it."""
    shape = problem.shape
    if not problem.is_sparse:
        return shape.depth
    size, width = operand_bytes(problem, A), shape.rows
    if not problem.resident:  # the pieces of a resident A must not depend on B
        size, width = size + operand_bytes(problem, B), width + shape.columns
    return int(min(size / (width * problem.arithmetic.operand_type.itemsize), shape.depth))


def with_entries(plan: Plan, count: Counter) -> Plan:
    """The plan for the very entries that a round has read."""
    densities = plan.problem.densities
    entries: dict[Piece, int] = {
        block: count(block.operand, block.depth, block.columns[0])
        for block in set(_blocks(plan))
        if densities[block.operand] is not None
    }
    cells = tuple(replace(cell, cost=_cost(plan.problem, cell, count)) for cell in plan.cells)
    return replace(plan, cells=cells, entries=entries)


def _blocks(plan: Plan) -> Iterator[Block]:
    pieces = [view.piece for cell in plan.cells for view in cell.rights]
    for stripe in {id(cell.stripe): cell.stripe for cell in plan.cells}.values():
        pieces += [piece for share in (*stripe.shares, *stripe.spare_shares) for piece, _ in share.terms]
    return (piece for piece in pieces if isinstance(piece, Block))


def _cost(problem: Problem, cell: Cell, count: Counter) -> float:
    depth, (a_density, b_density) = cell.stripe.depth, problem.densities
    if not cell.area or not depth:
        return 1.0
    a_entries = None if a_density is None else sum(count(A, depth, rows) for rows in cell.stripe.row_ranges)
    b_entries = None if b_density is None else count(problem.b_operand, depth, cell.span)
    if a_entries is not None and b_entries is not None:
        work = a_entries * (_PER_ENTRY + _PER_SPARSE_TERM * b_entries / len(depth))
    else:
        work = _PER_DENSE_TERM * ((a_entries or 0) * len(cell.span) + (b_entries or 0) * cell.height)
    # The cells that a node multiplies at once share the search through the rows.
    work += _PER_CELL * cell.area + _PER_ROW * len(depth) * cell.height / problem.shape.rows
    return work / work_of(len(depth), cell.height, len(cell.span))

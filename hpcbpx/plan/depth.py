"""A split along the depth, for operands so deep that sending all of B to each node would dominate.

C is then a sum of partial products that share no factor, so no sum of them is cheaper than its
terms. The best code is repetition: `tolerate` other nodes can compute each slice, and fetch it only then.
"""

from hpcbpx.numerics.system import System
from hpcbpx.plan.pieces import A, Block, View, cut
from hpcbpx.plan.placement import scattered
from hpcbpx.plan.sparsity import dense_depth
from hpcbpx.plan.work import Plan, Problem, Role, Share, Stripe, numbered

_LEAST_ASPECT = 16
_LEAST_ENTRIES = 1 << 20
_SLICES_PER_RANK = 24
_RESIDENT_SLICES_PER_RANK = 10  # B may be a single column, and each slice of it is a message
_SLICE_ENTRIES = 1 << 18


def is_deep(problem: Problem) -> bool:
    depth, widths = dense_depth(problem), _widths(problem)
    return (
        depth >= _LEAST_ASPECT * max(widths) * len(problem.node_sizes) ** 0.5
        and depth * min(widths) >= _LEAST_ENTRIES
    )


def _widths(problem: Problem) -> tuple[int, ...]:
    """The widths that the slices may depend on. Those of a resident A must not depend on B."""
    return (problem.shape.rows,) if problem.resident else (problem.shape.rows, problem.shape.columns)


def depth_plan(problem: Problem, tolerate: int) -> Plan:
    shape, sizes = problem.shape, problem.node_sizes
    width = max(_widths(problem))
    per_rank = _RESIDENT_SLICES_PER_RANK if problem.resident else _SLICES_PER_RANK
    # A slice is worth a message, and several times deeper than the partial product that it returns.
    deep = dense_depth(problem)
    most = min(deep * width // _SLICE_ENTRIES, deep // (4 * width)) // len(sizes)
    placements = scattered(len(sizes), tolerate, max(1, min(most, per_rank * max(sizes))))
    system = System(problem.arithmetic, 1, ())
    rows, edges, columns = ((0, shape.rows),), (0, shape.rows), range(shape.columns)
    cells = []
    slices = cut(range(shape.depth), [sizes[nodes[0]] for nodes in placements])
    for (owner, *stand_ins), depth in zip(placements, slices, strict=True):
        terms = ((Block(A, depth, (range(shape.rows),)), 0),)
        shares = [Share(owner, Role.DATA, False, 0, edges, terms)]
        shares += [Share(node, Role.PARITY, False, 0, edges, terms) for node in stand_ins]
        spare = Share(None, Role.REASSIGNED, False, 0, edges, terms)
        stripe = Stripe(system, depth, rows, (0,), tuple(shares), (spare,))
        if depth:
            cells.append((stripe, [columns], [View.whole(Block(problem.b_operand, depth, (columns,)))]))
    return Plan(problem, f"depth slices, {tolerate + 1}-fold", tolerate, numbered(cells), summed=True)

"""Each scheme's plan for a problem."""

import contextlib
import itertools
import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from hpcbpx.codes.catalogue import select_code
from hpcbpx.codes.code import Code
from hpcbpx.errors import InputError
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.options import MOST_TOLERATED, Options
from hpcbpx.plan.depth import depth_plan, is_deep
from hpcbpx.plan.evaluation import matdot_code, polynomial_code
from hpcbpx.plan.grid import GridCode, grid_plan, paper_grid, product_grid
from hpcbpx.plan.pieces import A
from hpcbpx.plan.placement import rotated, scattered
from hpcbpx.plan.strips import strip_plan
from hpcbpx.plan.work import Handover, Plan, Problem, with_symbols

_STRIPS = 32
_GRID_STRIPS = 4
_NAMED_CODE_STRIPS = 8  # a code without a systematic part loses digits with each further strip
_MOST_PROCESSORS = 32
_MOST_PRODUCT_NODES = 36
_SAMPLED_LOSSES = 20


@dataclass(frozen=True)
class Scheme:
    """A scheme as chosen for a cluster, before any shape is known."""

    name: str
    tolerate: int
    layout: str = "strips"
    code: Code | None = None
    """None leaves the code to the plan."""
    warnings: tuple[str, ...] = ()


def choose_scheme(options: Options, nodes: int) -> Scheme:
    name, tolerate = options.scheme, options.tolerate
    if name == "uncoded":
        return Scheme(
            name,
            0,
            warnings=("the uncoded scheme ignores tolerate: it waits for every node",) * bool(tolerate),
        )
    if tolerate is not None and tolerate > MOST_TOLERATED:
        raise InputError(f"cannot tolerate {tolerate} lost nodes; the most is {MOST_TOLERATED}")
    if tolerate is not None and tolerate >= nodes:
        raise InputError(
            f"cannot tolerate {tolerate} lost node{'s' * (tolerate > 1)} out of {nodes}: that takes at least "
            f"{tolerate + 1} nodes besides rank 0; start more ranks, put fewer in a node, or tolerate less"
        )
    if options.code is None and name != "array":
        return Scheme(name, min(1, nodes - 1) if tolerate is None else tolerate, options.layout)
    strips = _GRID_STRIPS if options.layout == "grid" else _NAMED_CODE_STRIPS
    code = select_code(name, options.code, nodes, tolerate, strips)
    if code.n > nodes:
        raise InputError(
            f"the code {code.name} needs {code.n} nodes, and there are {nodes}; start more nodes"
        )
    if tolerate is not None and tolerate > code.tolerance:
        raise InputError(
            f"the code {code.name} tolerates {code.tolerance} lost nodes, not {tolerate}; "
            "tolerate less, or choose another code"
        )
    return Scheme(
        name, min(code.tolerance, MOST_TOLERATED) if tolerate is None else tolerate, options.layout, code
    )


def may_use_copies(scheme: Scheme) -> bool:
    """Whether the user has left it open how the redundancy is made, or has asked for copies."""
    free = scheme.name in ("mojette", "replication", "dynamic", "uncoded")
    return free and scheme.code is None and scheme.layout == "strips"


def splits_depth(scheme: Scheme, problem: Problem) -> bool:
    return may_use_copies(scheme) and is_deep(problem)


@lru_cache(maxsize=32)
def make_plan(scheme: Scheme, problem: Problem) -> Plan:
    copies = 0 if scheme.name == "dynamic" else scheme.tolerate
    # Sums of sparse strips fill in, so a sparse A is copied instead.
    build = _BUILDERS[scheme.name] if problem.densities[A] is None else _repetition
    plan = depth_plan(problem, copies) if splits_depth(scheme, problem) else build(scheme, problem)
    handover = {"uncoded": Handover.NEVER, "dynamic": Handover.EAGER}.get(scheme.name, Handover.LAST_RESORT)
    plan = replace(plan, tolerate=scheme.tolerate, handover=handover)
    # The tests try the default code on every loss of up to four nodes.
    default = scheme.name == "mojette" and scheme.code is None and scheme.layout == "strips"
    if (
        plan.encoded
        and not (default and scheme.tolerate <= 4)
        and not problem.arithmetic.exact
        and not _keeps_bound(plan)
    ):
        warning = (
            f"{plan.code} cannot keep the error bound in {problem.arithmetic.result_type} after every "
            f"loss of {plan.tolerate} nodes; what it cannot decode accurately is computed again instead"
        )
        plan = replace(plan, warnings=(warning,))
    return plan


def _keeps_bound(plan: Plan) -> bool:
    stripe = plan.cells[0].stripe
    nodes = sorted({share.node or 0 for share in stripe.shares})
    for lost in _losses(nodes, min(plan.tolerate, len(nodes))):
        symbols = ((share, share.mask) for share in stripe.shares if share.node not in lost)
        if stripe.system.undetermined(*with_symbols(plan.cells[0].empty, 0, symbols)):
            return False
    return True


def _losses(nodes: list[int], count: int) -> Iterator[tuple[int, ...]]:
    if math.comb(len(nodes), count) <= _SAMPLED_LOSSES:
        yield from itertools.combinations(nodes, count)
        return
    yield from (tuple(nodes[:count]), tuple(nodes[-count:]))  # the worst for evaluation codes
    rng = random.Random(0)
    yield from (tuple(rng.sample(nodes, count)) for _ in range(_SAMPLED_LOSSES))


def default_mojette_size(nodes: int, tolerate: int, arithmetic: Arithmetic) -> tuple[int, int]:
    """Its lines, and the most strips in each. More spread a loss more evenly, but add more rounding error."""
    if arithmetic.tolerance > 1e-10 and tolerate:
        most_lines, strips = (8 if tolerate <= 3 else 4), _STRIPS // 2
    else:
        most_lines, strips = (14 if tolerate <= 2 else 8), _STRIPS
    return min(nodes - tolerate, most_lines) if tolerate else 1, strips


def default_mojette(nodes: int, tolerate: int, arithmetic: Arithmetic, strips: int = _STRIPS) -> Code:
    lines, most_strips = default_mojette_size(nodes, tolerate, arithmetic)
    return select_code("mojette", None, lines + tolerate, tolerate, min(strips, most_strips))


def _array_code(scheme: Scheme, problem: Problem) -> Plan:
    nodes = len(problem.node_sizes)
    strips = _GRID_STRIPS if scheme.layout == "grid" else _STRIPS
    code = scheme.code or default_mojette(nodes, scheme.tolerate, problem.arithmetic, strips)
    placements = rotated(nodes, code.n)
    if scheme.layout == "grid":
        return grid_plan(
            problem, _paper_grid(code, problem.arithmetic), placements, scheme.tolerate, 512 * code.b
        )
    if scheme.code is not None and code.k * code.b < _STRIPS // 2:
        placements *= 2  # with few symbols, more of a straggler's work would be redone
    return strip_plan(problem, code, placements, scheme.tolerate)


_paper_grid = lru_cache(maxsize=8)(paper_grid)


def _repetition(scheme: Scheme, problem: Problem) -> Plan:
    nodes = len(problem.node_sizes)
    copies = 0 if scheme.name in ("dynamic", "uncoded") else scheme.tolerate
    column = tuple((strip,) for strip in range(_STRIPS))
    code = Code(
        f"{copies + 1}-fold replication" if copies else "none", 1, _STRIPS, (column,) * (copies + 1), copies
    )
    spread = 1 if scheme.name == "uncoded" else max(1, min(nodes - 1, 8))
    return strip_plan(problem, code, scattered(nodes, copies, spread), copies)


def _product(scheme: Scheme, problem: Problem) -> Plan:
    nodes = len(problem.node_sizes)
    code = _product_code(min(nodes, _MOST_PRODUCT_NODES), scheme.tolerate, problem.arithmetic)
    return grid_plan(problem, code, rotated(nodes, len(code.columns)), scheme.tolerate, 512 * code.b_blocks)


@lru_cache(maxsize=8)
def _product_code(nodes: int, tolerate: int, arithmetic: Arithmetic) -> GridCode:
    """Components that tolerate t₁ and t₂ make a product that tolerates (t₁ + 1)(t₂ + 1) − 1."""
    shapes = [
        (n1, t1, n2, t2)
        for n1 in range(1, nodes + 1)
        for n2 in range(1, min(n1, nodes // n1) + 1)
        for t1 in range(n1)
        for t2 in range(n2)
        if (t1 + 1) * (t2 + 1) > tolerate
    ]

    def merit(shape: tuple[int, int, int, int]) -> tuple[bool, int, int]:
        n1, t1, n2, t2 = shape
        return bool(tolerate and t1 and t2), (n1 - t1) * (n2 - t2), n2

    for n1, t1, n2, t2 in sorted(shapes, key=merit, reverse=True):
        with contextlib.suppress(InputError):  # no such component is known
            over_a, over_b = (select_code("array", None, n, t, 1) for n, t in ((n1, t1), (n2, t2)))
            return product_grid(over_a, over_b, arithmetic)
    raise InputError(f"no product code on {nodes} nodes tolerates {tolerate}; use the mojette scheme")


def _evaluation(scheme: Scheme, problem: Problem) -> Plan:
    sizes, tolerate = problem.node_sizes, scheme.tolerate
    if sum(sizes) <= _MOST_PROCESSORS:
        processors, placements = sizes, rotated(len(sizes), len(sizes))[:1]
    else:
        processors = (1,) * min(len(sizes), tolerate + 8)
        placements = rotated(len(sizes), len(processors))
    threshold = sum(sorted(processors)[: len(processors) - tolerate])
    code = _evaluation_code(scheme.name, processors, threshold, problem.arithmetic)
    return grid_plan(problem, code, placements, tolerate, 256 * code.b_blocks)


@lru_cache(maxsize=8)
def _evaluation_code(
    name: str, processors: tuple[int, ...], threshold: int, arithmetic: Arithmetic
) -> GridCode:
    return (polynomial_code if name == "polynomial" else matdot_code)(processors, threshold, arithmetic)


_BUILDERS: dict[str, Callable[[Scheme, Problem], Plan]] = {
    "mojette": _array_code,
    "array": _array_code,
    "product": _product,
    "polynomial": _evaluation,
    "matdot": _evaluation,
    "replication": _repetition,
    "dynamic": _repetition,
    "uncoded": _repetition,
}

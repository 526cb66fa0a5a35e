"""Codes over column strips of A, where a symbol (Σ Aᵢ)ᵀB costs one GEMM."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpcbpx.codes.code import Code
from hpcbpx.codes.peeling import mask_of
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.plan.pieces import A, Block, CodedBlock, View, cut
from hpcbpx.plan.placement import Placements, panels_of, row_bands_of
from hpcbpx.plan.weights import WeightedCode, weighted
from hpcbpx.plan.work import Plan, Problem, Role, Share, Stripe, numbered

# More bands skip more of a Gram matrix, but a node's share of each must still make a wide GEMM.
_BAND_WIDTH_PER_NODE = 256
_MOST_BANDS = 8
# BLAS and the sparse kernel skip half of a diagonal block by themselves, and are quicker on wide blocks.
_LONE_BAND_WIDTH = 2000


def strip_plan(problem: Problem, code: Code, placements: Placements, tolerate: int) -> Plan:
    """One stripe of `code` for each placement, against each panel of B."""
    shape, depth = problem.shape, range(problem.shape.depth)
    layout = (code, problem.arithmetic, placements, problem.node_sizes, depth)
    cells = []
    bands: list[range] = []
    if problem.gram:
        count = shape.rows // (_BAND_WIDTH_PER_NODE * max(2, len(problem.node_sizes)))
        if problem.node_sizes == (1,) and (problem.is_sparse or not problem.arithmetic.exact):
            count = shape.rows // _LONE_BAND_WIDTH
        bands = cut(range(shape.rows), min(max(count, 1), _MOST_BANDS))
        stripes: list[Stripe] = []
        for band in bands:
            # A node finds its strips inside the panels, which it holds anyway.
            panel = Block(A, depth, (band,))
            stripes += _stripes(*layout, band, panel)
            cells += [(stripe, [band], [View.whole(panel)]) for stripe in stripes]
        if len(problem.node_sizes) == 1:  # band by band, as with `row_bands_of`
            cells.sort(key=lambda cell: cell[0].row_ranges[0].start)
    else:
        for rows in row_bands_of(problem):
            stripes = _stripes(*layout, rows, None)
            for columns in panels_of(problem):
                right = View.whole(Block(problem.b_operand, depth, (columns,)))
                cells += [(stripe, [columns], [right]) for stripe in stripes]
    encoded = frozenset([A] if weighted(code, problem.arithmetic).system.equations else [])
    return Plan(problem, code.name, tolerate, numbered(cells), encoded, bands=tuple(bands))


@dataclass(frozen=True)
class _Lot:
    """A run of one stripe's unknowns, and the columns of A that they are."""

    unknowns: range
    node: int | None
    columns: range


# Products with a resident A differ only in the width of B, and so have the same stripes.
@lru_cache(maxsize=16)
def _stripes(
    code: Code,
    arithmetic: Arithmetic,
    placements: Placements,
    node_sizes: tuple[int, ...],
    depth: range,
    columns: range,
    panel: Block | None,
) -> list[Stripe]:
    scheme = weighted(code, arithmetic)
    lots = _deal_columns(scheme, placements, node_sizes, columns)
    spans: dict[int | None, range] = {}
    for lot in itertools.chain.from_iterable(lots):
        spans[lot.node] = range(spans.get(lot.node, lot.columns).start, lot.columns.stop)
    homes = {node: panel or Block(A, depth, (span,)) for node, span in spans.items()}
    return [
        _stripe(scheme, nodes, own, depth, homes, panel)
        for nodes, own in zip(placements, lots, strict=True)
        if any(lot.columns for lot in own)
    ]


def _deal_columns(
    scheme: WeightedCode, placements: Placements, node_sizes: Sequence[int], columns: range
) -> list[list[_Lot]]:
    """Give each node adjacent columns of A, as many as befits its ranks, so that its data are one GEMM."""
    holders = {column.data: index for index, column in enumerate(scheme.columns) if column.data}
    runs = [
        (nodes[holders[unknowns]] if holders else None, stripe, unknowns)
        for stripe, nodes in enumerate(placements)
        for unknowns in scheme.lots
    ]
    runs.sort(key=lambda run: run[0] or 0)
    weights = [len(unknowns) * (1 if node is None else node_sizes[node]) for node, _, unknowns in runs]
    lots: list[list[_Lot]] = [[] for _ in placements]
    for (node, stripe, unknowns), part in zip(runs, cut(columns, weights), strict=True):
        lots[stripe].append(_Lot(unknowns, node, part))
    return lots


def _stripe(
    scheme: WeightedCode,
    nodes: Sequence[int],
    lots: Sequence[_Lot],
    depth: range,
    homes: dict[int | None, Block],
    panel: Block | None,
) -> Stripe:
    width = max(math.ceil(len(lot.columns) / len(lot.unknowns)) for lot in lots)
    rows = np.empty((scheme.system.unknowns, 2), np.int64)
    source = panel or Block(A, depth, tuple(lot.columns for lot in lots if lot.columns))
    in_source = np.empty_like(rows)
    edges = {}
    packed = 0
    for lot in lots:
        edges[lot.unknowns] = own = np.minimum(np.arange(len(lot.unknowns) + 1) * width, len(lot.columns))
        strips = np.stack([own[:-1], own[1:]], axis=1)
        rows[lot.unknowns.start : lot.unknowns.stop] = lot.columns.start + strips
        offset = lot.columns.start - panel.columns[0].start if panel else packed
        in_source[lot.unknowns.start : lot.unknowns.stop] = offset + strips
        packed += len(lot.columns)

    parts = tuple((0, left, right) for left, right in in_source.tolist())

    def plain(lot: _Lot, node: int | None, role: Role) -> Share:
        block = homes[node] if role is Role.DATA else panel or Block(A, depth, (lot.columns,))
        offset = lot.columns.start - block.columns[0].start
        in_block = tuple((offset + edges[lot.unknowns]).tolist())
        return Share(node, role, False, lot.unknowns.start, in_block, ((block, 0),))

    def coded(node: int, equations: range) -> Share:
        sums = scheme.system.equations[equations.start : equations.stop]
        block = CodedBlock(A, (len(depth), len(sums) * width), (source,), sums, parts, not panel)
        in_block = range(0, block.shape[1] + 1, width)
        return Share(node, Role.PARITY, True, equations.start, in_block, ((block, 0),))

    occupied = mask_of(np.flatnonzero(rows[:, 0] < rows[:, 1]).tolist())
    filled = {lot.unknowns: lot for lot in lots if lot.columns}
    shares = [plain(lot, lot.node, Role.DATA) for lot in filled.values() if lot.node is not None]
    for node, column in zip(nodes, scheme.columns, strict=True):
        shares += [plain(filled[copy], node, Role.PARITY) for copy in column.copies if copy in filled]
        # Where A has fewer columns than the code has strips, symbols at the ends sum nothing.
        if needed := [index for index in column.equations if scheme.system.supports[index] & occupied]:
            shares.append(coded(node, range(needed[0], needed[-1] + 1)))
    spare = tuple(plain(lot, None, Role.REASSIGNED) for lot in filled.values())
    in_product = tuple((top, bottom) for top, bottom in rows.tolist())
    return Stripe(scheme.system, depth, in_product, (0,) * len(rows), tuple(shares), spare)

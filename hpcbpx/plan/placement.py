"""Which nodes share a stripe, and how B is cut into panels."""

from hpcbpx.plan.pieces import cut
from hpcbpx.plan.work import Problem

Placements = tuple[tuple[int, ...], ...]
"""For each stripe, the node that holds each column of the code."""

# Narrower panels make BLAS pack A more often; wider ones delay the first GEMM and make the last ones long.
# OpenBLAS on Zen 3 is also 4% quicker at this width than at 1,024.
_PANEL_WIDTH = 768
_NARROW_PANEL_WIDTH, _LARGE_PANEL_BYTES = 384, 16 << 20
_MOST_PANELS = 16
_LONE_RANK_FACTOR = 8  # its BLAS may have all the host's cores, and needs GEMMs to match
_BAND_HEIGHT = 1536
_LEAST_BAND_ENTRIES = 1 << 21
_LEAST_ROWS_PER_NODE = 500  # a thinner GEMM loses more than a percent


def rotated(nodes: int, length: int) -> Placements:
    """Every node holds each column once. With more nodes than columns, the stripes overlap in a ring."""
    return tuple(tuple((first + column) % nodes for column in range(length)) for first in range(nodes))


def scattered(nodes: int, copies: int, spread: int) -> Placements:
    """`spread` stripes for each node, whose further `copies` go to different neighbours each time."""
    return tuple(
        (owner, *((owner + 1 + (turn + copy) % (nodes - 1)) % nodes for copy in range(copies)))
        for turn in range(spread)
        for owner in range(nodes)
    )


def panels_of(problem: Problem, width: int | None = None) -> list[range]:
    width = width or (_NARROW_PANEL_WIDTH if _gains_by_narrow_panels(problem) else _PANEL_WIDTH)
    if problem.node_sizes == (1,):
        width *= _LONE_RANK_FACTOR
    columns = problem.shape.columns
    return cut(range(columns), min(max(round(columns / width), 1), _MOST_PANELS))


def _gains_by_narrow_panels(problem: Problem) -> bool:
    """Nodes on one host keep only the two panels in use, so narrow ones spare them fresh pages.

    That costs a GEMM 1%. Exact and sparse kernels would lose more, as they go through A anew for each panel.
    """
    arithmetic = problem.arithmetic
    is_large = problem.shape.depth * _PANEL_WIDTH * arithmetic.operand_type.itemsize > _LARGE_PANEL_BYTES
    are_reused = len(problem.node_sizes) > 1 and not problem.streamed
    return is_large and are_reused and not (arithmetic.exact or problem.is_sparse)


def row_bands_of(problem: Problem) -> list[range]:
    """C is computed in bands. Work starts when A's first band has come, and writing when C's is done."""
    shape, nodes, count = problem.shape, len(problem.node_sizes), 1
    if nodes == 1:
        count = min(
            shape.rows // _BAND_HEIGHT, shape.rows * shape.columns // _LEAST_BAND_ENTRIES, _MOST_PANELS
        )
    elif problem.streamed:
        # All of B must come during the first band, so a wide B allows only two.
        count = min(
            shape.rows // (_LEAST_ROWS_PER_NODE * nodes), max(_MOST_PANELS // len(panels_of(problem)), 2)
        )
    return cut(range(shape.rows), 1 if problem.resident else max(count, 1))

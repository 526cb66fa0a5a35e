"""Which nodes share a stripe, and how B is cut into panels."""

import math

from hpcbpx.plan.pieces import cut
from hpcbpx.plan.work import Problem

Placements = tuple[tuple[int, ...], ...]
"""For each stripe, the node that holds each column of the code."""

# Narrower panels make BLAS pack A more often; wider ones delay the first GEMM and coarsen the cut-off.
_PANEL_WIDTH = 1024
_MOST_PANELS = 16


def rotated(nodes: int, length: int) -> Placements:
    """Every node takes every part once. With more nodes than columns, the coding groups overlap in a ring."""
    return tuple(tuple((first + column) % nodes for column in range(length)) for first in range(nodes))


def scattered(nodes: int, copies: int, spread: int) -> Placements:
    """`spread` stripes for each node, whose further `copies` go to different neighbours each time."""
    return tuple(
        (owner, *((owner + 1 + (turn + copy) % (nodes - 1)) % nodes for copy in range(copies)))
        for turn in range(spread)
        for owner in range(nodes)
    )


def panels_of(problem: Problem, width: int = _PANEL_WIDTH) -> list[range]:
    if len(problem.node_sizes) == 1:
        width *= 2
    columns = problem.shape.columns
    return cut(range(columns), min(math.ceil(columns / width), _MOST_PANELS))

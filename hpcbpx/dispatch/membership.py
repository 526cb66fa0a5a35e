"""Which nodes form a group, and which of its ranks may be its master. These functions have no state."""

import itertools
from collections.abc import Sequence

from hpcbpx.dispatch import settings
from hpcbpx.errors import InputError
from hpcbpx.options import Options
from hpcbpx.plan.layout import Layout, Node
from hpcbpx.plan.pieces import cut


def count_groups(layout: Layout, options: Options) -> int:
    """A named code may need more nodes than a group has, so `auto` keeps one group for it."""
    if isinstance(options.groups, int):
        return options.groups
    nodes = len(layout.nodes)
    if nodes < settings.FEWEST_NODES or options.code is not None or options.scheme == "array":
        return 1
    return max(2, round(nodes / settings.GROUP_NODES))


def form_groups(layout: Layout, options: Options) -> list[tuple[Node, ...]]:
    """Neighbours go together, since launchers number the hosts of one switch in a row."""
    count = count_groups(layout, options)
    tolerated = 0 if options.scheme == "uncoded" else options.tolerate or 0
    nodes = layout.nodes_for(least := count * (tolerated + 1))
    if count > 1 and len(nodes) < least:
        each = f" that each tolerate {tolerated}" * bool(tolerated)
        raise InputError(
            f"{count} groups{each} take at least {least} nodes besides rank 0, not {len(nodes)}; "
            "start more ranks, put fewer in a node, or ask for fewer groups"
        )
    return [nodes[part.start : part.stop] for part in cut(range(len(nodes)), count)]


def candidates(nodes: Sequence[Node]) -> tuple[int, ...]:
    """The ranks in the order in which they are made master. A rank's neighbours are often lost with it."""
    rows = itertools.zip_longest(*(node.ranks for node in nodes))
    return tuple(rank for row in rows for rank in row if rank is not None)

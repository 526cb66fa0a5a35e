"""Each group's nodes, memory and options, as rank 0 settles them before a product."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from hpcbpx.dispatch.membership import form_groups
from hpcbpx.engine.setting import Setting
from hpcbpx.errors import InputError
from hpcbpx.options import Options
from hpcbpx.plan.layout import Layout, Node
from hpcbpx.plan.rounds import window_for
from hpcbpx.sizes import Limit

_MASTER_SHARE = 0.5
"""Of a node's memory. Any node may come to hold the master."""


@dataclass(frozen=True)
class Group:
    """Some nodes as their master sees them. Its layout gives each a window of its own."""

    nodes: tuple[Node, ...]
    """As rank 0 knows them."""
    first_node: int
    layout: Layout
    options: Options
    setting: Setting


def prepare(
    layout: Layout,
    options: Options,
    setting_for: Callable[[Layout, Options], Setting],
    reserved: Callable[[int], int] = lambda window: 0,
) -> list[Group]:
    """`reserved` tells how much of each window a resident matrix takes."""
    parts = form_groups(layout, options)
    sharing = Counter(node.window for nodes in parts for node in nodes)
    if beyond := [node for node, _ in options.straggle if node >= sharing.total()]:
        raise InputError(f"cannot make node {beyond[0]} straggle: the nodes are 0 to {sharing.total() - 1}")
    limits = layout.physical_limits or layout.node_limits or [Limit(size) for size in layout.budgets]

    def limit_of(node: Node) -> Limit:
        room, name = limits[node.window]
        return Limit(room - reserved(node.window), name).share(1 / sharing[node.window])

    groups: list[Group] = []
    first = 0
    for nodes in parts:
        speeds = tuple(
            (node - first, x) for node, x in options.straggle if first <= node < first + len(nodes)
        )
        own_options = replace(options, straggle=speeds, groups=1)
        own = _layout_of(nodes, min(map(limit_of, nodes)), Limit(layout.master_budget, layout.master_limit))
        setting = setting_for(own, own_options)
        own = own.fitted(own.nodes, options.memory, window_for(setting.scheme, setting.problem))
        groups.append(Group(nodes, first, own, own_options, setting_for(own, own_options)))
        first += len(nodes)
    return groups


def _layout_of(nodes: Sequence[Node], each: Limit, rank_0: Limit) -> Layout:
    """A tile may have to pass through rank 0, so no master has more memory than that."""
    master, limit = min(each.share(_MASTER_SHARE), rank_0), each.share(1 - _MASTER_SHARE)
    own = tuple(replace(node, window=index) for index, node in enumerate(nodes))
    count = len(own)
    return Layout(
        own, (limit.room,) * count, master.room, node_limits=(limit,) * count, master_limit=master.name
    )


def largest_tile(groups: Sequence[Group]) -> tuple[int, int]:
    """The rows and columns of C that every group can hold at once."""
    sides = []
    for setting in {(x.setting.problem, x.setting.budget): x.setting for x in groups}.values():
        step = setting.tiling().step
        sides.append((step.columns, step.rows) if setting.swapped else (step.rows, step.columns))
    return min(rows for rows, _ in sides), min(columns for _, columns in sides)

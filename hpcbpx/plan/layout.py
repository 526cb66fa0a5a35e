"""How the workers form nodes, and how much memory each may use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from hpcbpx.plan.pieces import cut
from hpcbpx.plan.rounds import Budget

_MASTER_SHARE = 0.45
_USABLE_SHARE = 0.85


@dataclass(frozen=True)
class Host:
    name: str
    ranks: tuple[int, ...]
    memory: int
    shared_memory: int


@dataclass(frozen=True)
class Node:
    ranks: tuple[int, ...]
    host: str
    window: int
    """The index of the memory that its ranks share."""


@dataclass(frozen=True)
class Layout:
    nodes: tuple[Node, ...]
    """One for each window."""
    budgets: tuple[int, ...]
    """For each window."""
    master_budget: int
    by_host: bool = False
    """The user left the nodes to us, so a host may be cut further."""
    master_window: int | None = None
    """The window that rank 0 shares."""

    @property
    def workers(self) -> list[int]:
        return [rank for node in self.nodes for rank in node.ranks]

    def nodes_for(self, least: int) -> tuple[Node, ...]:
        """At least `least` nodes if that can be done. Parts of a host use separate parts of its window."""
        parts = [1] * len(self.nodes)
        while self.by_host and sum(parts) < min(least, len(self.workers)):
            widest = max(
                range(len(parts)), key=lambda index: len(self.nodes[index].ranks) / (parts[index] + 1)
            )
            parts[widest] += 1
        return tuple(
            replace(node, ranks=node.ranks[part.start : part.stop])
            for node, count in zip(self.nodes, parts, strict=True)
            for part in cut(range(len(node.ranks)), count)
        )

    def budget(self, nodes: Sequence[Node], memory: int | None) -> Budget:
        sharing = [0] * len(self.budgets)
        for node in nodes:
            sharing[node.window] += 1
        node_budget = min(budget // count for budget, count in zip(self.budgets, sharing, strict=True))
        if memory is None:
            return Budget(self.master_budget, node_budget)
        return Budget(min(memory, self.master_budget), min(memory, node_budget))


def arrange(hosts: Sequence[Host], ranks_per_node: int | None) -> Layout:
    """`hosts[0]` holds rank 0. A node never spans hosts, so the last one on a host may be smaller."""
    nodes: list[Node] = []
    budgets: list[int] = []
    master_window = None
    for host in hosts:
        workers = tuple(rank for rank in host.ranks if rank)
        size = ranks_per_node or len(workers) or 1
        groups = [workers[first : first + size] for first in range(0, len(workers), size)]
        memory = host.memory * (_USABLE_SHARE - (_MASTER_SHARE if 0 in host.ranks else 0))
        with_master = 0 in host.ranks and ranks_per_node is None and bool(groups)
        if with_master:
            master_window = len(nodes)
        windows = sum(len(group) + with_master > 1 for group in groups)
        for group in groups:
            budget = memory / len(groups)
            if len(group) + with_master > 1:
                budget = min(budget, _USABLE_SHARE * host.shared_memory / windows)
            nodes.append(Node(group, host.name, len(nodes)))
            budgets.append(int(budget))
    share = _MASTER_SHARE if len(hosts[0].ranks) > 1 else _USABLE_SHARE
    return Layout(
        tuple(nodes), tuple(budgets), int(share * hosts[0].memory), ranks_per_node is None, master_window
    )

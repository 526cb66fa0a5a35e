"""How the workers form nodes, and how much memory each may use.

A window is the memory in which the ranks of one node keep pieces of the operands.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hpcbpx.plan.pieces import cut
from hpcbpx.plan.rounds import Budget
from hpcbpx.sizes import UNLIMITED, Limit

_MASTER_SHARE = 0.45
_USABLE_SHARE = 0.85
_PROCESS_SHARE = 0.6  # a worker maps its node's whole window, and its own answers beside it
_SMALLEST_WINDOW = 1 << 16  # MPI adds pages of its own to a shared window


@dataclass(frozen=True)
class Host:
    """The ranks on one machine, and the limits on their memory."""

    name: str
    ranks: tuple[int, ...]
    memory: Limit
    shared_memory: Limit
    process: Limit = UNLIMITED
    """The most that any one of its ranks may map."""


@dataclass(frozen=True)
class Node:
    """Workers that share their pieces, and that the code counts as one."""

    ranks: tuple[int, ...]
    host: str
    window: int
    """The index of the memory that its ranks share."""


@dataclass(frozen=True)
class Layout:
    """The nodes of a job, and the memory of each and of the master."""

    nodes: tuple[Node, ...]
    """One for each window."""
    budgets: tuple[int, ...]
    """The size of each window."""
    master_budget: int
    by_host: bool = False
    """The user gave no ranks per node, so a host may be split into several nodes."""
    master_window: int | None = None
    """The window that rank 0 shares."""
    node_limits: tuple[Limit, ...] = ()
    """All that the ranks of each window may use, answers included. By default, the window's size."""
    master_limit: str = ""
    """The name of the limit that set the master's budget."""
    physical_limits: tuple[Limit, ...] = ()
    """The `node_limits` without the user's own, if they have been `fitted`."""
    master_host: str | None = None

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
        """What the master and each of these nodes may use, if the user allows each `memory`."""
        sharing = Counter(node.window for node in nodes).items()
        allowed = UNLIMITED if memory is None else Limit(memory)
        limits = self.node_limits or [Limit(size) for size in self.budgets]
        node = min(allowed, *(Limit(limits[at].room // count, limits[at].name) for at, count in sharing))
        master = min(allowed, Limit(self.master_budget, self.master_limit))
        window = min(self.budgets[at] // count for at, count in sharing)
        return Budget(master.room, node.room, window, min(master, node).name)

    def fitted(self, nodes: Sequence[Node], memory: int | None, need: int | None) -> "Layout":
        """With windows that give none of these nodes more than the user's `memory` or the job's `need`."""
        sharing = Counter(node.window for node in nodes)
        limits = [
            limit if memory is None else min(limit, Limit(memory * sharing[window], "the option memory"))
            for window, limit in enumerate(self.node_limits)
        ]
        sizes = [
            limit.room if need is None else min(limit.room, need * sharing[window])
            for window, limit in enumerate(limits)
        ]
        return replace(
            self, budgets=tuple(sizes), node_limits=tuple(limits), physical_limits=self.node_limits
        )


def arrange(hosts: Sequence[Host], ranks_per_node: int | None) -> Layout:
    """`hosts[0]` holds rank 0. A node never spans hosts, so the last one on a host may be smaller."""
    nodes: list[Node] = []
    limits: list[Limit] = []
    master_window = None
    for host in hosts:
        workers = tuple(rank for rank in host.ranks if rank)
        size = ranks_per_node or len(workers) or 1
        groups = [workers[first : first + size] for first in range(0, len(workers), size)]
        of_host = _USABLE_SHARE - (_MASTER_SHARE if 0 in host.ranks else 0)
        with_master = 0 in host.ranks and ranks_per_node is None and bool(groups)
        if with_master:
            master_window = len(nodes)
        windows = sum(len(group) + with_master > 1 for group in groups)
        for group in groups:
            limit = min(
                host.memory.share(of_host / len(groups)),
                host.process.share(of_host if with_master else _PROCESS_SHARE),
            )
            if len(group) + with_master > 1:
                shared = host.shared_memory.share(_USABLE_SHARE / windows)
                limit = min(limit, shared if shared.room >= _SMALLEST_WINDOW else shared.share(0))
            nodes.append(Node(group, host.name, len(nodes)))
            limits.append(limit)
    master = min(
        hosts[0].memory.share(_MASTER_SHARE if len(hosts[0].ranks) > 1 else _USABLE_SHARE),
        hosts[0].process.share(_PROCESS_SHARE if master_window is None else _MASTER_SHARE),
    )
    sizes = tuple(limit.room for limit in limits)
    by_host = ranks_per_node is None
    layout = Layout(tuple(nodes), sizes, master.room, by_host, master_window, tuple(limits), master.name)
    return replace(layout, master_host=hosts[0].name)


def alone(host: Host) -> Layout:
    """For one process that is both the master and its only worker, `host.ranks[0]`.

    The worker mostly reads the master's arrays, so each may have most of the host's memory. A limit on
    mappings counts the window in full, so the two split that.
    """
    memory = host.memory.share(0.8)
    master = min(memory, host.process.share(_MASTER_SHARE))
    node = min(memory, host.process.share(_USABLE_SHARE - _MASTER_SHARE))
    nodes = (Node(host.ranks, host.name, 0),)
    return Layout(nodes, (node.room,), master.room, node_limits=(node,), master_limit=master.name)

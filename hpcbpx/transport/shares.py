"""What each rank tells the master about its host, and the share of that host that it gets in return."""

import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from hpcbpx.host.memory import host_limit, process_limit, window_limit
from hpcbpx.protocol.messages import MASTER
from hpcbpx.sizes import UNLIMITED, Limit

# Only the master imports the planning and the codes.
if TYPE_CHECKING:
    from hpcbpx.plan.layout import Layout


@dataclass(frozen=True)
class Facts:
    """What one rank knows. Only the first rank of a host looks up the limits of that host."""

    first_on_host: int
    host: str
    has_kernels: bool
    process: Limit
    process_with_kernels: Limit
    memory: Limit = UNLIMITED
    shared_memory: Limit = UNLIMITED

    @classmethod
    def gather(cls, rank: int, on_host: list[int], threads: int, has_kernels: bool) -> "Facts":
        of_process = process_limit(threads, needs_kernels=False), process_limit(threads, needs_kernels=True)
        of_host = (host_limit(len(on_host)), window_limit(len(on_host))) if rank == on_host[0] else ()
        return cls(on_host[0], socket.gethostname(), has_kernels, *of_process, *of_host)


@dataclass(frozen=True)
class Wishes:
    """What the master knows of the work to come."""

    ranks_per_node: int | None
    needs_kernels: bool
    memory: int | None
    tolerate: int
    need: Callable[["Layout"], int] | None


class Share(NamedTuple):
    """The index of a rank's window, if it has one, and that window's size."""

    window: int | None
    size: int


def share_out(facts: list[Facts], wishes: Wishes) -> "Layout | None":
    """Returns None if the ranks must first load the kernels, which takes some of the memory to be shared."""
    layout = _arrange(facts, wishes.ranks_per_node, wishes.needs_kernels)
    if wishes.memory != 0 and (wishes.needs_kernels or len(layout.nodes) > 1):
        # Without room for the kernels, the budget is 0, and each product is refused with the limit's name.
        if all(own.process_with_kernels.room for own in facts) and not all(own.has_kernels for own in facts):
            return None
        layout = _arrange(facts, wishes.ranks_per_node, True)
    need = wishes.need(layout) if wishes.need else None
    return layout.fitted(layout.nodes_for(wishes.tolerate + 1), wishes.memory, need)


def shares_of(layout: "Layout") -> list[Share]:
    """By rank."""
    windows = {rank: node.window for node in layout.nodes for rank in node.ranks}
    by_rank = [layout.master_window, *(windows[rank] for rank in range(MASTER + 1, len(windows) + 1))]
    return [Share(window, 0 if window is None else layout.budgets[window]) for window in by_rank]


def _arrange(facts: list[Facts], ranks_per_node: int | None, with_kernels: bool) -> "Layout":
    from hpcbpx.plan.layout import Host, arrange

    by_host: dict[int, list[int]] = {}
    for rank, own in enumerate(facts):
        by_host.setdefault(own.first_on_host, []).append(rank)
    process = [own.process_with_kernels if with_kernels else own.process for own in facts]
    hosts = [
        Host(
            facts[first].host,
            tuple(ranks),
            facts[first].memory,
            facts[first].shared_memory,
            min(process[rank] for rank in ranks),
        )
        for first, ranks in by_host.items()
    ]
    return arrange(hosts, ranks_per_node)

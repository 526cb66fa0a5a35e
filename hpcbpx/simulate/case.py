"""What is to be predicted: a product, a cluster, and the speeds of its nodes.

A *day* is one possible run: it gives each node a speed, and perhaps a time at which it fails.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from hpcbpx.engine.setting import Setting
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.options import Options
from hpcbpx.plan.work import Shape
from hpcbpx.simulate.virtual import Machine, virtual_layout

MESSAGE_SECONDS = 8e-4
"""What a reply costs the master's logic on a small cluster; benchmarks/groups measures it."""


class NodeSpeed(NamedTuple):
    """How fast one node works on one day, and when it fails."""

    speed: float = 1.0
    fails_at: float = math.inf
    """When it stops for good, as a share of the time that the first round takes at the least."""
    changes: tuple[tuple[float, float], ...] = ()
    """Seconds from the start, in order, and the speed from then on."""
    link: float = 1.0
    """The rate of its link, over that of a healthy one."""

    @property
    def output(self) -> float:
        return self.speed * min(self.fails_at, 1.0)


Day = tuple[NodeSpeed, ...]


@dataclass(frozen=True)
class Case:
    """The master and each node have a host of their own."""

    shape: Shape
    arithmetic: Arithmetic
    node_sizes: tuple[int, ...]
    memory: int
    """The budget of the master and of each node."""
    machine: Machine
    disk_rate: float = math.inf
    """Bytes per second at which the master reads operands and writes the result."""
    gram: bool = False
    read_on_nodes: bool | None = False
    """None leaves it to the number of groups, as `--read-on auto` does."""
    file_system_rate: float = math.inf
    """Bytes per second that all groups together can read and write."""
    files_use_links: bool = True
    """Whether the groups reach the file system over the links that carry their messages."""

    @property
    def rank_0_rate(self) -> float:
        """Bytes per second at which one master passes a file on."""
        return min(self.disk_rate, self.machine.bandwidth)

    @property
    def good_day(self) -> Day:
        return (NodeSpeed(),) * len(self.node_sizes)

    def setting(self, options: Options) -> Setting:
        layout = virtual_layout(self.node_sizes, self.memory)
        return Setting.of(layout, options, self.shape, self.arithmetic, self.gram)

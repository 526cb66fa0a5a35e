"""Large clusters in virtual time, with the real dispatcher and every group's real scheduler."""

import math
import pickle
import random
import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any
from unittest.mock import patch

import numpy as np

from hpcbpx.numerics.floats import Floats
from hpcbpx.options import Options
from hpcbpx.plan.work import Shape
from hpcbpx.simulate.case import Case, Day, NodeSpeed
from hpcbpx.simulate.division import estimate
from hpcbpx.simulate.dry_run import dry_run
from hpcbpx.simulate.group_run import GroupOutcome, GroupRun
from hpcbpx.simulate.meter import Meter
from hpcbpx.simulate.virtual import Machine

MACHINE = Machine(flops=50e9, bandwidth=12.5e9, copy_rate=32e9)
DEPTH, ENTRIES_PER_NODE = 32_768, 448 * 32_768
MEMORY = 64 << 30
SLOW_SHARE, SLOW_SPEED, DEAD_SHARE = 0.05, 0.2, 0.01
OPTIONS = Options(tolerate=2)


@dataclass(frozen=True)
class Cluster:
    title: str
    nodes: int
    file_system_rate: float = 500e9
    loses_master: bool = False
    """One of the nodes that die is sure to hold a master."""
    disk_rate: float = math.inf
    """At which one rank reads and writes files, if its link is not the limit."""
    page_rate: float = math.inf


CLUSTERS = {
    "64": Cluster("64", 64),
    "256": Cluster("256", 256),
    "1024": Cluster("1,024", 1024),
    "64-master": Cluster("64, and the dead node holds a master", 64, loses_master=True),
    "64-ranks": Cluster("64, whose ranks read 2 GB/s", 64, disk_rate=2e9),
    "64-pages": Cluster("64, whose ranks get 1 GB/s of fresh pages", 64, page_rate=1e9),
    "256-files": Cluster("256, on a file system of 50 GB/s", 256, 50e9),
}


@dataclass(frozen=True)
class Row:
    played: GroupOutcome
    ideal_seconds: float
    estimated_seconds: float
    """What `hpcbpx plan` says without --full."""

    @property
    def ratio(self) -> float:
        return self.played.outcome.seconds / self.ideal_seconds


def case_of(cluster: Cluster, message_seconds: float, divisor: int = 1) -> Case:
    side = round((cluster.nodes * ENTRIES_PER_NODE) ** 0.5 / divisor)
    machine = replace(MACHINE, message_seconds=message_seconds, page_rate=cluster.page_rate)
    return Case(
        Shape(DEPTH // divisor, side, side),
        Floats(np.dtype(float)),
        (1,) * cluster.nodes,
        MEMORY,
        machine,
        cluster.disk_rate,
        read_on_nodes=True,
        file_system_rate=cluster.file_system_rate,
    )


def bad_day(nodes: int, seed: int, loses_master: bool = False) -> Day:
    """Slow and dead nodes at random places. The latter die at random moments."""
    draw = random.Random(seed)
    dead = draw.sample(range(nodes), max(round(DEAD_SHARE * nodes), 1))
    if loses_master and 0 not in dead:
        dead[0] = 0
    slow = draw.sample([node for node in range(nodes) if node not in dead], round(SLOW_SHARE * nodes))
    fates = {node: NodeSpeed(SLOW_SPEED) for node in slow} | {x: NodeSpeed(1.0, draw.random()) for x in dead}
    return tuple(fates.get(node, NodeSpeed()) for node in range(nodes))


def ideal_seconds(case: Case, day: Day) -> float:
    """The work shared perfectly among the nodes for as long as they live, with nothing to move."""
    unhindered = 2 * case.shape.depth * case.shape.rows * case.shape.columns / case.machine.flops / len(day)
    dead = [fate for fate in day if fate.fails_at <= 1]
    rest = len(day) - sum(fate.output for fate in dead)
    return unhindered * rest / sum(fate.speed for fate in day if fate.fails_at > 1)


def play(case: Case, seed: int, loses_master: bool = False) -> Row:
    day = bad_day(len(case.node_sizes), seed, loses_master)
    played = GroupRun(case, OPTIONS, day).play()
    return Row(played, ideal_seconds(case, day), estimate(case, OPTIONS, day).seconds)


@dataclass
class Stopwatch:
    """Adds up the CPU time of the simulated network and workers, which is not the master's."""

    seconds: float = 0.0

    def around(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            start = time.thread_time()
            try:
                return method(*arguments)
            finally:
                self.seconds += time.thread_time() - start

        return timed


def measure_message_seconds(repeats: int, divisor: int) -> float:
    """This machine's CPU time for one reply: all that the master of 16 nodes does but MPI's own work."""
    case, samples, send = case_of(Cluster("", 16), 0.0, divisor), [], Meter.send
    day = (NodeSpeed(SLOW_SPEED), *case.good_day[1:])
    for _ in range(repeats):
        others = Stopwatch()

        def pickle_and_send(meter, rank, orders, pieces, others=others):
            pickle.dumps(orders)
            others.around(send)(meter, rank, orders, pieces)

        with ExitStack() as patches:
            patches.enter_context(patch.object(Meter, "send", pickle_and_send))
            for name in ("receive", "store", "settle"):
                patches.enter_context(patch.object(Meter, name, others.around(getattr(Meter, name))))
            start = time.thread_time()
            outcome = dry_run(case, OPTIONS, day, full=True)
            samples.append((time.thread_time() - start - others.seconds) / outcome.messages)
    return statistics.median(samples)

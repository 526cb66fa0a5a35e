"""Real runs on throttled, emulated hosts, and what the simulation predicts for them."""

import json
import os
import sys
import tempfile
import timeit
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import launch, network
from benchmarks.planner import copy_rate
from hpcbpx.numerics.floats import Floats
from hpcbpx.options import Options
from hpcbpx.plan.work import Shape
from hpcbpx.simulate.case import Case, NodeSpeed
from hpcbpx.simulate.group_run import GroupRun
from hpcbpx.simulate.virtual import Machine

SHARE = 0.125
"""Of a core, for each host but rank 0's."""
SLOW_SPEED = 0.2
_REHEARSAL = 640
_SECONDS_PER_RUN = 60


class Failed(Exception):
    """A launch did not give all its runs, or one was wrong."""


@dataclass(frozen=True)
class Variant:
    name: str
    groups: int
    read_on: str = "auto"
    slow_node: int | None = None


@dataclass(frozen=True)
class Launch:
    nodes: int
    bits_per_second: int
    shape: Shape
    variants: tuple[Variant, ...]

    @property
    def matrix_bytes(self) -> int:
        """Of A, B and C."""
        shape = self.shape
        return 8 * (shape.depth * (shape.rows + shape.columns) + shape.rows * shape.columns)

    def speeds(self, variant: Variant) -> list[float]:
        return [SLOW_SPEED if node == variant.slow_node else 1.0 for node in range(self.nodes)]

    def shrunk(self, divisor: int) -> "Launch":
        shape = self.shape
        return replace(self, shape=Shape(*(x // divisor for x in (shape.depth, shape.rows, shape.columns))))


LAUNCHES = {
    "narrow": Launch(
        12,
        250_000_000,
        Shape(4096, 4096, 4096),
        (Variant("one group", 1), Variant("one group, --read-on nodes", 1, "nodes"), Variant("3 groups", 3)),
    ),
    "six": Launch(
        6,
        10**9,
        Shape(4096, 4096, 4096),
        (Variant("2 groups", 2), Variant("2 groups, a slow node", 2, slow_node=1)),
    ),
    "twelve": Launch(
        12,
        10**9,
        Shape(4096, 5792, 5792),
        (Variant("4 groups", 4), Variant("4 groups, a slow node", 4, slow_node=1)),
    ),
}


def _write_operands(folder: Path, shape: Shape) -> None:
    rng = np.random.default_rng(0)
    a, b = (rng.standard_normal((shape.depth, width)) for width in (shape.rows, shape.columns))
    small = np.s_[:_REHEARSAL, :_REHEARSAL]
    for name, values in {"A": a, "B": b, "C": a.T @ b, "small-A": a[small], "small-B": b[small]}.items():
        np.save(folder / f"{name}.npy", values)


def run(chosen: Launch, repeats: int, log: Path) -> list[dict[str, Any]]:
    variants = [vars(x) | {"shares": [SHARE * speed for speed in chosen.speeds(x)]} for x in chosen.variants]
    with tempfile.TemporaryDirectory(dir=log.parent, prefix="operands-") as name:
        folder, ranks = Path(name).resolve(), chosen.nodes + 1
        _write_operands(folder, chosen.shape)
        (folder / "job.json").write_text(json.dumps({"variants": variants, "repeats": repeats}))
        (folder / "runs").touch()
        command = network.on_hosts(
            [chosen.bits_per_second] * ranks,
            *launch.THROTTLE,
            *("--shares-file", f"{folder}/shares", "--spare", "0", "--shares", ",".join("1" * ranks), "--"),
            *(sys.executable, "-m", "benchmarks.groups.ranks", str(folder)),
        )
        variables = network.with_mpiexec(os.environ) | dict.fromkeys(launch.THREAD_VARIABLES, "1")
        variables.pop("PYTHONDONTWRITEBYTECODE", None)
        limit = launch.SET_UP_SECONDS + _SECONDS_PER_RUN * repeats * len(variants)
        trouble = launch.execute(command, variables, log, limit)
        runs = [json.loads(line) for line in (folder / "runs").read_text().splitlines()]
    if trouble or not all(each["right"] for each in runs):
        raise Failed(f"{trouble or 'a result was wrong'}; see {log}")
    return runs


def throttled_host(message_seconds: float) -> Machine:
    """From NumPy's rate and a copy, so that no time of a real run enters a prediction."""
    square = np.ones((2048, 2048))
    with threadpool_limits(1):
        seconds = min(timeit.repeat(lambda: square @ square, number=1, repeat=3))
    flops, copying = 2 * len(square) ** 3 / seconds, copy_rate()
    return Machine(SHARE * flops, copy_rate=SHARE * copying, message_seconds=message_seconds / SHARE)


def predict(chosen: Launch, variant: Variant, host: Machine) -> float:
    """The hosts' file system is this machine's page cache, so only copying limits it."""
    machine = replace(host, bandwidth=chosen.bits_per_second / 8)
    sizes, arithmetic = (1,) * chosen.nodes, Floats(np.dtype(float))
    case = Case(chosen.shape, arithmetic, sizes, 1 << 32, machine, read_on_nodes=True, files_use_links=False)
    day = tuple(map(NodeSpeed, chosen.speeds(variant)))
    return GroupRun(case, Options(groups=variant.groups, tolerate=1), day).play().outcome.seconds

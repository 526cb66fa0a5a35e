"""Real runs on throttled, emulated hosts, and what the simulation predicts for them."""

import json
import os
import statistics
import sys
import tempfile
import timeit
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import launch, network
from benchmarks.planner import copy_rate
from hpcbpx.host.scratch import private_memory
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
_PAGED_BYTES = 2 << 30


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


RACE = (Variant("one group", 1), Variant("one group, --read-on nodes", 1, "nodes"), Variant("3 groups", 3))
LAUNCHES = {
    "250mbit": Launch(12, 250_000_000, Shape(4096, 4096, 4096), RACE),
    "100mbit": Launch(12, 100_000_000, Shape(4096, 4096, 4096), RACE),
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


@dataclass(frozen=True)
class Host:
    """A throttled host's speeds. They come from NumPy alone, so no time of a real run enters a prediction."""

    machine: Machine
    disk_rate: float

    @classmethod
    def measure(cls, message_seconds: float, folder: Path) -> "Host":
        square = np.ones((2048, 2048))
        with threadpool_limits(1), tempfile.TemporaryDirectory(dir=folder) as scratch:
            flops = 2 * len(square) ** 3 / _median_seconds(lambda: square @ square)
            np.save(path := Path(scratch, "wide.npy"), np.tile(square, 4))
            # As for a tile, some columns of a file come from the page cache.
            part = np.s_[:, : 2 * len(square)]
            reading = 2 * square.nbytes / _median_seconds(lambda: np.array(np.load(path, "r")[part]))
        machine = Machine(
            SHARE * flops,
            copy_rate=SHARE * copy_rate(),
            message_seconds=message_seconds / SHARE,
            page_rate=SHARE * _page_rate(),
        )
        return cls(machine, SHARE * reading)

    def predict(self, chosen: Launch, variant: Variant) -> float:
        machine = replace(self.machine, bandwidth=chosen.bits_per_second / 8)
        case = Case(
            chosen.shape, Floats(np.dtype(float)), (1,) * chosen.nodes, 1 << 32, machine, self.disk_rate
        )
        case = replace(case, read_on_nodes=True, files_use_links=False)
        day = tuple(map(NodeSpeed, chosen.speeds(variant)))
        return GroupRun(case, Options(groups=variant.groups, tolerate=1), day).play().outcome.seconds


def _page_rate() -> float:
    """For as much as a launch touches. A virtual machine gets pages that were just freed far sooner."""
    memory = private_memory(_PAGED_BYTES)
    return _PAGED_BYTES / timeit.timeit(lambda: memory.fill(1), number=1)


def _median_seconds(work: Callable[[], object]) -> float:
    return statistics.median(timeit.repeat(work, number=1, repeat=5))

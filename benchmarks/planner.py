"""Hold `hpcbpx plan` to real runs: their bytes and peak memory, and their times on throttled days.

    python -m benchmarks.planner                             # bytes and memory
    python -m benchmarks.planner --times build/bench         # and the times in a folder of benchmarks.bench
    python -m benchmarks.planner --times build/bench --jobs  # only those

The status is 1 if a prediction misses its target. docs/planning.md has the method.
"""

import argparse
import itertools
import json
import math
import statistics
import sys
import tempfile
import timeit
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import cases, memory
from benchmarks.contenders import CONTENDERS, RANK_0
from benchmarks.results import Results
from hpcbpx.engine.tally import WAYS
from hpcbpx.errors import InputError
from hpcbpx.host.scratch import private_memory
from hpcbpx.numerics.floats import Floats
from hpcbpx.options import Options
from hpcbpx.paper.text import table
from hpcbpx.plan.work import Shape
from hpcbpx.simulate.case import MESSAGE_SECONDS, Case, Day, NodeSpeed
from hpcbpx.simulate.dry_run import dry_run
from hpcbpx.simulate.virtual import Machine
from tests.launching import hpcbpx, succeeded

BYTES_ERROR, MEMORY_ERROR, TIME_ERROR = 0.0, 0.15, 0.20
WORKERS = 4
MIB = 2**20
_MOVES = 60


class Job(NamedTuple):
    shape: memory.Shape
    options: str
    ranks_per_node: int = 1
    budget: int = 4096 * MIB
    races: bool = False
    """Timing decides how much parity is used, so that no two real runs count the same bytes."""


SQUARE = (4096, 4096, 4096)
JOBS = {
    "uncoded": Job(SQUARE, "--scheme=uncoded"),
    "relayed": Job(SQUARE, "--scheme=uncoded --relay=on"),
    "read-on-nodes": Job(SQUARE, "--scheme=uncoded --read-on=nodes"),
    "two-rank-nodes": Job(SQUARE, "--scheme=uncoded", 2),
    "rounds": Job(SQUARE, "--scheme=uncoded", budget=640 * MIB),
    "deep": Job((200_000, 300, 300), "--scheme=uncoded"),
    "wide": Job((500, 8000, 8000), "--scheme=uncoded"),
    "mojette": Job(SQUARE, "--scheme=mojette --tolerate=1", races=True),
    "mojette-silent": Job(SQUARE, "--scheme=mojette --tolerate=1 --straggle=1:0"),
    "replication-silent": Job(SQUARE, "--scheme=replication --tolerate=1 --straggle=1:0"),
    "polynomial-silent": Job(SQUARE, "--scheme=polynomial --tolerate=1 --straggle=1:0"),
}


class Comparison(NamedTuple):
    case: str
    quantity: str
    planned: float
    real: float
    allowed: float
    """Infinite where the figure is only shown."""

    @property
    def error(self) -> float:
        return self.planned / self.real - 1

    @property
    def met(self) -> bool:
        return abs(self.error) <= self.allowed

    def cells(self) -> list[str]:
        figures = (f"{x:,}" if isinstance(x, int) else f"{x:.2f}" for x in (self.planned, self.real))
        error = "equal" if self.planned == self.real else f"{self.error:+.1%}"
        verdict = "not judged: a race" if self.allowed == math.inf else "met" if self.met else "MISSED"
        return [self.case, self.quantity, *figures, error, verdict]


def compare_job(name: str, directory: Path, idle: list[int], divisor: int) -> Iterator[Comparison]:
    """Run the two commands with the same files and options."""
    job = JOBS[name]
    options = [f"--memory={job.budget // divisor**2}", f"--ranks-per-node={job.ranks_per_node}"]
    options += ["--relay=off", *job.options.split()]
    depth, rows, columns = (size // divisor for size in job.shape)
    memory.write_operands(directory, (depth, rows, columns))
    peaks, report = memory.measure(directory, WORKERS + 1, options)
    bad_day = job.races or "--straggle" in job.options
    options += [f"--nodes={WORKERS // job.ranks_per_node}", *["--stragglers=none"] * (not bad_day)]
    answer = succeeded(hpcbpx("plan", "A.h5", "B.h5", "--full", "--json", *options, cwd=directory))
    (planned,) = json.loads(answer.stdout)["schemes"]
    planned_bytes = {way: planned[f"bytes_{way}{'_with_stragglers' * bad_day}"] for way in WAYS}
    allowed = math.inf if job.races else BYTES_ERROR
    # Whether the master or a neighbour supplies a piece is a race, so the ways in count together.
    for quantity, ways in (("bytes to nodes", WAYS[:-1]), ("bytes back", WAYS[-1:])):
        counted = sum(report[f"bytes_{way}"] for way in ways)
        yield Comparison(name, quantity, sum(planned_bytes[way] for way in ways), counted, allowed)
    used = [peak - base for peak, base in zip(peaks, idle, strict=True)]
    fullest = max(sum(used[rank] for rank in node["ranks"]) for node in report["node_details"])
    for who, peak in (("master", used[0]), ("node", fullest)):
        yield Comparison(name, f"{who} MiB", planned[f"{who}_memory"] / MIB, peak / MIB, MEMORY_ERROR)


def compare_jobs(names: Sequence[str], divisor: int) -> Iterator[Comparison]:
    idle = memory.measure_idle(WORKERS + 1, ["--ranks-per-node=1"], WORKERS)
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            yield from compare_job(name, Path(folder), idle, divisor)


def copy_rate() -> float:
    """Bytes per second of one core, from panels of one large matrix into another."""
    source, target = np.ones((2, 4096, 4096))
    seconds = min(timeit.repeat(lambda: np.copyto(target[:, :2048], source[:, 2048:]), number=1, repeat=9))
    return source.nbytes / 2 / seconds


def page_rate() -> float:
    """Bytes per second at which one core gets fresh pages."""
    # Pages that were freed lately come several times as quickly, so it takes enough to outnumber them.
    blocks = [private_memory(64 * MIB) for _ in range(41)]
    return 64 * MIB / statistics.median(timeit.timeit(partial(block.fill, 1), number=1) for block in blocks)


def one_core(results: Results) -> Machine:
    """From NumPy's best rate, a copy and fresh pages, so that no time of hpcbpx enters the prediction."""
    shapes = (results.shape(name) for name in cases.SHAPES if results.one_core_seconds(name))
    rates = [
        2 * shape.depth * shape.rows * shape.columns / (results.one_core_seconds(shape.name) or math.inf)
        for shape in shapes
        if shape.products == 1 and not shape.gram
    ]
    if not rates:
        raise InputError("the folder has no time of numpy-one-core on a plain product; measure one")
    copying = copy_rate()
    return Machine(
        max(rates), copying, copy_rate=copying, message_seconds=MESSAGE_SECONDS, page_rate=page_rate()
    )


def throttled(day: str, link: str, limit: float) -> Day:
    moves = range(1, _MOVES) if day == "moving" else ()
    later = [(move * cases.move_period(limit), cases.shares(day, cases.NODES, move)) for move in moves]
    master, *rates = [1] * (1 + cases.NODES) if link == cases.SHARED else cases.rates(link, day, cases.NODES)
    return tuple(
        NodeSpeed(share, changes=tuple((time, shares[node]) for time, shares in later), link=rate / master)
        for node, (share, rate) in enumerate(zip(cases.shares(day, cases.NODES), rates, strict=True))
    )


def compare_times(results: Results, machine: Machine) -> Iterator[Comparison]:
    """Every throttled row of a scheme that finished, but those with a resident A, which `plan` lacks."""
    for link, name, day in itertools.product(cases.LINKS, cases.SHAPES, cases.DAYS):
        shape, is_shared = results.shape(name), link == cases.SHARED
        linked = machine if is_shared else replace(machine, bandwidth=cases.RATES[link] / 8)
        sizes = Shape(shape.depth, shape.rows, shape.columns)
        case = Case(sizes, Floats(np.dtype(float)), (1,) * cases.NODES, 1 << 40, linked, gram=shape.gram)
        warm = replace(case, machine=replace(linked, page_rate=math.inf))
        for contender, summary in results.rows(name, day, link).items() if day != cases.UNTHROTTLED else ():
            ours = CONTENDERS[contender]
            if (ours.player, ours.data, summary.status) != ("ours.OnCluster", RANK_0, "ok"):
                continue
            # On shared memory all ranks were on one host, where nodes do not relay.
            chosen: dict[str, Any] = {"relay": "off" if is_shared else "auto", **ours.settings["options"]}
            speeds = throttled(day, link, results.limit(name, day, contender) or 0.0)
            seconds = dry_run(
                case if ours.is_first(link) else warm, Options(**chosen), speeds, full=True
            ).seconds
            label = f"{name} {day} {contender}" + f" {link}" * (not is_shared)
            yield Comparison(label, "seconds", seconds, summary.best, TIME_ERROR)


def comparisons(args: argparse.Namespace) -> Iterator[Comparison]:
    if args.times:
        results = Results.load(args.times / "results.json")
        machine = one_core(results)
        print(f"one core: {machine.flops / 1e9:.0f} GFLOP/s, copies {machine.copy_rate / 2**30:.1f} GiB/s")
        print(f"fresh pages: {machine.page_rate / 2**30:.1f} GiB/s")
        if not (times := list(compare_times(results, machine))):
            raise InputError(f"{args.times} has no throttled day of hpcbpx; measure one")
        yield from times
    if args.jobs:
        yield from compare_jobs(args.jobs, 2 if args.small else 1)


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--times", type=Path, metavar="FOLDER", help="the --out of benchmarks.bench, from this machine")
    add("--jobs", nargs="*", choices=JOBS, default=list(JOBS), metavar="NAME", help=", ".join(JOBS))
    add("--small", action="store_true", help="half of every job's sizes")
    args = parser.parse_args(words)
    if not (args.times or args.jobs):
        parser.error("there is nothing to compare; give --times or a job")
    try:
        found = list(comparisons(args))
    except InputError as error:
        print(f"planner: error: {error}", file=sys.stderr)
        return 2
    headings = ["case", "quantity", "planned", "real", "error", "target"]
    print(table([headings, *(row.cells() for row in found)], "<<>>><"))
    judged = [row.met for row in found if row.allowed < math.inf]
    print(f"\n{sum(judged)} of {len(judged)} met")
    return int(not all(judged))


if __name__ == "__main__":
    sys.exit(main())

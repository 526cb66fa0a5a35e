"""A seeded fault campaign, on real MPI jobs and in virtual time. docs/size.md has the method.

python -m benchmarks.chaos --real 200 --grouped 200 --simulated 10000 --seed 0
"""

import argparse
import math
import random
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hpcbpx.host.launcher import mpi_library
from tests.engine.campaign import FIELDS, draw_options, run_case
from tests.faults.jobs import (
    SIGNALS,
    WITHOUT_CROSS_PROCESS_COPY,
    Hang,
    Multiplication,
    is_product,
    read_result,
    sabotaged,
    write_operands,
)
from tests.launching import HPCBPX
from tests.oracle import random_matrix

MOST_EXIT_SECONDS = 3.0
_HANG_SECONDS = 60
_FAILURES = ("wrong results", "hangs", "failed runs", "leftovers", "late exits")


@dataclass
class Case:
    ranks: int
    shape: tuple[int, int, int]
    dtype: str
    options: dict[str, Any]
    env: dict[str, str]
    gram: bool = False
    signals: list[tuple[float, int, int]] = field(default_factory=list)
    """Seconds after set-up, rank and signal."""
    acts: dict[int, list[Any]] = field(default_factory=dict)
    """For tests/faults/saboteur.py."""


@dataclass
class Totals:
    counts: Counter[str] = field(default_factory=Counter)
    worst_exit: float = 0.0

    def note(self, report: dict[str, Any]) -> None:
        self.counts["decoded"] += report["recovered_fraction"] > 0
        self.counts["reassigned"] += report["reassigned_fraction"] > 0
        outcomes = {tile["outcome"] for tile in report.get("tile_details", ())}
        self.counts["backed up a task"] += "dropped" in outcomes
        self.counts["replaced a master"] += any(x["masters"][1:] for x in report.get("group_details", ()))
        self.counts["caught wrong numbers"] += any(n["state"] == "faulty" for n in report["node_details"])


class Failure(Exception):
    """Its arguments are one of `_FAILURES`, and the evidence."""


def draw_case(seed: int) -> Case:
    """At least one worker gets a fault, and one stays honest and alive."""
    draw = random.Random(seed)
    nodes, per_node = draw.choice(
        [(2, 1), (2, 1), (3, 1), (3, 1), (3, 1), (4, 1), (5, 1), (2, 2), (1, 2), (1, 3)]
    )
    dtype, modulus = draw.choice(FIELDS)
    options = draw_options(draw, nodes, dtype, modulus) | {
        "ranks_per_node": per_node if nodes > 1 else None,
        "memory": draw.choice([None, None, "12M"]),
        "read_on": draw.choice(["master", "master", "nodes"]),
    }
    depth, rows, columns = (math.ceil(700 * draw.random() ** 0.6) for _ in range(3))
    shape = draw.choice([(depth, rows, columns)] * 4 + [(30 * depth, rows // 20 + 1, columns // 20 + 1)])
    env = WITHOUT_CROSS_PROCESS_COPY if draw.random() < 0.25 else {}
    case = Case(1 + nodes * per_node, shape, dtype, options, env)
    workers = range(1, case.ranks)
    for rank in draw.sample(workers, min(draw.choice([1, 1, 1, 2, 2, 4]), len(workers) - 1)):
        fault = draw.choice([*SIGNALS, *SIGNALS, "paused", "cut off in a transfer", "wrong"])
        moment = draw.choice([0, 10 ** draw.uniform(-2.3, -0.3), 10 ** draw.uniform(-2.3, -0.3)])
        if fault in SIGNALS:
            case.signals.append((moment, rank, SIGNALS[fault]))
        elif fault == "paused":
            until = moment + 10 ** draw.uniform(-2, 0.2)
            case.signals += [(moment, rank, signal.SIGSTOP), (until, rank, signal.SIGCONT)]
        elif fault == "wrong":
            case.acts[rank] = ["wrong_numbers", draw.choice([1e30, math.nan]), draw.randrange(3)]
        else:
            number, direction = draw.choice(list(SIGNALS.values())), draw.choice(["send", "receive"])
            case.acts[rank] = ["in_transfer", number, direction, draw.randrange(3)]
    return case


def draw_grouped_case(seed: int) -> Case:
    """Any ranks but one may freeze, thaw or die. The first master of a group is the likeliest victim."""
    draw = random.Random(seed)
    groups, nodes, per_node = draw.choice([(2, 1, 1), (2, 2, 1), (2, 2, 1), (2, 1, 2), (3, 1, 1), (2, 3, 1)])
    dtype, modulus = draw.choice(FIELDS)
    options = draw_options(draw, nodes, dtype, modulus) | {
        "groups": groups,
        "ranks_per_node": per_node,
        "memory": draw.choice([None, None, "3M"]),
        "read_on": draw.choice(["auto", "auto", "master"]),
        "write_on": draw.choice(["auto", "auto", "master"]),
    }
    depth, rows, columns = (math.ceil(500 * draw.random() ** 0.4) for _ in range(3))
    shape = draw.choice([(depth, rows, columns)] * 4 + [(30 * depth, rows // 20 + 1, columns // 20 + 1)])
    env = WITHOUT_CROSS_PROCESS_COPY if draw.random() < 0.25 else {}
    case = Case(1 + groups * nodes * per_node, shape, dtype, options, env, gram=draw.random() < 0.25)
    workers, masters = range(1, case.ranks), range(1, case.ranks, nodes * per_node)
    spared = draw.choice(workers)
    victims = draw.choices([*workers, *masters, *masters], k=draw.choice([1, 1, 2, 3, 5]))
    for rank in dict.fromkeys(victims):
        fault = (
            "paused" if rank == spared else draw.choice([*SIGNALS, "paused", "in a transfer", "in a write"])
        )
        moment = draw.choice([0, *(10 ** draw.uniform(-2, 0) for _ in range(3))])
        if fault in SIGNALS:
            case.signals.append((moment, rank, SIGNALS[fault]))
        elif fault == "paused":
            until = moment + draw.choice([10 ** draw.uniform(-2, 0), draw.uniform(1, 3.5)])
            case.signals += [(moment, rank, signal.SIGSTOP), (until, rank, signal.SIGCONT)]
        else:
            number, direction = draw.choice(list(SIGNALS.values())), draw.choice(["send", "receive"])
            act = ["in_write", number] if fault == "in a write" else ["in_transfer", number, direction]
            case.acts[rank] = [*act, draw.randrange(3)]
            case.signals += [(draw.uniform(0.5, 3.5), rank, signal.SIGCONT)] * (draw.random() < 0.5)
    return case


def _has_come(moment: float) -> bool:
    return time.monotonic() >= moment


def run_real(seed: int, totals: Totals, draw: Callable[[int], Case] = draw_case) -> None:
    case, rng = draw(seed), np.random.default_rng(seed)
    a, b = (random_matrix(rng, (case.shape[0], width), case.dtype) for width in case.shape[1:])
    words = [f"--{key.replace('_', '-')}={value}" for key, value in case.options.items() if value is not None]
    command = sabotaged(case.acts) if case.acts else HPCBPX
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        write_operands(directory, a, b)
        if case.gram:
            b = a
            (directory / "B.h5").unlink()
            (directory / "B.h5").symlink_to("A.h5")
        with Multiplication(
            directory, case.ranks, *words, command=command, env=case.env, limit=_HANG_SECONDS
        ) as job:
            job.await_set_up()
            start = time.monotonic()
            for moment, rank, number in sorted(case.signals):
                if job.wait_until(partial(_has_come, start + moment)) and job.strike(rank, number):
                    totals.counts[f"sent {signal.Signals(number).name}"] += 1
            if status := job.wait():
                raise Failure("failed runs", f"status {status}\n{case}\n{job.output}")
            if not is_product(read_result(directory), a, b, case.options["modulus"]):
                raise Failure("wrong results", case)
            if left := job.leftovers() + list(directory.glob(".*")):
                raise Failure("leftovers", left)
            totals.note(job.report)
            totals.counts["ranks cut off in a transfer or write"] += job.output.count("saboteur: signal")
            totals.counts["lost a rank"] += any(node["lost_ranks"] for node in job.report["node_details"])
            totals.worst_exit = max(totals.worst_exit, seconds := job.seconds_from_result_to_exit)
            if seconds > MOST_EXIT_SECONDS:
                raise Failure("late exits", f"{seconds:.1f} s\n{case}")


def run_simulated(seed: int, totals: Totals) -> None:
    def give_up(*_: object) -> None:
        raise Hang(f"still running after {_HANG_SECONDS} s of CPU time")

    signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, _HANG_SECONDS)
    try:
        totals.note(run_case(seed))
    except Hang:
        raise
    except AssertionError:
        raise Failure("wrong results", traceback.format_exc()) from None
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def campaign(kind: str, run: Callable[[int, Totals], None], seeds: range) -> int:
    """Returns the number of failures."""
    totals = Totals()
    for seed in seeds:
        try:
            run(seed, totals)
            continue
        except Failure as failure:
            what, evidence = failure.args
        except Hang as hang:
            what, evidence = "hangs", hang
        except Exception:
            what, evidence = "failed runs", traceback.format_exc()
        totals.counts[what] += 1
        counts = " ".join(f"--{each} {int(each == kind)}" for each in ("real", "grouped", "simulated"))
        replay = f"python -m benchmarks.chaos {counts} --seed {seed}"
        print(f"FAILED ({what}): {evidence}\n  replay: {replay}", flush=True)
    failures = {name: totals.counts.pop(name, 0) for name in _FAILURES}
    where = "" if kind == "simulated" else f" on {mpi_library()}"
    print(f"{len(seeds)} {kind} runs{where}, seeds {seeds[0]} to {seeds[-1]}")
    for tally in (failures, dict(sorted(totals.counts.items()))):
        print("  " + ", ".join(f"{name}: {count}" for name, count in tally.items()))
    if where:
        print(f"  worst time from result to exit: {totals.worst_exit:.2f} s (limit {MOST_EXIT_SECONDS:g} s)")
    return sum(failures.values())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--real", type=int, default=200, metavar="N", help="MPI jobs (default: 200)")
    parser.add_argument("--grouped", type=int, default=0, metavar="N", help="MPI jobs in groups (default: 0)")
    parser.add_argument("--simulated", type=int, default=10_000, metavar="N", help="(default: 10000)")
    parser.add_argument("--seed", type=int, default=0, help="of the first case; the others count up from it")
    args = parser.parse_args()
    if (
        min(args.real, args.grouped, args.simulated, args.seed) < 0
        or not args.real + args.grouped + args.simulated
    ):
        parser.error("give at least one case, and no negative number")
    kinds = (
        ("simulated", run_simulated, args.simulated),
        ("real", run_real, args.real),
        ("grouped", partial(run_real, draw=draw_grouped_case), args.grouped),
    )
    with threadpool_limits(1):
        failures = [campaign(kind, run, range(args.seed, args.seed + n)) for kind, run, n in kinds if n]
    return int(any(failures))


if __name__ == "__main__":
    sys.exit(main())

"""Measure a matrix that stays on the nodes beside its peers, and write iterative.md, .json and .png.

    python -m benchmarks.iterative --out build/bench
    python -m benchmarks.iterative --rows small --days good --contenders hpcbpx,mpi --repeats 1

It needs root, for network namespaces. Each invocation replaces the folder's three files. The status is 1
if a launch failed or a result was wrong; a missed target leaves it 0.
"""

import argparse
import math
import signal
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks import bench, machine, network
from benchmarks.iterative import cases, launch, plot, tables
from benchmarks.iterative.results import Results, product_seconds
from benchmarks.iterative.targets import TARGETS
from benchmarks.results import Summary
from benchmarks.tables import number, outcome
from hpcbpx.errors import InputError

QUICK_STRETCH = 0.1


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    families = list(dict.fromkeys(map(cases.family, cases.CONTENDERS)))
    lists = {"rows": cases.ROWS, "shapes": cases.SHAPES, "days": cases.DAYS, "contenders": families}
    parser = bench.common_parser("benchmarks.iterative", __doc__, lists)
    parser.set_defaults(rows=cases.USUAL_ROWS)
    parser.add_argument(
        "--stretch", type=float, metavar="FACTOR", help="multiplies the length of each series"
    )
    args = parser.parse_args(words)
    if args.stretch is None:
        args.stretch = QUICK_STRETCH if args.quick else 1.0
    if not 0 < args.stretch < math.inf:
        parser.error("--stretch is a number above 0")
    return args


def _progress(run: dict[str, Any]) -> str:
    summary = Summary(run["status"], [run])
    if summary.status != "ok":
        return f"{run['day']} {outcome(summary)}"
    if "seconds" in run:
        return f"{run['day']} {number(run['seconds'])} s"
    return f"{run['day']} {tables.milliseconds(product_seconds(summary))} ms"


def render(results: Results, folder: Path) -> None:
    targets = [
        {"shape": target.cell.shape, "target": target.text, "bound": target.bound}
        | dict(zip(("verdict", "measured"), target.judge(results), strict=True))
        for target in TARGETS
    ]
    results.save(folder / "iterative.json", targets=targets)
    (folder / "iterative.md").write_text(tables.document(results), encoding="utf-8")
    plot.draw(results, folder / "iterative.png")
    print(f"\n{tables.body(results)}\n\nTables, JSON and the plot are in {folder}", flush=True)


def run(args: argparse.Namespace) -> int:
    if args.repeats == 0:
        render(Results.load(args.out / "iterative.json"), args.out)
        return 0
    cells = cases.select(args.rows, args.shapes, args.days, args.contenders)
    if not cells:
        raise InputError("no row passes --rows, --shapes, --days and --contenders together; drop one")
    bench.prepare(args.out)
    if obstacle := network.obstacle():
        print(f"bench: skipped: {obstacle}")
        return 0
    results, commit = Results(args.quick, machine.hardware(), machine.software()), machine.commit()
    launches = list(cases.launches(cells, args.repeats))
    try:
        with tempfile.TemporaryDirectory(dir=args.out, prefix="operands-") as scratch:
            launcher = launch.Launcher(args.out / "logs", Path(scratch).resolve(), args.quick, args.stretch)
            for count, group in enumerate(launches, 1):
                start, runs = time.time(), launcher.run(group)
                results.runs += [run | {"commit": commit, "started": round(start)} for run in runs]
                what = f"{group[0].shape} {group[0].source}, {tables.name_of(group[0])}"
                clock = f"[{count}/{len(launches)}, {time.time() - start:.0f} s]"
                print(f"{clock} {what}: {'; '.join(map(_progress, runs))}", flush=True)
    finally:
        if results.runs:
            render(results, args.out)
    return int(any(run["status"] in ("failed", "wrong") for run in results.runs))


def main(words: Sequence[str] | None = None) -> int:
    return bench.status_of(lambda: run(parse(words)))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the launch under way is ended too
    sys.exit(main())

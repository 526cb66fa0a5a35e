"""Time statistics from file to file beside their peers, and write statistics.md and statistics.json.

    python -m benchmarks.statistics --out build/bench
    python -m benchmarks.statistics --jobs correlation,kinship --repeats 1

The status is 1 if a command failed or two answers differ; a missed target leaves it 0.
"""

import argparse
import dataclasses
import json
import signal
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from benchmarks import bench, machine
from benchmarks.statistics import correlation, kinship, sparse
from benchmarks.statistics.job import Job, Measured, Target
from benchmarks.statistics.measure import Failed, measure
from benchmarks.tables import markdown, number
from hpcbpx.errors import InputError

JOBS = correlation.JOBS | kinship.JOBS | sparse.JOBS
_QUICK = 8


def section(job: Job, measured: Measured) -> str:
    times = [
        [name, number(own.median), ", ".join(map(number, own.seconds)), f"{max(own.peaks) >> 20}"]
        if (own := measured.get(name))
        else [name, "not run"]
        for name in job.contenders
    ]
    return "\n\n".join(
        [
            f"## {job.title}",
            markdown(["", "Median, s", "Runs, s", "Peak memory, MiB"], times),
            markdown(["Target", "At most", "Measured", ""], [_judge(each, measured) for each in job.targets]),
        ]
    )


def _judge(target: Target, measured: Measured) -> list[str]:
    try:
        figure = target.figure(measured)
    except LookupError:
        return [target.text, number(target.bound), "", "not measured"]
    return [target.text, number(target.bound), number(figure), "met" if figure <= target.bound else "missed"]


def _run_job(job: Job, args: argparse.Namespace) -> Measured:
    contenders = {
        name: contender
        for name, contender in job.contenders.items()
        if contender.is_installed and name not in args.without
    }
    with tempfile.TemporaryDirectory(dir=args.out, prefix="operands-") as scratch:
        folder = Path(scratch).resolve()
        job.write(folder, _QUICK**2)
        measure(contenders, folder, 1)  # compiles the kernels, and brings the programs into the page cache
        job.write(folder, _QUICK if args.quick else 1)
        return measure(contenders, folder, args.repeats)


def _save(results: Mapping[str, Measured], args: argparse.Namespace) -> None:
    facts = {"quick": args.quick, "commit": machine.commit(), **machine.hardware(), **machine.software()}
    jobs = {job: {name: dataclasses.asdict(x) for name, x in own.items()} for job, own in results.items()}
    (args.out / "statistics.json").write_text(json.dumps(facts | {"jobs": jobs}, indent=1))
    heading = f"# Statistics\n\n{facts['cores']} cores of {facts['cpu']}, at {facts['commit']}."
    heading += f" Every size is divided by {_QUICK}." * args.quick
    sections = [section(JOBS[name], measured) for name, measured in results.items()]
    (args.out / "statistics.md").write_text("\n\n".join([heading, *sections]) + "\n", encoding="utf-8")


def run(args: argparse.Namespace) -> int:
    if not args.repeats:
        raise InputError("--repeats must be at least 1 here, since the tables are written with the runs")
    bench.prepare(args.out)
    results, status = {}, 0
    for name in args.jobs:
        try:
            results[name] = _run_job(JOBS[name], args)
        except Failed as error:
            print(f"bench: {name}: {error}", file=sys.stderr)
            results[name], status = {}, 1
        print(section(JOBS[name], results[name]), end="\n\n", flush=True)
        _save(results, args)
    return status


def main(words: Sequence[str] | None = None) -> int:
    parser = bench.common_parser("benchmarks.statistics", __doc__, {"jobs": JOBS})
    parser.add_argument(
        "--without", action="append", default=[], metavar="NAME", help="leave a contender out"
    )
    return bench.status_of(lambda: run(parser.parse_args(words)))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the command under way is ended too
    sys.exit(main())

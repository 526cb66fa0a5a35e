"""Measure hpcbpx beside its peers, on good and bad days, and write tables, JSON and plots.

    python -m benchmarks.bench --out build/bench --suite targets
    python -m benchmarks.bench --out build/bench --shapes deep,wide --days good,fifth --repeats 1
    python -m benchmarks.bench --out build/part --suite headline --contenders hpcbpx,pipeline
    python -m benchmarks.bench --out build/bench --merge build/part --repeats 0

The folder keeps earlier results: a row that is measured again replaces its old runs, or with --add
joins them. The status is 1 if a launch failed or a result was wrong; a missed target leaves it 0.
"""

import argparse
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import launch, machine, network, plots, suites, tables
from benchmarks.cases import DAYS, LINKS, SHAPES, SHARED, UNTHROTTLED
from benchmarks.commands import COMMANDS, Files
from benchmarks.contenders import CONTENDERS, ONE_CORE
from benchmarks.results import Cell, Results, Summary
from benchmarks.targets import TARGETS
from hpcbpx.errors import InputError


def _some_of(known: Collection[str]) -> Callable[[str], list[str]]:
    def names(text: str) -> list[str]:
        for name in text.split(","):
            if name not in known:
                raise argparse.ArgumentTypeError(f"{name!r} is none of {', '.join(known)}")
        return text.split(",")

    return names


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def common_parser(
    module: str, description: str | None, lists: Mapping[str, Collection[str]]
) -> argparse.ArgumentParser:
    """Return a parser with the flags that both benchmarks have, and one that narrows each of the lists."""
    parser = argparse.ArgumentParser(
        prog=f"python -m {module}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--out", type=Path, default=Path("build/bench"), metavar="FOLDER")
    for flag, known in lists.items():
        parser.add_argument(
            f"--{flag}", type=_some_of(known), default=list(known), metavar="A,B", help=", ".join(known)
        )
    parser.add_argument("--repeats", type=_count, default=3, help="default 3; 0 only writes tables and plots")
    parser.add_argument("--quick", action="store_true", help="an eighth of every size, for smoke tests")
    return parser


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    lists = {"suite": suites.SUITES, "links": LINKS, "shapes": SHAPES, "days": DAYS, "contenders": CONTENDERS}
    parser = common_parser("benchmarks.bench", __doc__, lists)
    parser.add_argument("--add", action="store_true", help="keep the earlier runs of these rows")
    parser.add_argument(
        "--merge", type=Path, nargs="+", default=[], metavar="FOLDER", help="first add these folders' runs"
    )
    return parser.parse_args(words)


def prepare(folder: Path) -> None:
    """Check that a benchmark can run, and make its output folder."""
    if sys.platform != "linux" or not launch.MPIEXEC.with_name("mpiexec.hydra").exists():
        raise InputError(
            f"the benchmark needs Linux, and MPICH in {launch.MPIEXEC.parent}: pip install mpich"
        )
    make_folder(folder)


def make_folder(folder: Path) -> None:
    try:
        (folder / "logs").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}); choose another --out") from None


def open_results(folder: Path, quick: bool) -> Results:
    """Return the folder's results, unless new ones could not be compared with them."""
    prepare(folder)
    results = Results(quick, machine.hardware(), machine.software())
    if (folder / "results.json").exists():
        earlier = Results.load(folder / "results.json")
        results.check_comparable(earlier, folder)
        results.runs = earlier.runs
    return results


def merge(folder: Path, parts: Sequence[Path]) -> None:
    """Add the runs of other folders to this one's. A run that is there already does not count twice."""
    if (folder / "results.json").exists():
        parts = [folder, *parts]
    results = Results.load(parts[0] / "results.json")
    for part in parts[1:]:
        other = Results.load(part / "results.json")
        results.check_comparable(other, part)
        results.runs += [run for run in other.runs if run not in results.runs]
    make_folder(folder)
    results.save(folder / "results.json")


class Bench:
    def __init__(self, results: Results, folder: Path, scratch: Path) -> None:
        self.results, self.folder, self.scratch = results, folder, scratch
        self.files: dict[str, Files] = {}

    def _runs(self, cells: Sequence[Cell]) -> list[dict[str, Any]]:
        first, days = cells[0], [cell.day for cell in cells]
        contender, shape = CONTENDERS[first.contender], self.results.shape(first.shape)
        log = self.folder / "logs" / f"{'-'.join(first)}.log"
        one_core_seconds = self.results.one_core_seconds(first.shape)
        obstacle = contender.obstacle(shape, machine.free_bytes())
        if one_core_seconds is None and days != [UNTHROTTLED]:
            obstacle = f"{ONE_CORE} has no time for this shape"
        if obstacle:
            return [{"day": day, "status": "skipped", "note": obstacle} for day in days]
        if contender.player not in COMMANDS:
            return launch.run_trial(contender, shape, first.link, days, one_core_seconds or 0.0, log)
        if first.shape not in self.files:
            self.files[first.shape] = Files(shape, self.scratch)
        return self.files[first.shape].run(contender, log)

    def measure(self, cells: Sequence[Cell], repeats: int, stale: set[Cell]) -> bool:
        """Run the launches, and save after each. Return whether none failed or was wrong."""
        sound, commit = True, machine.commit()
        launches = list(suites.launches(cells, repeats))
        for count, group in enumerate(launches, 1):
            start = time.time()
            runs = self._runs(group)
            for cell, run in zip(group, runs, strict=True):
                run |= cell._asdict() | {"commit": commit, "started": round(start)}
                if cell in stale:
                    stale.remove(cell)
                    self.results.forget(cell)
                self.results.runs.append(run)
                sound &= run["status"] not in ("failed", "wrong")
            self.results.save(self.folder / "results.json")
            what = f"{cell.shape} {cell.link} {cell.contender}: {'; '.join(map(self._progress, runs))}"
            print(f"[{count}/{len(launches)}, {time.time() - start:.0f} s] {what}", flush=True)
        return sound

    def _progress(self, run: dict[str, Any]) -> str:
        text = f"{run['day']} {tables.outcome(Summary(run['status'], [run]))}"
        if "sent" not in run:
            return text
        return f"{text}, MB sent by each host: {' '.join(f'{count / 1e6:.0f}' for count in run['sent'])}"


def render(results: Results, folder: Path) -> None:
    targets = [
        {"link": target.link, "shape": target.shape, "day": target.day, "target": target.describe()}
        | dict(zip(("verdict", "ratio"), target.judge(results), strict=True))
        for target in TARGETS
    ]
    results.save(folder / "results.json", targets=targets)
    (folder / "results.md").write_text(tables.document(results), encoding="utf-8")
    plots.draw_all(results, folder)
    if begun := [target for target in TARGETS if results.summary(*target.cells[0])]:
        print(f"\n{tables.target_table(results, begun)}")
    print(f"\nTables, JSON and plots are in {folder}", flush=True)


def run(args: argparse.Namespace) -> int:
    if args.merge:
        merge(args.out, args.merge)
    if args.repeats == 0:
        render(Results.load(args.out / "results.json"), args.out)
        return 0
    select = partial(suites.select, args.suite, args.shapes, args.days, args.contenders)
    if not (cells := select(args.links)):
        raise InputError(
            "no row passes --suite, --links, --shapes, --days and --contenders together; drop one"
        )
    results = open_results(args.out, args.quick)
    if any(cell.link != SHARED for cell in cells) and (obstacle := network.obstacle()):
        print(f"bench: skipped the rows on shaped links: {obstacle}", flush=True)
        if not (cells := select({SHARED} & set(args.links))):
            return 0
    if ONE_CORE not in args.contenders:  # a short invocation makes do with the folder's limits
        cells = [
            cell for cell in cells if cell.contender != ONE_CORE or not results.one_core_seconds(cell.shape)
        ]
    try:
        with tempfile.TemporaryDirectory(dir=args.out, prefix="operands-") as scratch:
            bench = Bench(results, args.out, Path(scratch).resolve())
            return 0 if bench.measure(cells, args.repeats, set() if args.add else set(cells)) else 1
    finally:
        render(results, args.out)


def status_of(command: Callable[[], int]) -> int:
    try:
        return command()
    except InputError as error:
        print(f"bench: error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        return 1
    except KeyboardInterrupt:
        return 130


def main(words: Sequence[str] | None = None) -> int:
    return status_of(lambda: run(parse(words)))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the launch under way is ended too
    sys.exit(main())

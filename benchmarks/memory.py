"""Peak memory against --memory, and time against work, on jobs larger than the budget. See docs/size.md.

python -m benchmarks.memory [--memory 64M] [--shape square] [-- OPTIONS OF hpcbpx multiply]
python -m benchmarks.memory --huge
"""

import argparse
import contextlib
import math
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcbpx.host.cgroups import read_table
from hpcbpx.host.launcher import mpi_library
from hpcbpx.sizes import format_size, parse_size
from tests.faults.jobs import Job, Multiplication

Shape = tuple[int, int, int]
"""Depth, rows and columns."""

MOST_SLOWDOWN = 1.5
"""Of the time per operation, from a quarter of the work to all of it."""
_SLAB_ENTRIES = 1 << 22
_LIMIT_SECONDS = 1800
_IDLE_SECONDS = 15
_DEFAULT_OPTIONS = ["--ranks-per-node=1", "--tolerate=1"]


def shapes(budget: int) -> dict[str, tuple[Shape, Shape]]:
    """Each at full size, and with a quarter of the work."""
    side = math.ceil(math.sqrt(10 * budget / 16))
    small = round(side / 4 ** (1 / 3))
    return {
        "square": ((side, side, side), (small, small, small)),
        "deep": ((2_000_000, 100, 100), (500_000, 100, 100)),
        "wide": ((100, 20_000, 20_000), (100, 10_000, 10_000)),
    }


def slabs(matrix: h5py.Dataset) -> list[slice]:
    step = max(1, _SLAB_ENTRIES // matrix.shape[1])
    return [slice(top, min(top + step, len(matrix))) for top in range(0, len(matrix), step)]


def write_operands(directory: Path, shape: Shape) -> None:
    rng = np.random.default_rng(0)
    for name, width in zip("AB", shape[1:], strict=True):
        with h5py.File(directory / f"{name}.h5", "w") as file:
            matrix = file.create_dataset(name, (shape[0], width), "f8")
            for rows in slabs(matrix):
                matrix[rows] = rng.random((rows.stop - rows.start, width)) - 0.5


def check_result(directory: Path) -> None:
    """Compares C·x with Aᵀ(B·x), without holding any of the matrices."""
    with contextlib.ExitStack() as files:
        a, b, c = (files.enter_context(h5py.File(directory / f"{name}.h5"))[name] for name in "ABC")
        probe = np.random.default_rng(1).standard_normal(c.shape[1])
        expected = sum((b[rows] @ probe).astype(a.dtype) @ a[rows] for rows in slabs(a))
        found = np.concatenate([c[rows] @ probe for rows in slabs(c)])
        tolerance = 1e4 * np.finfo(c.dtype).eps * np.abs(expected).max()
    if not np.abs(found - expected).max() <= tolerance:
        raise SystemExit("FAILED: the result is wrong")


def peaks_of(job: Multiplication, ranks: int) -> list[int]:
    """A rank's peak is the kernel's high-water mark, with shared pages divided among those who map them."""
    private, mapped, shared = [0] * ranks, [0] * ranks, [0] * ranks
    job.wait_until(job.survey, interval=0.05)
    job.await_set_up()
    while job.running:
        for rank in range(ranks):
            process = Path(f"/proc/{job.rank(rank).pid}")
            status, pages = read_table(process / "status"), read_table(process / "smaps_rollup")
            if "VmHWM" in status and pages:
                mapped[rank] = max(mapped[rank], status["RssShmem"])
                shared[rank] = max(shared[rank], pages["Pss_Shmem"])
                private[rank] = max(private[rank], status["VmHWM"] - mapped[rank])
        time.sleep(0.05)
    if not all(private):
        raise SystemExit(f"FAILED: the job ended before it could be measured\n{job.output}")
    return [own + common for own, common in zip(private, shared, strict=True)]


def measure(directory: Path, ranks: int, options: list[str]) -> tuple[list[int], dict[str, Any]]:
    """Each rank's peak, and the report."""
    with Multiplication(directory, ranks, "--overwrite", *options, limit=_LIMIT_SECONDS) as job:
        peaks = peaks_of(job, ranks)
        if job.wait():
            raise SystemExit(f"FAILED: {job.output}")
    check_result(directory)
    return peaks, job.report


def measure_idle(ranks: int, options: list[str], nodes: int) -> list[int]:
    """The same ranks, set up and waiting: no node ever starts on a tiny product, until the timeout."""
    options = [option for option in options if not option.startswith("--straggle")]
    silence = [f"--straggle={node}:0" for node in range(nodes)]
    with tempfile.TemporaryDirectory() as name:
        write_operands(Path(name), (64, 64, 64))
        with Multiplication(Path(name), ranks, *options, *silence, f"--timeout={_IDLE_SECONDS}") as job:
            peaks = peaks_of(job, ranks)
            if "no node has answered" not in job.output:
                raise SystemExit(f"FAILED: {job.output}")
    return peaks


def run_shapes(directory: Path, args: argparse.Namespace) -> bool:
    budget = parse_size(args.memory)
    options = [f"--memory={args.memory}", *(args.options or _DEFAULT_OPTIONS)]

    def run(shape: Shape) -> tuple[list[int], dict[str, Any]]:
        write_operands(directory, shape)
        return measure(directory, args.ranks, options)

    idle: list[int] = []
    passed = True
    print(f"{mpi_library()}, {args.ranks} ranks, {' '.join(options)}\n")
    print("| Shape | Operands | Result | Rounds | Master | Fullest node | Seconds | Slowdown |")
    print("|" + "---|" * 8)
    for name in args.shape or shapes(budget):
        shape, quarter = shapes(budget)[name]
        peaks, report = run(shape)
        idle = idle or measure_idle(args.ranks, options, report["nodes"])
        master = peaks[0] - idle[0]
        node = max(sum(peaks[rank] - idle[rank] for rank in node["ranks"]) for node in report["node_details"])
        slowdown = None if args.untimed else run(quarter)[1]["gflops"] / report["gflops"]
        cells = [
            f"{name}: {' × '.join(map(str, shape))}",
            format_size(8 * shape[0] * (shape[1] + shape[2])),
            format_size(8 * shape[1] * shape[2]),
            str(report["rounds"]),
            *(f"{format_size(peak)} ({peak / budget:.0%})" for peak in (master, node)),
            f"{report['seconds']:.1f}",
            f"{slowdown:.2f}" if slowdown else "",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
        passed &= max(master, node) <= budget and (slowdown or 0) <= MOST_SLOWDOWN
    print(f"\nidle: master {format_size(idle[0])}, worker {format_size(max(idle[1:]))}")
    return passed


def run_huge(directory: Path) -> bool:
    program = [sys.executable, Path(__file__).with_name("huge_messages.py")]
    with Job(directory, 2, program, limit=_LIMIT_SECONDS) as job:
        passed = job.wait() == 0
        print(f"{mpi_library()}\n{job.output}", end="", flush=True)

    depth, rng = 2_200_000, np.random.default_rng(0)
    with h5py.File(directory / "A.h5", "w") as file:
        # Rows that are never written are holes in the file, and read as zeros.
        a = file.create_dataset("A", (depth, 1000), "f4")
        for row in [*range(0, depth, 997), depth - 1]:
            a[row] = rng.standard_normal(1000)
    with h5py.File(directory / "B.h5", "w") as file:
        file["B"] = rng.standard_normal((depth, 2), "f4")
    report = measure(directory, 2, ["--ranks-per-node=1", "--memory=9G"])[1]
    largest = 4 * 1000 * depth // report["rounds"]
    print(f"an operand of {1000 * depth:,} entries, in rounds of {format_size(largest)}: right")
    if largest <= 2**31:
        print("too little memory is free for rounds over 2 GiB")
    return passed and largest > 2**31


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--memory", default="64M", help="the budget (default: 64M)")
    add("--ranks", type=int, default=4)
    add("--shape", action="append", choices=list(shapes(0)), help="(default: all)")
    add("--untimed", action="store_true", help="judge memory alone, as on a busy machine")
    add("--huge", action="store_true", help="blocks over 2 GiB and counts over 2³¹; needs 20 GiB free")
    add("options", nargs="*", help=f"for hpcbpx multiply (default: {' '.join(_DEFAULT_OPTIONS)})")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        passed = run_huge(Path(name)) if args.huge else run_shapes(Path(name), args)
    print("\npassed" if passed else "\nFAILED")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())

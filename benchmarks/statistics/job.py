"""What a row of the benchmark consists of: files, the commands that compete on them, and targets."""

import ctypes.util
import importlib.util
import shutil
import statistics
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from hpcbpx.sizes import parse_size

RESULT = "result"
"""Every file that a contender writes begins so."""
MOST_SLOWDOWN = 1.1
"""Of the time for a row, at ten times the rows."""


def read_hdf5(folder: Path) -> np.ndarray:
    with h5py.File(folder / f"{RESULT}.h5") as file:
        return file["C"][...]


@dataclass(frozen=True)
class Contender:
    """A command that runs in the job's folder. Those with the same `answer` must give the same matrix."""

    words: Sequence[str]
    answer: str = ""
    read: Callable[[Path], np.ndarray] = read_hdf5
    module: str | None = None
    library: str | None = None
    """With `module`, what it needs beside its program."""
    timed_in: str | None = None
    """A file to which it writes the seconds that count, if those are not its whole run."""

    @property
    def is_installed(self) -> bool:
        return bool(
            shutil.which(self.words[0])
            and (not self.module or importlib.util.find_spec(self.module))
            and (not self.library or ctypes.util.find_library(self.library))
        )


def ours(*words: str, answer: str = "") -> Contender:
    return Contender([sys.executable, "-m", "hpcbpx", "multiply", *words, "-o", f"{RESULT}.h5", "-q"], answer)


def script(name: str, operand: str, module: str | None = None) -> Contender:
    """A file in peers/."""
    path = Path(__file__).parent / "peers" / f"{name}.py"
    return Contender([sys.executable, str(path), operand, f"{RESULT}.h5"], module=module)


@dataclass(frozen=True)
class Figures:
    """A contender's runs: the seconds of each, and the peak of its resident memory in bytes."""

    seconds: list[float]
    peaks: list[int]

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)


Measured = Mapping[str, Figures]


@dataclass(frozen=True)
class Target:
    """`figure` must be at most `bound`. It raises LookupError if a contender that it needs did not run."""

    text: str
    figure: Callable[[Measured], float]
    bound: float


def time_over(name: str, peers: Sequence[str], bound: float) -> Target:
    """The median of one contender, over that of the fastest of these peers that ran."""

    def figure(measured: Measured) -> float:
        return measured[name].median / sorted(measured[peer].median for peer in peers if peer in measured)[0]

    return Target(f"time of {name} ÷ {' or '.join(peers)}", figure, bound)


@dataclass(frozen=True)
class Job:
    """`write` makes the files in a folder, with every size divided by its second argument."""

    title: str
    write: Callable[[Path, int], None]
    contenders: Mapping[str, Contender]
    targets: Sequence[Target]


def tenfold(
    title: str,
    write: Callable[[Path, int, int], object],
    shape: tuple[int, int],
    suffix: str,
    options: Sequence[str],
    memory: str = "256M",
) -> Job:
    """A job at this shape and with ten times the rows. `write` takes a path, the rows and the columns."""
    rows, columns = shape

    def write_all(folder: Path, divisor: int) -> None:
        write(folder / f"tiny{suffix}", 64, 64)
        for name, times in (("once", 1), ("tenfold", 10)):
            write(folder / f"{name}{suffix}", times * (rows // divisor), columns // divisor)

    def growth(measured: Measured) -> float:
        return (max(measured["tenfold"].peaks) - min(measured["tiny"].peaks)) / parse_size(memory)

    return Job(
        f"{title}, {rows:,} and {10 * rows:,} × {columns:,}, in {memory}",
        write_all,
        {
            name: ours(name + suffix, *options, "--memory", memory, answer=name)
            for name in ("tiny", "once", "tenfold")
        },
        [
            time_over("tenfold", ["once"], 10 * MOST_SLOWDOWN),
            Target("memory above tiny ÷ the budget", growth, 1),
        ],
    )

"""The runs of an output folder, which outlast an invocation, and their summary for each row."""

import json
import math
import statistics
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

from benchmarks import cases
from benchmarks.contenders import CONTENDERS, ONE_CORE, RANK_0
from hpcbpx.errors import InputError

VERSION = 1
WORST_FIRST = ("wrong", "failed", "cut off", "ok", "skipped")


class Cell(NamedTuple):
    """One line of results."""

    shape: str
    day: str
    contender: str
    link: str = cases.SHARED


def cell_of(run: dict[str, Any]) -> Cell:
    return Cell(run["shape"], run["day"], run["contender"], run.get("link", cases.SHARED))


def percentile(values: list[float], percent: int) -> float:
    """Return the smallest value that is at least as large as this percentage of them."""
    return sorted(values)[math.ceil(percent * len(values) / 100) - 1]


@dataclass(frozen=True)
class Summary:
    """A cell's repeats. One bad repeat decides the status, so that good ones cannot hide it."""

    status: str
    runs: list[dict[str, Any]]  # those with that status

    @classmethod
    def of(cls, runs: list[dict[str, Any]]) -> Self | None:
        if not runs:
            return None
        status = min((run["status"] for run in runs), key=WORST_FIRST.index)
        return cls(status, [run for run in runs if run["status"] == status])

    @property
    def times(self) -> list[float]:
        return sorted(run["seconds"] for run in self.runs)

    @property
    def best(self) -> float:
        """Where the runs were cut off, the time that they certainly exceed."""
        return self.times[0]

    @property
    def median(self) -> float:
        return statistics.median(self.times)

    @property
    def spread(self) -> float:
        return (self.times[-1] - self.best) / self.median

    @property
    def middle_run(self) -> dict[str, Any]:
        return sorted(self.runs, key=lambda run: run["seconds"])[len(self.runs) // 2]

    def bytes_by_host(self, way: str) -> list[float]:
        """Return the median of what each host has `sent` or `received`, rank 0's first."""
        return [statistics.median(host) for host in zip(*(run[way] for run in self.runs), strict=True)]

    def latency(self, percent: int) -> float:
        """Return a percentile of the products of all repeats."""
        return percentile([seconds for run in self.runs for seconds in run["latencies"]], percent)


@dataclass
class Record:
    """Runs and the machine that they were measured on, as a JSON file holds them."""

    quick: bool = False
    hardware: dict[str, Any] = field(default_factory=dict)
    software: dict[str, str] = field(default_factory=dict)
    runs: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            stored = json.loads(path.read_text())
            if stored["version"] != VERSION:
                raise ValueError(f"it has version {stored['version']}, not {VERSION}")
            return cls(stored["quick"], stored["hardware"], stored["software"], stored["runs"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"cannot read results from {path} ({error}); choose another --out") from None

    def save(self, path: Path, **derived: Any) -> None:
        draft = path.with_suffix(".new")
        draft.write_text(json.dumps({"version": VERSION} | derived | asdict(self), indent=1))
        draft.replace(path)


class Results(Record):
    """The runs of `benchmarks.bench`, by shape, day, contender and link."""

    def shape(self, name: str) -> cases.Shape:
        return cases.SHAPES[name].shrunk() if self.quick else cases.SHAPES[name]

    def forget(self, cell: Cell) -> None:
        self.runs = [run for run in self.runs if cell_of(run) != cell]

    def summary(self, shape: str, day: str, contender: str, link: str = cases.SHARED) -> Summary | None:
        return Summary.of([run for run in self.runs if cell_of(run) == (shape, day, contender, link)])

    def rows(self, shape: str, day: str, link: str = cases.SHARED) -> dict[str, Summary]:
        return {name: summary for name in CONTENDERS if (summary := self.summary(shape, day, name, link))}

    def check_comparable(self, other: "Results", folder: Path) -> None:
        """Refuse the results of that folder if they have other sizes or come from another machine."""
        ours, theirs = ({"--quick": each.quick, **each.hardware} for each in (self, other))
        for key in ours:
            if theirs.get(key) != ours[key]:
                found = f"{key} {theirs.get(key)}, not {ours[key]}"
                raise InputError(f"{folder} holds results with {found}; choose another folder")

    def one_core_seconds(self, shape: str) -> float | None:
        summary = self.summary(shape, cases.UNTHROTTLED, ONE_CORE)
        return summary.best if summary and summary.status == "ok" else None

    def limit(self, shape: str, day: str, contender: str, link: str = cases.SHARED) -> float | None:
        """Return the time of the arithmetic, or that of the bytes on rank 0's link if it is longer."""
        seconds, sizes = self.one_core_seconds(shape), self.shape(shape)
        if seconds is None or day == cases.UNTHROTTLED:
            return None
        carried = max(sizes.operand_bytes, sizes.result_bytes) if CONTENDERS[contender].data == RANK_0 else 0
        return max(cases.limit(seconds, day, CONTENDERS[contender].nodes), cases.link_seconds(carried, link))

"""The figures that follow from the runs. Each is a median over the repeats."""

import math
import statistics
from collections.abc import Callable
from typing import Any

from benchmarks.iterative import cases
from benchmarks.iterative.cases import Cell
from benchmarks.results import Record, Summary, percentile


def cell_of(run: dict[str, Any]) -> Cell:
    return Cell(*(run[name] for name in Cell._fields))


def median_of(summary: Summary, figure: Callable[[dict[str, Any]], float]) -> float:
    return statistics.median(map(figure, summary.runs))


def direction_seconds(summary: Summary, transposed: bool) -> float:
    return median_of(summary, lambda run: statistics.median(run["directions"][transposed]))


def product_seconds(summary: Summary) -> float:
    """Return the time of a product in the slower direction."""
    return max(direction_seconds(summary, transposed) for transposed in (False, True))


def tail_seconds(summary: Summary) -> float:
    """Return the 99th percentile of all repeats' products, in the direction in which it is larger."""
    return max(
        percentile([seconds for run in summary.runs for seconds in run["directions"][transposed]], 99)
        for transposed in (False, True)
    )


def peak_growth(summary: Summary) -> list[int]:
    """Return each rank's largest growth in any repeat, since a budget must hold every time."""
    return [max(peaks) for peaks in zip(*(run["peak_growth"] for run in summary.runs), strict=True)]


class Results(Record):
    """The runs of one invocation."""

    def summary(self, cell: Cell) -> Summary | None:
        return Summary.of([run for run in self.runs if cell_of(run) == cell])

    def measured(self, *rows: str) -> dict[Cell, Summary]:
        cells = (cell for row in rows for cell in cases.ROWS[row])
        return {cell: summary for cell in cells if (summary := self.summary(cell))}

    def fastest(self, family: str, shape: str, day: str) -> Summary | None:
        """Return the fastest variant of a contender that has a right result, or else any that was run."""
        found = [
            summary
            for cell, summary in self.measured("large", "small", "tuning").items()
            if (cell.shape, cell.day, cases.family(cell.contender)) == (shape, day, family)
        ]
        return min(
            found, key=lambda each: product_seconds(each) if each.status == "ok" else math.inf, default=None
        )

    def describe(self, shape: str) -> str:
        return "{:,} × {:,}".format(*cases.size(shape, self.quick))

    def matrix_bytes(self, shape: str) -> int:
        return 8 * math.prod(cases.size(shape, self.quick))

    def link_seconds(self, shape: str) -> float:
        """Return the time that A's bytes take on one link, without any header."""
        return 8 * self.matrix_bytes(shape) / cases.LINK_BITS_PER_SECOND

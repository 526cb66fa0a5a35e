"""Which cells an invocation measures, and in which order."""

from collections.abc import Collection, Iterator, Sequence

from benchmarks.cases import DAYS, SHAPES, UNTHROTTLED
from benchmarks.contenders import CONTENDERS, ONE_CORE
from benchmarks.results import Cell
from benchmarks.targets import TARGETS

HEADLINE_DAYS = ("good", "fifth", "frozen")
HEADLINE_CONTENDERS = (
    "hpcbpx",
    "dynamic",
    "mpi-columns",
    "hpcbpx-resident",
    "pylops-summa",
    "pylops-block",
    "scalapack",
    "dask",
    "dask-replicated",
)
FULL = [
    Cell(shape, day, name)
    for shape in SHAPES
    for name, contender in CONTENDERS.items()
    for day in DAYS
    if shape in contender.shapes and day in contender.days
]
SUITES = {
    "full": set(FULL),
    "targets": {cell for target in TARGETS for cell in target.cells},
    "headline": {Cell("square", day, name) for day in HEADLINE_DAYS for name in HEADLINE_CONTENDERS},
    "host": {cell for cell in FULL if cell.day == UNTHROTTLED and cell.contender != ONE_CORE},
}


def reference(shape: str) -> Cell:
    """Return the cell from which the shape's limits follow."""
    return Cell(shape, UNTHROTTLED, ONE_CORE)


def select(
    suites: Collection[str],
    shapes: Collection[str] = SHAPES,
    days: Collection[str] = DAYS,
    contenders: Collection[str] = CONTENDERS,
) -> list[Cell]:
    """Return the suites' cells that pass the filters, with the references of the throttled ones."""
    pool = set().union(*(SUITES[suite] for suite in suites))
    cells = {
        cell for cell in pool if cell.shape in shapes and cell.day in days and cell.contender in contenders
    }
    cells |= {reference(cell.shape) for cell in cells if cell.day != UNTHROTTLED}
    return [cell for cell in FULL if cell in cells]


def launches(cells: Sequence[Cell], repeats: int) -> Iterator[tuple[str, str, list[str]]]:
    """Yield the shape, contender and days of each launch.

    A repeat goes through all contenders before the next begins, and every other one goes backwards,
    so that a drift in the machine's speed favours nobody.
    """
    for shape in dict.fromkeys(cell.shape for cell in cells):
        days: dict[str, list[str]] = {}
        for cell in cells:
            if cell.shape == shape:
                days.setdefault(cell.contender, []).append(cell.day)
        for repeat in range(repeats):
            for name in reversed(days) if repeat % 2 else days:
                yield shape, name, days[name]

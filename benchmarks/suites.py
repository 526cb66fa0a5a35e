"""Which cells an invocation measures, and in which order."""

import itertools
from collections.abc import Collection, Iterator, Sequence

from benchmarks.cases import DAYS, LINK_DAYS, LINK_SHAPES, LINKS, RATES, SHAPES, SHARED, UNTHROTTLED
from benchmarks.contenders import CONTENDERS, ONE_CORE
from benchmarks.results import Cell
from benchmarks.targets import TARGETS

HEADLINE_SHAPE, HEADLINE_LINK = "square", "1gbit"


def _exists(cell: Cell) -> bool:
    contender = CONTENDERS[cell.contender]
    if cell.link == SHARED:
        return cell.shape in contender.shapes and cell.day in contender.days
    return contender.on_links and cell.shape in LINK_SHAPES and cell.day in LINK_DAYS


FULL = [
    cell
    for shape, link, name, day in itertools.product(SHAPES, (SHARED, *RATES), CONTENDERS, DAYS)
    if _exists(cell := Cell(shape, day, name, link))
]
SUITES = {
    "full": set(FULL),
    "targets": {cell for target in TARGETS for cell in target.cells},
    "network": {cell for cell in FULL if cell.link != SHARED},
    "headline": {cell for cell in FULL if (cell.shape, cell.link) == (HEADLINE_SHAPE, HEADLINE_LINK)},
    "first": {cell for cell in FULL if CONTENDERS[cell.contender].first_only},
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
    links: Collection[str] = LINKS,
) -> list[Cell]:
    """Return the suites' cells that pass the filters, with the references of the throttled ones."""
    pool = set().union(*(SUITES[suite] for suite in suites))
    cells = pool & set(itertools.starmap(Cell, itertools.product(shapes, days, contenders, links)))
    cells |= {reference(cell.shape) for cell in cells if cell.day != UNTHROTTLED}
    return [cell for cell in FULL if cell in cells]


def launches(cells: Sequence[Cell], repeats: int) -> Iterator[list[Cell]]:
    """Yield the cells of each launch, which differ only in their day.

    A repeat goes through all launches of a shape before the next begins, and every other one goes backwards,
    so that a drift in the machine's speed favours nobody. First products of one day are neighbours.
    """
    for shape in dict.fromkeys(cell.shape for cell in cells):
        groups: dict[tuple[bool, str, str, str], list[Cell]] = {}
        for cell in cells:
            if cell.shape == shape:
                alone = CONTENDERS[cell.contender].is_first(cell.link)
                groups.setdefault((alone, cell.link, cell.day if alone else "", cell.contender), []).append(
                    cell
                )
        order = sorted(groups, key=lambda key: (key[0], key[1], ["", *DAYS].index(key[2])))
        for repeat in range(repeats):
            yield from (groups[key] for key in (reversed(order) if repeat % 2 else order))

"""What hpcbpx aims for with a resident matrix."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from benchmarks.cases import DAYS, NODES
from benchmarks.iterative import cases
from benchmarks.iterative.cases import Cell
from benchmarks.iterative.results import Results, median_of, peak_growth, product_seconds
from benchmarks.results import Summary
from hpcbpx.sizes import parse_size

Figure = Callable[[Results, Cell, Summary], float | None]


@dataclass(frozen=True)
class Target:
    """A figure of one of our cells is at most `bound`; or, with `at_least`, at least that."""

    cell: Cell
    text: str
    figure: Figure
    bound: float
    at_least: bool = False

    def judge(self, results: Results) -> tuple[str, float | None]:
        """Return `met`, `missed` or `not measured`, and the figure where there is one."""
        ours = results.summary(self.cell)
        if ours is not None and ours.status != "ok":
            return "missed", None
        if ours is None or (value := self.figure(results, self.cell, ours)) is None:
            return "not measured", None
        met = value >= self.bound if self.at_least else value <= self.bound
        return "met" if met else "missed", value


def over_plain(results: Results, cell: Cell, ours: Summary) -> float | None:
    """Plain MPI has no result with a frozen node, so its good day stands in."""
    plain = results.fastest(cases.PLAIN, cell.shape, "good" if cell.day == "frozen" else cell.day)
    return product_seconds(ours) / product_seconds(plain) if plain and plain.status == "ok" else None


def _speed_up(results: Results, cell: Cell, ours: Summary) -> float | None:
    ratio = over_plain(results, cell, ours)
    return ratio and 1 / ratio


def storage(results: Results, cell: Cell, ours: Summary) -> float:
    stored = max(run["resident"]["bytes_on_nodes"] for run in ours.runs)
    return stored / (cases.CODE_STORAGE * results.matrix_bytes(cell.shape))


def _share_on_nodes(results: Results, cell: Cell, ours: Summary) -> float:
    return min(run["resident"]["fraction"] for run in ours.runs)


def _warnings(results: Results, cell: Cell, ours: Summary) -> float:
    return max(len(run["warnings"]) for run in ours.runs)


def _traffic(results: Results, cell: Cell, ours: Summary) -> float:
    vectors = 8 * sum(cases.size(cell.shape, results.quick))
    return median_of(ours, lambda run: run["bytes_per_product"]) / (NODES * vectors)


def _growth(results: Results, cell: Cell, ours: Summary) -> float:
    return max(peak_growth(ours)) / parse_size(cell.memory)


def loading(results: Results, cell: Cell, ours: Summary) -> float:
    return ours.median / results.link_seconds(cell.shape)


def _targets() -> Iterator[Target]:
    for shape, good, frozen in (("large", 1.25, 1.5), ("small", 2.5, 3.0)):
        yield Target(Cell(shape, "good"), f"{DAYS['good']}: time ÷ plain MPI's", over_plain, good)
        yield Target(
            Cell(shape, "frozen"), f"{DAYS['frozen']}: time ÷ plain MPI's good day", over_plain, frozen
        )
    yield Target(Cell("large", "fifth"), f"{DAYS['fifth']}: plain MPI's time ÷ ours", _speed_up, 4, True)
    for cell in cases.ROWS["storage"]:
        yield Target(cell, "storage ÷ (n/(n − t) × A)", storage, 1.15)
    for cell in cases.ROWS["memory"]:
        yield Target(cell, f"in {cell.memory}: share of A on the nodes", _share_on_nodes, 1, True)
        yield Target(cell, f"in {cell.memory}: warnings", _warnings, 0)
        yield Target(cell, f"in {cell.memory}: a product's bytes ÷ both vectors for each node", _traffic, 1)
        yield Target(cell, f"in {cell.memory}: largest growth of a rank ÷ the budget", _growth, 1)
    for cell in cases.ROWS["loading"]:
        yield Target(cell, f"loading the {cell.source} ÷ its time on one link", loading, 1.3)


TARGETS = tuple(_targets())

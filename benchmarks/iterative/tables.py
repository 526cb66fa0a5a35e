"""The results as Markdown."""

from collections.abc import Callable, Iterator, Sequence

from benchmarks.cases import DAYS, NODES, TOLERATE
from benchmarks.iterative import cases, targets
from benchmarks.iterative.cases import Cell
from benchmarks.iterative.results import (
    Results,
    direction_seconds,
    median_of,
    peak_growth,
    product_seconds,
    tail_seconds,
)
from benchmarks.results import Summary
from benchmarks.tables import heading, markdown, number, outcome

METHOD = (
    f"{NODES} one-rank hosts and the master's are emulated on one machine, with links of "
    f"{cases.LINK_BITS_PER_SECOND / 1e9:g} Gbit/s. hpcbpx tolerates {TOLERATE} lost nodes. A is float64, and "
    "vectors start and end on rank 0. Figures are medians of the repeats. Spread is (worst − best) ÷ median."
)
_CASES = DAYS | {cases.SVDS: DAYS["good"], cases.FROZEN_SVDS: "one node frozen half-way"}


def milliseconds(seconds: float) -> str:
    return number(1000 * seconds)


def _mebibytes(count: float) -> str:
    return number(count / 2**20)


def name_of(cell: Cell) -> str:
    return f"{cell.contender} in {cell.memory}" if cell.memory else cell.contender


def _series(results: Results, cell: Cell, summary: Summary) -> Iterator[str]:
    yield from (milliseconds(direction_seconds(summary, transposed)) for transposed in (False, True))
    ratio = targets.over_plain(results, cell, summary)
    yield "" if ratio is None else number(ratio)
    yield milliseconds(tail_seconds(summary))
    yield (
        milliseconds(median_of(summary, lambda run: run["directions"][0][0])) if cell.day == "frozen" else ""
    )
    yield str(sum(2 * len(run["directions"][0]) for run in summary.runs))
    each = [product_seconds(Summary("ok", [run])) for run in summary.runs]
    yield f"{(max(each) - min(each)) / product_seconds(summary):.0%}" if len(each) > 1 else ""


def _storage(results: Results, cell: Cell, summary: Summary) -> Iterator[str]:
    ratio, size = targets.storage(results, cell, summary), results.matrix_bytes(cell.shape)
    yield from (_mebibytes(size), number(ratio * cases.CODE_STORAGE), f"{ratio:.3f}")
    if size >= 64 << 20:  # Below that, the interpreters' own growth hides the matrix.
        yield number(median_of(summary, lambda run: sum(run["growth"][1:])) / size)


def _budget(results: Results, cell: Cell, summary: Summary) -> Iterator[str]:
    yield f"{median_of(summary, lambda run: run['resident']['fraction']):.0%}"
    yield milliseconds(product_seconds(summary))
    yield _mebibytes(median_of(summary, lambda run: run["bytes_per_product"]))
    master, *nodes = peak_growth(summary)
    yield from (_mebibytes(master), ", ".join(map(_mebibytes, nodes)))
    yield " ".join(dict.fromkeys(text for run in summary.runs for text in run["warnings"])) or "none"


def _loading(results: Results, cell: Cell, summary: Summary) -> Iterator[str]:
    ratio = targets.loading(results, cell, summary)
    yield from map(number, (summary.median, results.link_seconds(cell.shape), ratio))


def _svds(results: Results, cell: Cell, summary: Summary) -> Iterator[str]:
    yield number(summary.median)
    yield number(median_of(summary, lambda run: run["seconds"] - run["solving"]))
    yield number(median_of(summary, lambda run: run["solving"]))
    yield f"{median_of(summary, lambda run: run['products']):.0f}"


def _section(
    results: Results,
    title: str,
    rows: Sequence[str],
    heads: str,
    label: Callable[[Cell], str],
    figures: Callable[[Results, Cell, Summary], Iterator[str]],
) -> list[str]:
    """Return a heading and a table, or nothing if none of these rows was measured."""
    order = list(cases.SHAPES)
    found = sorted(
        results.measured(*rows).items(),
        key=lambda item: (order.index(item[0].shape), cases.DAYS.index(item[0].day)),
    )
    lines = [
        [results.describe(cell.shape), label(cell)]
        + (list(figures(results, cell, summary)) if summary.status == "ok" else [outcome(summary)])
        for cell, summary in found
    ]
    return [f"## {title}", markdown(["A", *heads.split("; ")], lines)] if lines else []


def _day_and_name(cell: Cell) -> str:
    return f"{_CASES[cell.day]}: {name_of(cell)}"


_SECTIONS = (
    (
        "Products, in milliseconds",
        ("large", "small", "tuning"),
        "Day and contender; A·x; Aᵀ·y; Slower ÷ plain MPI; 99th percentile; "
        "First after the freeze; Products; Spread",
        _day_and_name,
        _series,
    ),
    (
        "Storage on the nodes",
        ("storage",),
        "Shape; A, MiB; Reported ÷ A; That ÷ n/(n − t); Growth of the nodes' resident memory ÷ A",
        lambda cell: cell.shape,
        _storage,
    ),
    (
        "A file under a memory budget",
        ("memory", "shrinking"),
        "Budget; On the nodes; A product, ms; It moves, MiB; "
        "Rank 0's peak growth, MiB; The nodes', MiB; Warnings",
        lambda cell: cell.memory,
        _budget,
    ),
    (
        "Loading, in seconds",
        ("loading",),
        "From; Time; On one link; Ratio",
        lambda cell: cell.source,
        _loading,
    ),
    (
        "svds from file to answer, in seconds",
        ("svds",),
        "Day and contender; In all; Loading; Solving; Products",
        _day_and_name,
        _svds,
    ),
)


def target_table(results: Results) -> str:
    """Return the targets whose own cell was run."""
    rows = []
    for target in targets.TARGETS:
        if results.summary(target.cell):
            verdict, value = target.judge(results)
            bound = f"{'≥' if target.at_least else '≤'} {target.bound:g}"
            measured = "" if value is None else f"{value:.3f}"
            rows.append([results.describe(target.cell.shape), target.text, bound, measured, verdict])
    return markdown(["A", "Figure", "Target", "Measured", "Verdict"], rows)


def body(results: Results) -> str:
    parts = [part for section in _SECTIONS for part in _section(results, *section)]
    return "\n\n".join(["## Targets", target_table(results), *parts])


def document(results: Results) -> str:
    return (
        "\n\n".join(["# A matrix that stays on the nodes", *heading(results), METHOD, body(results)]) + "\n"
    )

"""The time of a product on a good, a slow and a frozen day, as bars."""

from pathlib import Path

from matplotlib.axes import Axes

from benchmarks.cases import DAYS, NODES
from benchmarks.iterative import cases
from benchmarks.iterative.results import Results, product_seconds
from benchmarks.iterative.tables import milliseconds
from benchmarks.plots import COLOURS
from benchmarks.results import Summary
from hpcbpx.paper import style

SHAPE = "large"
LABELS = {
    cases.OURS: "hpcbpx",
    cases.PLAIN: "plain MPI",
    "pylops": "pylops-mpi",
    "dask": "Dask",
    "dask-3-copies": "Dask, 3 copies of A",
    "replication": f"hpcbpx's replication in {cases.BUDGET}",
}
_FAMILIES = {cases.OURS: "hpcbpx", "replication": "its other schemes"}
WIDEST = 15
"""The axis ends before this multiple of the shortest bar, and longer bars end in an arrow."""


def _times(found: dict[str, Summary | None]) -> dict[str, float]:
    return {
        name: 1000 * product_seconds(each) for name, each in found.items() if each and each.status == "ok"
    }


def _panel(axes: Axes, found: dict[str, Summary | None], end: float) -> None:
    times = _times(found)
    for place, (name, summary) in enumerate(found.items()):
        length, colour = min(times.get(name, 0.0), end), COLOURS[_FAMILIES.get(name, "peers")]
        if name in times:
            label = milliseconds(times[name] / 1000)
            axes.barh(place, length, 0.66, color=colour)
            if times[name] > end:
                axes.plot(end, place, ">", color=colour, markersize=15)
                length *= 1.05
        else:
            label = (
                "not measured" if summary is None else summary.status.replace("cut off", "waits for the node")
            )
        weight = "bold" if name == cases.OURS else "normal"
        axes.text(
            length + end / 40, place, label, va="center", weight=weight, color="k" if length else style.GRAY
        )
    axes.grid(axis="y", visible=False)
    axes.set(xlim=(0, 1.3 * end), xlabel="milliseconds a product")
    axes.tick_params(axis="y", length=0)


def draw(results: Results, path: Path) -> None:
    """Draw the contenders that were measured. If none was, remove the plot of an earlier run."""
    names = [
        name for name in LABELS if any(results.fastest(name, SHAPE, day) for day in cases.SERIES_SECONDS)
    ]
    if not names:
        path.unlink(missing_ok=True)
        return
    days = {day: {name: results.fastest(name, SHAPE, day) for name in names} for day in cases.SERIES_SECONDS}
    times = [time for found in days.values() for time in _times(found).values()]
    end = 1.1 * max((time for time in times if time <= WIDEST * min(times)), default=1.0)
    with style.figure(path, 11, 1.4 + 0.36 * len(names)) as figure:
        panels = figure.subplots(1, len(cases.SERIES_SECONDS), sharey=True)
        for axes, day in zip(panels, cases.SERIES_SECONDS, strict=True):
            axes.set_title(DAYS[day].capitalize() + (" (all are throttled)" if day == "fifth" else ""))
            _panel(axes, days[day], end)
        panels[0].set_yticks(range(len(names)), [LABELS[name] for name in names])
        panels[0].set_ylim(len(names) - 0.4, -0.6)
        figure.suptitle(f"A {results.describe(SHAPE)} matrix on {NODES} emulated hosts, times a vector")

"""Draw the panels of an experiment."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from string import ascii_lowercase
from typing import Any

from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from hpcbpx.codes import mojette
from hpcbpx.errors import InputError
from hpcbpx.paper import style
from hpcbpx.paper.parameters import count
from hpcbpx.paper.reproduce import curves
from hpcbpx.paper.reproduce.curves import Plot
from hpcbpx.paper.reproduce.experiment import Experiment, call, choose

_MOST_PANELS = 4
_MOST_POINTS = 10_000


@dataclass(frozen=True)
class Projection:
    """Figure 2: direction (p, 1) on a grid that holds 1, 2, 3, ..."""

    k: int
    b: int
    p: int

    def bins(self) -> Iterator[tuple[int, int]]:
        """Yield where each bin's ray crosses line 0, and its sum."""
        for symbol in mojette.projection(self.k, self.b, (self.p, 1)):
            line, strip = divmod(symbol[0], self.b)
            yield strip + line * self.p, sum(block + 1 for block in symbol)


def _projection(*, k: Any, b: Any, p: Any) -> Projection:
    return Projection(count("k", k, most=12), count("b", b, most=12), count("p", p, least=-3, most=3))


Panel = Plot | Projection

_KINDS: dict[str, Callable[..., Panel]] = {
    "projection": _projection,
    "length-bounds": curves.length_bounds,
    "lowest-rates": curves.lowest_rates,
    "latency": curves.latency,
    "trade-off": curves.trade_off,
}


def compute(experiment: Experiment) -> list[Panel]:
    if len(experiment.panels) > _MOST_PANELS:
        raise InputError(f"a figure has at most {_MOST_PANELS} panels; split the file")
    tables = [experiment.parameters | panel for panel in experiment.panels]
    for keys in tables:
        points = math.prod(len(value) for value in keys.values() if isinstance(value, list))
        if points > _MOST_POINTS:
            raise InputError(
                f"a panel has at most {_MOST_POINTS:,} points, not {points:,}; shorten its lists"
            )
    return [call(choose("a panel's kind", keys.pop("kind", None), _KINDS), keys) for keys in tables]


def data(panels: list[Panel]) -> Iterator[tuple[str, str, float, float]]:
    """Yield panel, curve, x and y of every point."""
    for letter, panel in zip(ascii_lowercase, panels, strict=False):
        if isinstance(panel, Projection):
            yield from ((letter, f"p = {panel.p}", x, y) for x, y in panel.bins())
        else:
            yield from ((letter, curve.label, x, y) for curve in panel.curves for x, y in curve.points)


def draw(title: str, panels: list[Panel], path: Path) -> None:
    width, height = (4.2, 2.7) if isinstance(panels[0], Projection) else (5.4, 5.2)
    with style.figure(path, width * len(panels), height) as figure:
        figure.suptitle(title, parse_math=False)
        for index, panel in enumerate(panels):
            axes = figure.add_subplot(1, len(panels), index + 1)
            heading = _draw_plot(axes, panel) if isinstance(panel, Plot) else _draw_projection(axes, panel)
            axes.set_title(f"{ascii_lowercase[index]}) {heading}")


def _draw_plot(axes: Axes, plot: Plot) -> str:
    for curve in plot.curves:
        look = {"color": style.GRAY} if curve.series is None else style.series(curve.series)
        if curve.dashed:
            look |= {"linestyle": "--", "markerfacecolor": "white"}
        axes.plot([x for x, _ in curve.points], [y for _, y in curve.points], label=curve.label, **look)
    axes.set(xlabel=plot.x_label, ylabel=plot.y_label, yscale="log" if plot.log_y else "linear")
    if plot.log_x:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, handlelength=3)
    return plot.title


def _draw_projection(axes: Axes, projection: Projection) -> str:
    k, b, p = projection.k, projection.b, projection.p
    centred: dict[str, Any] = {"ha": "center", "va": "center"}
    for block in range(k * b):
        line, strip = divmod(block, b)
        axes.add_patch(Rectangle((strip - 0.5, line - 0.5), 1, 1, fill=False, edgecolor=style.GRAY))
        axes.text(strip, line, str(block + 1), bbox={"boxstyle": "circle", "fc": "white", "lw": 0}, **centred)
    for start, total in projection.bins():
        axes.plot([start + p / 2, start - p * k], [-0.5, k], color=style.COLOURS[0], linewidth=1)
        box = {"boxstyle": "round", "fc": "white", "ec": style.COLOURS[0]}
        axes.text(start - p * k, k, str(total), bbox=box, **centred)
    reach = max(abs(p), 1) * k + 0.7
    axes.set(xlabel="strip", xticks=range(b), xlim=(-reach, b - 1 + reach), aspect="equal")
    axes.set(ylabel="line", yticks=range(k + 1), yticklabels=[*range(k), "bins"], ylim=(k + 0.7, -0.7))
    axes.grid(visible=False)
    return f"(p, q) = ({p}, 1)"

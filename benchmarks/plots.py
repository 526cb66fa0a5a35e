"""The results as bars: a panel for each day, a row for each contender."""

import itertools
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from benchmarks.cases import DAYS, LINKS, SHAPES, SHARED, UNTHROTTLED
from benchmarks.contenders import CONTENDERS, RANK_0
from benchmarks.results import Results
from benchmarks.suites import HEADLINE_LINK, HEADLINE_SHAPE
from benchmarks.tables import number
from hpcbpx.paper import style

COLOURS = {"hpcbpx": style.COLOURS[0], "its other schemes": style.COLOURS[5], "peers": style.COLOURS[4]}
LIMIT_MARK = {"color": "black", "marker": "|", "markersize": 13, "markeredgewidth": 1.4, "linestyle": ""}


def _family(name: str) -> str:
    if name.startswith("hpcbpx"):
        return "hpcbpx"
    return "its other schemes" if CONTENDERS[name].player.startswith("ours.") else "peers"


def _panel(
    axes: Axes, results: Results, shape: str, link: str, day: str, names: list[str], width: float
) -> None:
    axes.set_title(DAYS[day][0].upper() + DAYS[day][1:])
    rows = results.rows(shape, day, link)
    for place, name in enumerate(names):
        summary, end = rows.get(name), 0.0
        if summary is None:
            label = "not measured"
        elif summary.status == "ok":
            label, end = number(summary.median), summary.times[-1]
            axes.barh(place, summary.median, 0.66, color=COLOURS[_family(name)])
            axes.plot([summary.best, end], [place, place], color=style.GRAY, linewidth=1)
            if limit := results.limit(shape, day, name, link):
                axes.plot(limit, place, **LIMIT_MARK)
                end = max(end, limit)
        elif summary.status == "cut off":
            label = f"no result: cut off after {number(summary.best)} s"
        else:
            label = summary.status
        axes.text(end + width / 60, place, label, va="center", size=9, color="black" if end else style.GRAY)
    axes.grid(axis="y", visible=False)
    axes.set(xlim=(0, width), xlabel="median seconds")
    axes.tick_params(axis="y", length=0)


def draw(results: Results, shape: str, link: str, path: Path) -> None:
    """Draw the throttled days that were measured, if any was."""
    rows = {day: found for day in DAYS if day != UNTHROTTLED and (found := results.rows(shape, day, link))}
    ends = [row.times[-1] for found in rows.values() for row in found.values() if row.status == "ok"]
    if not ends:
        return
    names = [name for name in CONTENDERS if any(name in found for found in rows.values())]
    labels = [name if CONTENDERS[name].data == RANK_0 else f"{name} *" for name in names]
    joined = LINKS[link] if link == SHARED else f"links of {LINKS[link]}"
    across = 2 if len(rows) == 4 else min(len(rows), 4)
    down = -(-len(rows) // across)
    with style.figure(path, max(7.5, 1.6 + 3.1 * across), 1 + down * (0.8 + 0.29 * len(names))) as figure:
        panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
        for axes, day in zip(panels, rows, strict=False):
            _panel(axes, results, shape, link, day, names, 1.2 * max(ends))
        for axes in panels[len(rows) :]:
            axes.remove()
        panels[0].set_yticks(range(len(names)), labels)
        panels[0].set_ylim(len(names) - 0.4, -0.6)
        figure.suptitle(f"{results.shape(shape).describe()}; {joined}; cluster emulated on one machine")
        handles = [Patch(color=colour, label=family) for family, colour in COLOURS.items()]
        handles.append(Line2D([], [], label="limit", **LIMIT_MARK))
        handles.append(Line2D([], [], label="best to worst", color=style.GRAY, linewidth=1))
        handles.append(Line2D([], [], label="* data start on the nodes", linestyle=""))
        figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), columnspacing=1)


def draw_all(results: Results, folder: Path) -> None:
    for shape, link in itertools.product(SHAPES, LINKS):
        name = "headline" if (shape, link) == (HEADLINE_SHAPE, HEADLINE_LINK) else f"{shape}-{link}"
        draw(results, shape, link, folder / f"{name}.png")

"""Draw a run: a row for each group with its tiles, and a row for each rank, grouped by node."""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from hpcbpx.paper.style import COLOURS, GRAY, figure
from hpcbpx.simulate.past_run import KINDS, OUTCOMES, PastNode, PastRun

_LOOKS: dict[str, dict[str, Any]] = {
    "data": {"facecolor": COLOURS[0]},
    "parity": {"facecolor": COLOURS[4]},
    "reassigned": {"facecolor": COLOURS[3]},
    "encode": {"facecolor": COLOURS[2]},
    "cancelled": {"facecolor": "#BBBBBB", "hatch": "////"},
}
_TILE_LOOKS: dict[str, dict[str, Any]] = {
    "accepted": {"label": "tile", "facecolor": COLOURS[5]},
    "dropped": {"label": "tile that another group finished first", "facecolor": GRAY, "hatch": "xxxx"},
    "lost": {"label": "tile lost with its master", "facecolor": COLOURS[1]},
}
_LANE = 0.76
_LANE_INCHES, _THIN_LANE_INCHES, _MARGIN_INCHES = 0.36, 0.16, 1.7
_TALLEST_INCHES = 40.0
_MOST_NODES_BESIDE_GROUPS = 48
_MOST_EDGED_SPANS = 3000
_LONGEST_NAME = 40
_WELL = ("ok", "idle")


class _Label(NamedTuple):
    text: str
    trouble: int
    """0 if all is well, 1 if a node or its link is slow, and 2 for worse."""


def draw_timeline(run: PastRun, path: Path) -> None:
    """Where groups have many nodes, only the groups are drawn, and each names its worst node."""
    has_nodes = not run.groups or len(run.nodes) <= _MOST_NODES_BESIDE_GROUPS
    panels = []
    if run.groups:
        labels = [_group_label(run, index, not has_nodes) for index in range(len(run.groups))]
        panels.append((_draw_tiles, labels))
    if has_nodes:
        panels.append((_draw_work, [_node_label(index, node) for index, node in enumerate(run.nodes)]))
    lanes = sum(len(labels) for _, labels in panels)
    lane = _THIN_LANE_INCHES if run.groups and lanes > 24 else _LANE_INCHES
    lane = min(lane, (_TALLEST_INCHES - _MARGIN_INCHES) / lanes)
    end = max(run.seconds, *run.cutoffs, *(x.end for x in run.spans), *(x.end for x in run.attempts), 1e-6)
    # Host names are text, whatever dollar signs they hold; an SVG keeps them searchable.
    settings: dict[Any, Any] = {"text.parse_math": False, "text.usetex": False, "svg.fonttype": "none"}
    width, height = 9.0 if has_nodes else 11.0, _MARGIN_INCHES + lane * lanes
    with matplotlib.rc_context(settings), figure(path, width, height) as drawing:
        heights = [len(labels) for _, labels in panels]
        column = drawing.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
        for axes, (draw, labels) in zip(column, panels, strict=True):
            draw(axes, run)
            _label_lanes(axes, labels, lane)
            axes.grid(visible=False, axis="y")
        column[0].set_title(_title(run))
        column[-1].set(xlim=(0, end * 1.01), xlabel="seconds since the first read")
        if any(axes.get_legend_handles_labels()[0] for axes in column):
            drawing.legend(loc="outside lower center", ncols=4 if run.groups else len(KINDS) + 1)


def _bar(start: float, end: float, top: float, bottom: float) -> list[tuple[float, float]]:
    return [(start, top), (end, top), (end, bottom), (start, bottom)]


def _draw_tiles(axes: Axes, run: PastRun) -> None:
    width = 1.0 if len(run.attempts) <= _MOST_EDGED_SPANS else 0.1
    for outcome in OUTCOMES:
        attempts = (each for each in run.attempts if each.outcome == outcome)
        if bars := [_bar(x.start, x.end, x.group - _LANE / 2, x.group + _LANE / 2) for x in attempts]:
            axes.add_collection(
                PolyCollection(bars, edgecolor="white", linewidth=width, **_TILE_LOOKS[outcome])
            )


def _draw_work(axes: Axes, run: PastRun) -> None:
    boxes = defaultdict(list)
    for span in run.spans:
        ranks = run.nodes[span.node].ranks
        top = span.node + _LANE * (ranks.index(span.rank) / len(ranks) - 0.5)
        boxes[span.kind].append(_bar(span.start, span.end, top, top + _LANE / len(ranks)))
    width = 0.5 if len(run.spans) <= _MOST_EDGED_SPANS else 0.0
    for kind in KINDS:
        if boxes[kind]:
            axes.add_collection(
                PolyCollection(boxes[kind], label=kind, edgecolor="white", linewidth=width, **_LOOKS[kind])
            )
    for nodes in run.groups[1:]:
        axes.axhline(min(nodes) - 0.5, color=GRAY, linewidth=0.6)
    if run.cutoffs and not run.groups:
        width = 1.4 if len(run.cutoffs) < 20 else 0.4
        axes.vlines(run.cutoffs, -1, len(run.nodes), "black", "dashed", linewidth=width, label="cutoff")


def _label_lanes(axes: Axes, labels: list[_Label], lane_inches: float) -> None:
    # Where not every name fits, those in trouble come first.
    gap = 0.13 / lane_inches
    named: list[int] = []
    for index in sorted(range(len(labels)), key=lambda index: -labels[index].trouble):
        if all(abs(index - other) >= gap for other in named):
            named.append(index)
    axes.set_yticks(named, [labels[index].text for index in named])
    for index, drawn in zip(named, axes.get_yticklabels(), strict=True):
        trouble = labels[index].trouble
        drawn.set(color=COLOURS[1] if trouble else GRAY, fontweight="bold" if trouble > 1 else "normal")
        drawn.set_fontsize(10 if gap < 0.6 else 8)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def _node_label(index: int, node: PastNode) -> _Label:
    state = {"ok": "", "slow": f", at {node.speed:.0%}"}.get(node.state, f", {_printable(node.state)}")
    trouble = 0 if node.state in _WELL else 1 if node.state == "slow" else 2
    if node.slow_link is not None:
        state = "" if node.state == "slow" else state
        state, trouble = f"{state}, slow link ({8e-6 * node.slow_link:,.0f} Mbit/s)", max(trouble, 1)
    return _Label(f"node {index} ({_printable(node.host)}){state}", trouble)


def _group_label(run: PastRun, index: int, names_nodes: bool) -> _Label:
    slowest_first = sorted(run.groups[index], key=lambda node: run.nodes[node].speed)
    labels = (_node_label(node, run.nodes[node]) for node in slowest_first)
    troubled = [label for label in labels if label.trouble]
    if not (names_nodes and troubled):
        return _Label(f"group {index}", 0)
    worst, more = max(troubled, key=lambda label: label.trouble), len(troubled) - 1
    return _Label(f"{worst.text}{f', and {more} more' * bool(more)}: group {index}", worst.trouble)


def _title(run: PastRun) -> str:
    groups = f" in each of {len(run.groups)} groups" * bool(run.groups)
    return (
        f"{_printable(run.scheme)}, tolerating {run.tolerate}{groups}: {run.seconds:.2f} s, "
        f"{run.recovered_fraction:.1%} of C decoded, {run.reassigned_fraction:.1%} reassigned"
    )


def _printable(text: str) -> str:
    shown = "".join(letter if letter.isprintable() else "?" for letter in text[:_LONGEST_NAME])
    return shown + "…" * (len(text) > _LONGEST_NAME)

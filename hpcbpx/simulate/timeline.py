"""Draw a run: a row for each rank, grouped by node."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from hpcbpx.paper.style import COLOURS, GRAY, figure
from hpcbpx.simulate.past_run import KINDS, PastNode, PastRun

_LOOKS: dict[str, dict[str, Any]] = {
    "data": {"facecolor": COLOURS[0]},
    "parity": {"facecolor": COLOURS[4]},
    "reassigned": {"facecolor": COLOURS[3]},
    "encode": {"facecolor": COLOURS[2]},
    "cancelled": {"facecolor": "#BBBBBB", "hatch": "////"},
}
_LANE = 0.76
_LANE_INCHES = 0.36
_TALLEST_INCHES = 40.0
_MOST_EDGED_SPANS = 3000
_LONGEST_NAME = 40
_WELL = ("ok", "idle")


def draw_timeline(run: PastRun, path: Path) -> None:
    height = min(1.7 + _LANE_INCHES * len(run.nodes), _TALLEST_INCHES)
    # Host names are text, whatever dollar signs they hold; an SVG keeps them searchable.
    settings: dict[Any, Any] = {"text.parse_math": False, "text.usetex": False, "svg.fonttype": "none"}
    with matplotlib.rc_context(settings), figure(path, 9.0, height) as drawing:
        axes = drawing.add_subplot()
        _draw_work(axes, run)
        _label_lanes(axes, run.nodes, height)
        axes.set_xlim(0, max(run.seconds, *run.cutoffs, *(span.end for span in run.spans), 1e-6) * 1.01)
        axes.set_xlabel("seconds since the first read")
        axes.grid(visible=False, axis="y")
        axes.set_title(_title(run))
        if axes.get_legend_handles_labels()[0]:
            drawing.legend(loc="outside lower center", ncols=len(KINDS) + 1)


def _draw_work(axes: Axes, run: PastRun) -> None:
    boxes = defaultdict(list)
    for span in run.spans:
        ranks = run.nodes[span.node].ranks
        top = span.node + _LANE * (ranks.index(span.rank) / len(ranks) - 0.5)
        bottom = top + _LANE / len(ranks)
        boxes[span.kind].append(
            [(span.start, top), (span.end, top), (span.end, bottom), (span.start, bottom)]
        )
    width = 0.5 if len(run.spans) <= _MOST_EDGED_SPANS else 0.0
    for kind in KINDS:
        if boxes[kind]:
            axes.add_collection(
                PolyCollection(boxes[kind], label=kind, edgecolor="white", linewidth=width, **_LOOKS[kind])
            )
    if run.cutoffs:
        width = 1.4 if len(run.cutoffs) < 20 else 0.4
        axes.vlines(run.cutoffs, -1, len(run.nodes), "black", "dashed", linewidth=width, label="cutoff")


def _label_lanes(axes: Axes, nodes: list[PastNode], inches: float) -> None:
    # Where not every name fits, those of the nodes in trouble come first.
    gap = 0.13 * len(nodes) / (inches - 1.7)
    named: list[int] = []
    for index in sorted(range(len(nodes)), key=lambda index: (nodes[index].state in _WELL, index)):
        if all(abs(index - other) >= gap for other in named):
            named.append(index)
    axes.set_yticks(named, [_label(index, nodes[index]) for index in named])
    for index, label in zip(named, axes.get_yticklabels(), strict=True):
        well = nodes[index].state in _WELL
        label.set(color=GRAY if well else COLOURS[1], fontweight="normal" if well else "bold")
        label.set_fontsize(10 if gap < 0.6 else 8)
    axes.set_ylim(len(nodes) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def _label(index: int, node: PastNode) -> str:
    trouble = {"ok": "", "slow": f", at {node.speed:.0%}"}.get(node.state, f", {_printable(node.state)}")
    return f"node {index} ({_printable(node.host)}){trouble}"


def _title(run: PastRun) -> str:
    return (
        f"{_printable(run.scheme)}, tolerating {run.tolerate}: {run.seconds:.2f} s, "
        f"{run.recovered_fraction:.1%} of C decoded, {run.reassigned_fraction:.1%} reassigned"
    )


def _printable(text: str) -> str:
    shown = "".join(letter if letter.isprintable() else "?" for letter in text[:_LONGEST_NAME])
    return shown + "…" * (len(text) > _LONGEST_NAME)

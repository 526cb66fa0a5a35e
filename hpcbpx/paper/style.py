"""The one style of the project's plots. Importing this module imports matplotlib, but needs no display."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
GRAY = "#666666"

SETTINGS: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "figure.titlesize": 12,
    "figure.titleweight": "bold",
    "font.size": 10,
    "grid.color": "#E3E3E3",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.7,
    "lines.markersize": 4.5,
    "savefig.dpi": 140,
}


def series(index: int) -> dict[str, Any]:
    """Keywords for `Axes.plot`. The marker keeps series apart in black and white."""
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


@contextmanager
def figure(path: Path, width: float = 5.6, height: float = 4.6) -> Iterator[Figure]:
    """Yield a figure of this many inches, then save it whole, in the format that the suffix names."""
    with matplotlib.rc_context(SETTINGS):
        drawing = Figure(figsize=(width, height), layout="constrained")
        yield drawing
        partial = path.with_name(f".{path.name}.{os.getpid()}")
        try:
            drawing.savefig(partial, format=path.suffix[1:] or "png")
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

"""List the matrices in a file, with the shapes and types that `multiply` sees.

Objects that cannot be operands are listed after them, with the reason. Name a dataset or a group
to see only that.

examples:
  hpcbpx inspect data.h5
  hpcbpx inspect results.mat:/A
"""

import argparse
import unicodedata
from pathlib import Path

import numpy as np

from hpcbpx.errors import InputError
from hpcbpx.io.catalogue import Entry, choose, examine, label_of
from hpcbpx.io.operands import split_spec
from hpcbpx.io.source import Container, Reading, format_shape, naming
from hpcbpx.io.stack import open_input
from hpcbpx.printable import printable
from hpcbpx.sizes import format_size

_SHOWN = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE[:DATASET]")
    parser.add_argument(
        "--all", action="store_true", help=f"list every object, not only {_SHOWN} of each sort"
    )


def run(args: argparse.Namespace) -> int:
    path, name = split_spec(args.file)
    with naming(str(path)):
        container = open_input(path.absolute())
        try:
            kind = container.kind
            entries = [examine(container, name, is_survey=False) for name in _names(container, path, name)]
        finally:
            container.close()
    if len(entries) == 1 and entries[0].is_numeric and entries[0].problem:
        raise InputError(f"{label_of(path, entries[0].name)} {entries[0].problem}")
    matrices = sorted((entry for entry in entries if entry.shape), key=lambda entry: -entry.cells)
    others = [entry for entry in entries if not entry.shape]
    limit = len(entries) if args.all else _SHOWN
    lines = [f"{path}: {kind}, {len(matrices)} {'matrix' if len(matrices) == 1 else 'matrices'}"]
    lines += _table([_describe(entry) for entry in matrices], limit)
    if others:
        lines += [
            "Not usable as operands:",
            *_table([[entry.name, entry.problem] for entry in others], limit),
        ]
    print("\n".join(map(printable, lines)))
    return 0


def _names(container: Container, path: Path, name: str | None) -> list[str]:
    if name is None or container.find(name) == "/":
        return list(container.names())
    found = choose(container, path, name, Reading())
    return [member for member in container.names() if member.startswith(f"{found}/")] or [found]


def _describe(entry: Entry) -> list[str]:
    size = format_size(int(entry.cells) * np.dtype(entry.dtype).itemsize)
    return [entry.name or "-", format_shape(entry.shape or ()), entry.dtype, size, "; ".join(entry.notes)]


def _table(rows: list[list[str]], limit: int) -> list[str]:
    shown = [[printable(cell) for cell in row] for row in rows[:limit]]
    widths = [max(map(_width, column)) for column in zip(*shown, strict=True)]
    lines = [
        "".join(
            f"  {cell}{' ' * (width - _width(cell))}" for cell, width in zip(row, widths, strict=True)
        ).rstrip()
        for row in shown
    ]
    return lines + [f"  and {len(rows) - limit} more; --all lists them"] * (len(rows) > limit)


def _width(text: str) -> int:
    """Columns on a terminal: East Asian characters take two, combining marks none."""
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text
    )

"""Regenerate the paper's tables and figures, and compare every printed value with ours.

The status is 1 if a cell is off and no erratum reproduces it, and 2 if an experiment file is bad.

example:
  python -m hpcbpx.paper.reproduce inputs/paper build/paper
"""

import argparse
import csv
import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

from hpcbpx.errors import InputError
from hpcbpx.paper.reproduce import figures, report
from hpcbpx.paper.reproduce.cells import Cell, compare
from hpcbpx.paper.reproduce.experiment import load
from hpcbpx.printable import printable


class Result(NamedTuple):
    """All that was computed for one experiment file."""

    name: str
    title: str
    cells: list[Cell]
    panels: list[figures.Panel]


def run_experiment(path: Path) -> Result:
    try:
        experiment = load(path)
        return Result(path.stem, experiment.title, compare(experiment), figures.compute(experiment))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def regenerate(inputs: Path, output: Path) -> bool:
    """Return whether every cell passes. Nothing is written unless every file is sound."""
    if str(output) == "-":
        raise InputError("the figures cannot go to standard output; name a directory instead of '-'")
    results = [run_experiment(path) for path in sorted(inputs.glob("*.toml"))]
    if not results:
        raise InputError(f"{inputs} holds no experiment files; give a directory such as inputs/paper")
    cells = [cell for result in results for cell in result.cells]
    try:
        output.mkdir(parents=True, exist_ok=True)
        text = "\n\n".join([*(_publish(result, output) for result in results), report.summary(cells)])
        _write(output / "comparison.txt", text + "\n")
    except OSError as error:
        raise InputError(f"cannot write to {output}: {error.strerror}; choose another directory") from None
    print(text)
    return all(cell.passes for cell in cells)


def _publish(result: Result, output: Path) -> str:
    """Write the figure with its data, and return the experiment's part of the report."""
    lines = [f"== {printable(result.title)}"]
    if result.panels:
        picture = output / f"{result.name}.png"
        figures.draw(printable(result.title), result.panels, picture)
        points = io.StringIO()
        csv.writer(points).writerows([("panel", "curve", "x", "y"), *figures.data(result.panels)])
        _write(picture.with_suffix(".csv"), points.getvalue())
        lines.append(printable(f"drawn in {picture}"))
    if result.cells:
        lines.append(report.comparison(result.cells))
    return "\n".join(lines)


def _write(path: Path, text: str) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_text(text, encoding="utf-8", newline="")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def main(words: Sequence[str] | None = None) -> int:
    parser = _Parser(
        prog="python -m hpcbpx.paper.reproduce",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("inputs", type=Path, help="directory of experiment files")
    parser.add_argument("output", type=Path, help="directory for the figures, their data and the comparison")
    args = parser.parse_args(words)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a title must not fail to print
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return 0 if regenerate(args.inputs, args.output) else 1
    except InputError as error:
        print(f"hpcbpx: error: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    sys.exit(main())

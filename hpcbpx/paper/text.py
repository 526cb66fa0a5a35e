"""Tables for a terminal."""

from collections.abc import Sequence
from fractions import Fraction

from hpcbpx.printable import printable


def number(value: float | Fraction) -> str:
    """Whole numbers in full, others to seven digits."""
    if not isinstance(value, float) and value.denominator == 1:
        return str(value)
    return f"{float(value):.7g}"


def table(rows: Sequence[Sequence[str]], align: str) -> str:
    """Pad the columns. `align` has a ``<`` or ``>`` for each."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)
        ).rstrip()
        for row in rows
    )

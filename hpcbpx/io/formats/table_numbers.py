"""Turns the cells of a text table into numbers, a batch at a time."""

import re
from collections.abc import Callable

import numpy as np

from hpcbpx.io.formats.table_cells import WORDS, plain, shown
from hpcbpx.io.source import Reading, Unreadable

NO_INTEGER = np.iinfo(np.int64).min  # Marks a missing cell among integers, as NaN does among floats.

_MARK_NAMES = {".": "point", ",": "comma"}
_EXACT = 2.0**53

Place = Callable[[int], str]  # Says where the cell with this index stands in the file.


class NumberParser:
    """The first batch that has a point or a comma in a number settles the decimal mark of the file."""

    def __init__(self, separator: str, reading: Reading) -> None:
        self._separator, self._reading = separator, reading
        self._point = ""
        self._warned: set[str] = set()

    def parse(self, cells: list[str], place: Place) -> np.ndarray:
        """Return int64 if every number is written as an integer, and otherwise float64."""
        if (counts := _counts(cells)) is not None:
            return counts
        spelt = list(map(WORDS.get, cells, cells))
        joined = "\0".join(spelt)
        if not self._point and ("." in joined or "," in joined):
            self._point = self._decimal_mark(cells, place)
        try:
            # `float` takes more than a table means: 1_000, and the digits of other scripts.
            if not joined.isascii() or "_" in joined or (self._point == "," and "." in joined):
                raise ValueError
            if self._point == ",":
                spelt = joined.replace(",", ".").split("\0", len(cells) - 1)
            values = np.fromiter(map(float, spelt), np.float64, len(cells))
        except ValueError:
            spelt = [self._respelt(cell, index, place) for index, cell in enumerate(cells)]
            joined = "".join(spelt)
            values = np.fromiter(map(float, spelt), np.float64, len(cells))
        return values if any(sign in joined for sign in ".,eEiI") else self._integers(values, spelt, place)

    def _integers(self, values: np.ndarray, spelt: list[str], place: Place) -> np.ndarray:
        is_small = abs(values) < _EXACT
        integers = np.where(is_small, values, NO_INTEGER).astype(np.int64)
        for index in np.flatnonzero(~is_small & ~np.isnan(values)).tolist():
            if abs(values[index]) > 2.0**63 or abs(exact := int(spelt[index])) >= 2**63:
                self._warn_once(
                    "long", f"{place(index)} has an integer beyond 64 bits, so all are rounded to float64"
                )
                return values
            integers[index] = exact
        return integers

    def _respelt(self, cell: str, index: int, place: Place) -> str:
        point = self._point or "."
        other = "," if point == "." else "."
        spelt, otherwise = plain(cell, point), plain(cell, other) if other in cell or point in cell else None
        if spelt is None and otherwise:
            raise Unreadable(
                f"has {shown(cell)} in {place(index)}, but other numbers have a decimal "
                f"{_MARK_NAMES[point]}; write them all in one way"
            )
        if spelt is None:
            raise Unreadable(
                f"has {shown(cell)} in {place(index)}, which is not a number; write NA for a missing cell, "
                "or remove the column, or make it the labels: the first column, with an empty heading"
            )
        if otherwise and other in cell:
            self._warn_once(
                "grouped",
                f"{shown(cell)} in {place(index)} was read as {spelt}, since other numbers have a decimal "
                f"{_MARK_NAMES[point]}",
            )
        return spelt

    def _decimal_mark(self, cells: list[str], place: Place) -> str:
        """A number such as 1,234 fits both marks. Any other that has a mark decides."""
        doubtful: dict[str, int] = {}
        for index, cell in enumerate(cells):
            if found := re.search("[.,]", cell):
                marks = [mark for mark in ".," if plain(cell, mark)]
                if len(marks) == 1:
                    if marks == [","]:
                        self._reading.note("its numbers have decimal commas")
                    return marks[0]
                if marks:
                    doubtful.setdefault(found[0], index)
        mark = "," if "," in doubtful else "."
        if not doubtful or (mark == "." and self._separator != ";"):
            return mark
        doubt = f"{shown(cells[doubtful[mark]])} in {place(doubtful[mark])}"
        if self._separator != ";" or len(doubtful) > 1:
            raise Unreadable(
                f"is ambiguous: in {doubt} the comma may mark decimals or thousands, and no other number "
                "tells; save it with decimal points, and without separators of thousands"
            )
        self._reading.warn(
            f"in {doubt} the {_MARK_NAMES[mark]} was taken to mark decimals; if it marks thousands, "
            "save the file without those"
        )
        return mark

    def _warn_once(self, topic: str, warning: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            self._reading.warn(warning)


def _counts(cells: list[str]) -> np.ndarray | None:
    """Cells of digits alone, as in a table of counts, take a much quicker way."""
    if not cells[-1].isdigit():
        return None
    joined = " ".join(cells).encode(errors="replace")
    if joined.translate(None, b"0123456789") != b" " * (len(cells) - 1):
        return None
    counts = np.fromstring(joined, np.int64, sep=" ")
    # An empty cell gives no number, and one that is too large gives the greatest there is.
    return counts if len(counts) == len(cells) and counts.max() < 10**18 else None

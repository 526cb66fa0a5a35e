"""The cells of a text table: cutting lines into them, and telling numbers from words."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hpcbpx.io.labels import text
from hpcbpx.io.source import Unreadable

SPACES = " "  # As a separator it stands for any run of spaces and tabs.

NUMBER, MISSING, TEXT = "number", "missing", "text"

_MISSING = ("", "NA", "N/A", "NaN", "-NaN", "NULL", "None", "#N/A", "#NA", "<NA>")
_MEANINGS = dict.fromkeys(_MISSING, "nan") | {"True": "1", "False": "0"}
# Words that stand for a number or a missing cell, in their usual spellings, and what `float` takes for them.
WORDS = {spell(word): meant for word, meant in _MEANINGS.items() for spell in (str, str.lower, str.upper)}

# Byte-order marks, which joining files leaves within the text, and the character with which DOS ends a file.
_STRAY = str.maketrans("", "", "\ufeff\x1a")
_RESPELLINGS = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_MOST_LINES_IN_CELL = 100


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    grouped = "|".join(rf"[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+" for mark in (group, " ", "'"))
    digits = rf"(?:{grouped}|[0-9]+)(?:[{point}][0-9]*)?|[{point}][0-9]+"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:[ed][-+]?[0-9]+)?|inf(?:inity)?)")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Record(NamedTuple):
    """A row of the table. It begins in line `number`, which is `line`."""

    number: int
    cells: list[str]
    line: str

    @property
    def is_comment(self) -> bool:
        return is_comment(self.line)

    @property
    def last_number(self) -> int:
        """The line in which it ends."""
        return self.number + sum(cell.count("\n") for cell in self.cells)

    @property
    def is_blank(self) -> bool:
        """A spreadsheet saves an empty row as its separators. Quotes alone are a missing cell, however."""
        return not any(map(str.strip, self.cells)) and self.line.strip() != '""'

    @property
    def filled(self) -> int:
        """How many cells there are up to the last that is not empty."""
        count = len(self.cells)
        while count and not self.cells[count - 1].strip():
            count -= 1
        return count


def is_comment(line: str) -> bool:
    start = line[:80].lstrip()
    return start.startswith(("#", "%")) and not re.match(r"#(?:N/?A\b|[A-Z/0]+[!?])", start)


def numbered_lines(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(lines, 1):
        yield number, line if line.isascii() and "\x1a" not in line else line.translate(_STRAY)


def records(lines: Iterable[tuple[int, str]], separator: str) -> Iterator[Record]:
    """A cell in quotes may hold separators and line ends."""
    rest = iter(lines)
    for number, line in rest:
        if '"' in line and not is_comment(line):
            yield Record(number, _quoted_cells(number, line, rest, separator), line)
        else:
            yield Record(number, split(line, separator), line)


def split(line: str, separator: str) -> list[str]:
    if separator != SPACES:
        return line.rstrip("\n").split(separator)
    # Python would also cut at the no-break space that groups the digits of a number.
    return line.split() if line.isascii() else re.findall(r"[^ \t\n]+", line)


def _quoted_cells(number: int, line: str, rest: Iterator[tuple[int, str]], separator: str) -> list[str]:
    def parsed(lines: Iterable[str], strict: bool) -> list[str]:
        if separator == SPACES:
            lines = (each.replace("\t", " ").strip() + "\n" for each in lines)
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict))

    try:
        cells = parsed([line.rstrip("\n") + "\n"], strict=False)
        if not cells[-1].endswith("\n"):
            return cells
        following = (each for _, each in itertools.islice(rest, _MOST_LINES_IN_CELL))
        return parsed(itertools.chain([line], following), strict=True)
    except csv.Error:
        raise Unreadable(f"has a quote in line {number} that is not closed; close or remove it") from None


def clean(cell: str) -> str:
    """A cell as its writer saw it. Bytes that are not UTF-8 have come this far as surrogates."""
    return (cell if cell.isascii() else text(cell.encode(errors="surrogateescape"))).strip()


def plain(cell: str, point: str) -> str | None:
    """A cell in the spelling that `float` takes, or None if it is no number with this decimal mark."""
    cell = clean(cell).translate(_RESPELLINGS).lower()
    if cell in WORDS:
        return WORDS[cell]
    if not _NUMBERS[point].fullmatch(cell):
        return None
    ungrouped = re.sub("[ ',]" if point == "." else "[ '.]", "", cell)
    return ungrouped.replace(",", ".").replace("d", "e")  # Fortran writes 1.5D+03.


def either_plain(cell: str) -> str | None:
    return plain(cell, ".") or plain(cell, ",")


def kind(cell: str) -> str:
    spelt = either_plain(cell)
    return TEXT if spelt is None else MISSING if spelt == "nan" else NUMBER


def shown(cell: str) -> str:
    """A cell or a line, for a message."""
    cell = clean(cell)
    return repr(cell if len(cell) <= 40 else cell[:39] + "…")

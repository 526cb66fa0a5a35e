"""Finds the separator of a text table, from a sample of its first lines."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from hpcbpx.io.formats.table_cells import (
    NUMBER,
    SPACES,
    TEXT,
    WORDS,
    Record,
    is_comment,
    kind,
    records,
    shown,
)
from hpcbpx.io.source import Reading, Unreadable

# In the order of preference. Commas and spaces come last, since numbers and labels may hold them.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", SPACES: "spaces"}
JUDGED_CELLS = 50  # of a line

_SAMPLE_LINES = 400
_SAMPLE_CHARACTERS = 1 << 20
_LONG_LINE = 1 << 16
_JUDGED_LINES = 24


def sample_records(lines: Iterator[tuple[int, str]], reading: Reading) -> tuple[str, list[Record]]:
    """Return the separator, and the first rows that are not empty."""
    sample = _sample(lines)
    # Excel's way to say it.
    if sample and (stated := re.fullmatch(r'"?sep=([^\w\n"])"?\W*', sample[0][1], re.IGNORECASE)):
        separator, sample = stated[1], sample[1:]
    else:
        scores = {separator: _score(sample, separator) for separator in SEPARATORS}
        separator = max(scores, key=scores.__getitem__)
        if not any(scores[separator]):
            separator = SPACES
        elif separator == "," and scores[SPACES] == scores[","]:
            separator = _commas_or_spaces(sample, reading)
    return separator, _rows(sample, separator)


def lower_rows(rows: list[Record]) -> list[Record]:
    """Some rows that are unlikely to be titles or a header."""
    rows = [row for row in rows if not row.is_comment]
    return rows[max(len(rows) // 2, len(rows) - _JUDGED_LINES) :]


def judged_kinds(cells: list[str]) -> list[str]:
    """What the first cell is, and some of the others. Missing ones tell little, and may come in long runs."""
    telling = (cell for cell in itertools.islice(cells, 1, None) if WORDS.get(cell) != "nan")
    return list(map(kind, [*cells[:1], *itertools.islice(telling, JUDGED_CELLS)]))


def is_numeric(row: Record) -> bool:
    """Whether it has a number, or only missing cells."""
    kinds = judged_kinds(row.cells)
    return NUMBER in kinds or TEXT not in kinds


def usual_width(rows: list[Record]) -> int:
    """The commonest number of cells among numeric rows, or 0 if there are none."""
    widths = Counter(len(row.cells) for row in rows if is_numeric(row))
    return widths.most_common(1)[0][0] if widths else 0


def _sample(lines: Iterator[tuple[int, str]]) -> list[tuple[int, str]]:
    sample: list[tuple[int, str]] = []
    count = characters = quotes = 0
    for number, line in lines:
        if not line.strip() and not quotes % 2:
            continue
        sample.append((number, line))
        if not is_comment(line):
            # A long line counts as less than it is, so that there are always a few rows below the header.
            count, characters = count + 1, characters + min(len(line), 2 * _LONG_LINE)
            quotes += line.count('"')
        excess = max(count / _SAMPLE_LINES, characters / _SAMPLE_CHARACTERS)
        if excess >= (2 if quotes % 2 else 1):  # Do not end within quotes.
            break
    return sample


def _rows(sample: list[tuple[int, str]], separator: str) -> list[Record]:
    return [row for row in records(sample, separator) if not row.is_blank]


def _score(sample: list[tuple[int, str]], separator: str) -> tuple[int, int, int]:
    """How many rows it cuts into numbers after a first cell, into numbers alone, and into some numbers."""
    if separator != SPACES and not any(separator in line for _, line in sample):
        return 0, 0, 0
    rows: list[Record] = []
    with suppress(Unreadable):  # The rows before a stray quote still tell.
        rows.extend(row for row in records(sample, separator) if not row.is_blank)
    rows = lower_rows(rows)
    width = usual_width(rows)
    kinds = [judged_kinds(row.cells) for row in rows if len(row.cells) == width > 1]
    return (
        sum(TEXT not in row[1:] for row in kinds),
        sum(TEXT not in row for row in kinds),
        sum(NUMBER in row for row in kinds),
    )


def _commas_or_spaces(sample: list[tuple[int, str]], reading: Reading) -> str:
    """The row `site 1,5` is the label `site 1` and 5, or `site` and 1.5. The other lines may tell."""
    number, last = sample[-1]
    if ", " in last or '"' in last:
        return ","
    fitting = {}
    for separator in (",", SPACES):
        rows = _rows(sample, separator)
        width = usual_width(lower_rows(rows))
        fitting[separator] = sum(len(row.cells) == width for row in rows)
    if fitting[","] == fitting[SPACES]:
        reading.warn(
            f"in line {number} ({shown(last)}) the comma was taken to separate cells; "
            "if it marks decimals, put a header above the columns"
        )
    return max(fitting, key=fitting.__getitem__)

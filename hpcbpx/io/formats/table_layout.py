"""Finds where the numbers of a text table are: below titles and a header, and beside a column of labels.

A choice that could be wrong, and would then change the numbers, gives a warning or is refused.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from hpcbpx.io.formats import table_headers as headers
from hpcbpx.io.formats.table_cells import MISSING, NUMBER, SPACES, TEXT, Record, clean, kind, shown, split
from hpcbpx.io.formats.table_separator import (
    JUDGED_CELLS,
    SEPARATORS,
    is_numeric,
    judged_kinds,
    lower_rows,
    sample_records,
    usual_width,
)
from hpcbpx.io.source import Reading, Unreadable

# Amounts of money, percentages and complex numbers. A first column of these is not labels.
_NUMBER_IN_DISGUISE = re.compile(
    r"[-+(]?[$€£¥] ?[-\d.,]+\)?|[-+]?[\d.,]+ ?[%$€£¥]|\([-\d.,]+\)|\(?[-+\d.e]+j\)?"
)
# What stands for a missing cell in some programs, and a spreadsheet's errors.
_PLACEHOLDER = re.compile(r"[-.?*]+|#[A-Z/0]+[!?]")


@dataclass(frozen=True)
class Layout:
    """Rows follow line `top`. Their cells from `left` to `right` are filled, the first perhaps by a label."""

    separator: str
    top: int
    left: int
    right: int
    has_labels: bool
    headings: list[str] | None  # One for each filled cell.
    header: Record | None

    @property
    def numbers(self) -> slice:
        return slice(self.left + self.has_labels, self.right)

    def __str__(self) -> str:
        parts = [f"text with {SEPARATORS.get(self.separator, repr(self.separator))} between the cells"]
        parts.append(f"the header in line {self.header.number}" if self.header else "no header")
        parts += [f"rows after line {self.top}"] * bool(self.top and not self.header)
        return ", ".join(parts + ["labels in the first column"] * self.has_labels)


def find_layout(lines: Iterator[tuple[int, str]], reading: Reading) -> Layout:
    separator, sample = sample_records(lines, reading)
    return _Search(separator, sample, reading).layout()


class _Search:
    """`_rows[_first:]` are data. The search moves `_first` to the right place, and takes the header."""

    def __init__(self, separator: str, sample: list[Record], reading: Reading) -> None:
        self._separator, self._sample, self._reading = separator, sample, reading
        self._rows = rows = [row for row in sample if not row.is_comment]
        self._width = usual_width(lower_rows(rows)) or usual_width(rows)
        if not self._width:
            raise Unreadable(
                "is text without rows of numbers, or in no format that hpcbpx reads; "
                "save it as CSV, HDF5, NetCDF, Zarr, .npy or Matrix Market"
            )
        # A spreadsheet adds empty columns on either side.
        self._right = max(row.filled for row in rows if len(row.cells) == self._width and is_numeric(row))
        self._left = 0
        while not any(row.cells[self._left].strip() for row in rows if len(row.cells) == self._width):
            self._left += 1
        self._first = self._first_row()
        self._has_labels = self._begins_with_text(rows[self._first + 1 :] or rows[self._first :])
        self._header: Record | None = None
        self._headings: list[str] | None = None

    def layout(self) -> Layout:
        while self._first and not self._is_wordy(self._rows[self._first - 1]):
            self._first -= 1
        if self._separator == "," and self._width == 2:
            headers.check_two_integers(
                self._rows[self._first - 1 : self._first], self._rows[self._first :], self._reading
            )
        if not (self._take_header() or self._take_numeric_header()):
            self._take_short_header_or_title()
        above = self._rows[: self._first]
        self._warn_of_titles(above)
        if self._headings is None:
            self._take_commented_header()
            if self._right - self._left < self._width:
                self._reading.warn(
                    "its first or last column is empty, and was left out; write NA for missing cells"
                )
        elif not self._headings[0] and self._right - self._left > 1:
            self._has_labels = True
        if self._headings and re.fullmatch("|Unnamed: 0", self._headings[self._has_labels]):
            self._reading.warn(
                f"column {self._left + self._has_labels + 1} has no name, and was read as data; "
                "if it numbers the rows, remove it"
            )
        top = above[-1].last_number if above else self._sample[0].number - 1
        return Layout(
            self._separator, top, self._left, self._right, self._has_labels, self._headings, self._header
        )

    def _warn_of_titles(self, above: list[Record]) -> None:
        """Of lines that are left out, although they may be data."""
        if header := self._header:
            for row in above:
                if row.number < header.number and TEXT not in self._kinds(row):
                    self._reading.warn(
                        f"the numbers in line {row.number} stand above the header, and were left out"
                    )
                    break
        elif any(map(self._is_header, above[:-1])):
            self._reading.warn(
                f"line {above[-1].number} ({shown(above[-1].line)}) was taken as a title, and so were those "
                "above it; if it is a row, complete it"
            )

    def _cells(self, row: Record) -> list[str]:
        return [clean(cell) for cell in row.cells[self._left : self._right]]

    def _kinds(self, row: Record) -> list[str]:
        return judged_kinds(row.cells[self._left :])

    def _fits(self, row: Record) -> bool:
        return row.filled <= self._right <= len(row.cells)

    def _first_row(self) -> int:
        """The first that is sure to be data, unless it is a header of numbers."""
        fitting = [index for index, row in enumerate(self._rows) if self._fits(row) and is_numeric(row)]
        for index in fitting:
            kinds = self._kinds(self._rows[index])
            # A remark above the header may be a word and a number, as in: Year,2020,,,
            is_remark = kinds[0] == TEXT and self._rows[index].filled <= self._left + 2 < self._right
            if TEXT not in kinds[1:] and not is_remark:
                return index
        return fitting[-1]

    def _begins_with_text(self, rows: list[Record]) -> bool:
        cells = [clean(row.cells[self._left]) for row in rows if self._fits(row)]
        words = [cell for cell in cells if kind(cell) == TEXT and not _NUMBER_IN_DISGUISE.fullmatch(cell)]
        return self._right - self._left > 1 and len(words) > sum(kind(cell) == NUMBER for cell in cells)

    def _is_wordy(self, row: Record) -> bool:
        """Whether a line above the data is a title or a header, and not a row that is damaged or missing."""
        kinds = self._kinds(row)
        if not kinds or (kinds[0] == TEXT and not self._has_labels and not self._fits(row)):
            return True
        if self._has_labels and self._fits(row) and TEXT not in kinds[1:]:
            return self._is_bare_label(row)
        return TEXT in kinds and kinds.count(TEXT) + (kinds[0] == MISSING) > kinds.count(NUMBER)

    def _is_header(self, row: Record) -> bool:
        """A title fills few cells, even if a spreadsheet has added empty ones."""
        cells = self._cells(row)
        is_named = 2 * sum(map(bool, cells[1:])) >= len(cells) - 1
        return (
            self._right <= len(row.cells) and row.filled <= self._width and is_named and self._is_wordy(row)
        )

    def _is_bare_label(self, row: Record) -> bool:
        return self._has_labels and self._fits(row) and row.filled == self._left + 1

    def _take_header(self) -> bool:
        rows, end = self._rows, self._first
        # A label with nothing beside it is a row of missing cells, if a header stands above it.
        while end and self._is_bare_label(rows[end - 1]):
            end -= 1
        if not end or not self._is_header(rows[end - 1]):
            return False
        start = end - 1
        while (
            start
            and self._is_header(above := rows[start - 1])
            and above.last_number + 1 == rows[start].number
        ):
            start -= 1
        # Units may follow the names, but a line with numbers is a row, and will be refused for its text.
        end = next((place for place in range(start + 1, end) if NUMBER in self._kinds(rows[place])), end)
        self._header, *more = lines = rows[start:end]
        self._first, self._right = end, max(self._right, *(line.filled for line in lines))
        # Among spaces, a title may have as many words as the header by chance.
        naming = lines[-1:] if self._separator == SPACES else lines
        columns = zip(*map(self._cells, naming), strict=True)
        self._headings = [" ".join(filter(None, parts)) for parts in columns]
        if more:
            self._reading.warn(f"lines {lines[0].number} to {lines[-1].number} were all taken as the header")
        elif NUMBER in self._kinds(lines[0]):
            self._reading.warn(f"line {lines[0].number} was taken as the header, although it has numbers")
        elif all(
            _PLACEHOLDER.fullmatch(name) or _NUMBER_IN_DISGUISE.fullmatch(name)
            for name in self._headings[self._has_labels :]
        ):
            self._reading.warn(f"line {lines[0].number} was taken as the header, although it has no names")
        return True

    def _take_numeric_header(self) -> bool:
        row, *body = self._rows[self._first :]
        body = [each for each in body if self._fits(each)][:JUDGED_CELLS]
        if not body or TEXT in self._kinds(row)[1:]:
            return False
        cells = self._cells(row)
        if len(row.cells) == self._width - 1 and kind(cells[0]) == NUMBER:
            # pandas prints no corner above the index.
            if not (self._has_labels or (headers.counts_from(0, cells) and row.line[0].isspace())):
                return False
            cells = ["", *cells]
        elif not self._fits(row):
            return False
        else:
            below = [
                [clean(cell) for cell in each.cells[self._left : self._right][:JUDGED_CELLS]] for each in body
            ]
            if not headers.is_numeric_header(row, cells, body[0], below, self._has_labels, self._reading):
                return False
        self._header, self._headings, self._first = row, cells, self._first + 1
        return True

    def _take_short_header_or_title(self) -> None:
        if not self._first:
            return
        row, below = self._rows[self._first - 1], self._rows[self._first]
        names, count = self._cells(row)[: max(row.filled - self._left, 0)], self._right - self._left
        is_spaced = self._separator == SPACES
        firsts = [clean(each.cells[self._left]) for each in self._rows[self._first :] if self._fits(each)]
        wide_apart = [clean(name) for name in re.split(r"\s{2,}|\t", row.line.strip())]
        if is_spaced and (
            len(wide_apart) == count or (self._has_labels and len(wide_apart) == count - 1 > 1)
        ):
            self._header, self._headings = row, ["", *wide_apart][-count:]  # The names hold spaces.
        elif (
            row.filled == self._right - 1
            and names
            and (
                self._has_labels or headers.is_above_row_numbers(row, names, firsts, is_spaced, self._reading)
            )
        ):
            self._header, self._headings = row, ["", *names]  # R writes no heading above the labels.
        elif is_spaced and len(names) > 1:
            self._reading.warn(
                f"line {row.number} was taken as a title, since it has {len(row.cells)} words and "
                f"line {below.number} has {len(below.cells)} cells"
            )
        elif (
            len(names) > 1
            and len(row.cells) != self._width
            and not all(cell[:1] == " " for cell in row.cells[1:])
        ):
            raise Unreadable(
                f"has {len(row.cells)} cells in line {row.number} ({shown(row.line)}), but "
                f"{len(below.cells)} in line {below.number}; name each column, or begin a title with #"
            )

    def _take_commented_header(self) -> None:
        """NumPy and others write the header as a comment."""
        above = [row for row in self._sample if row.number < self._rows[self._first].number]
        if above and above[-1].is_comment:
            names = [clean(name).strip('"') for name in split(above[-1].line.strip()[1:], self._separator)]
            if len(names) == self._right - self._left > 1 and NUMBER not in map(kind, names):
                self._header, self._headings = above[-1], names

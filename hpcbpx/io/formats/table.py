"""Tables in text: CSV, TSV, and columns aligned with spaces.

The text is parsed once, into a temporary file of 8 bytes a cell from which any block can be read.
"""

import json
import re
import threading
import weakref
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from hpcbpx.io.formats.missing import WithMissing, type_with_missing
from hpcbpx.io.formats.raw import RawArray
from hpcbpx.io.formats.streams import Spool, open_text
from hpcbpx.io.formats.table_cells import TEXT, Record, clean, kind, numbered_lines, records, shown
from hpcbpx.io.formats.table_layout import Layout, find_layout
from hpcbpx.io.formats.table_numbers import NO_INTEGER, NumberParser
from hpcbpx.io.labels import Labels, from_items, texts
from hpcbpx.io.source import SLAB_BYTES, Container, Damaged, Reading, Source, Unreadable, cuts

_BATCH_CELLS = 1 << 15
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum:?|mean|average", re.IGNORECASE)

# A product may open one file several times: as A, as B, and transposed.
_parsed: "weakref.WeakValueDictionary[Hashable, _Cells]" = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class _Facts:
    """What only a pass over the whole text tells."""

    rows: int
    stored: np.dtype
    has_missing: bool


class TableFile(Container):
    """A text file that is taken for a table."""

    kind = "text table"
    is_light = True

    def __init__(self, path: Path) -> None:
        self._path = path
        self._cells: _Cells | None = None

    def open(self, name: str, reading: Reading) -> Source:
        cells = self._opened(reading)
        for note in cells.reading.notes:
            reading.note(note)
        return _Table(cells, reading)

    def labels(self, name: str, axis: int, reading: Reading) -> Labels | None:
        cells = self._opened(reading)
        headings, has_labels = cells.layout.headings, cells.layout.has_labels
        if axis:
            return from_items("", headings[has_labels:]) if headings else None
        return Labels(headings[0] if headings else "", cells.row_labels()) if has_labels else None

    def close(self) -> None:
        self._cells = None

    def _opened(self, reading: Reading) -> "_Cells":
        if self._cells is None:
            status = self._path.stat()
            key = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            self._cells = _parsed[key] = _parsed.get(key) or _Cells(self._path, reading.known.get("table"))
            reading.known["table"] = self._cells.facts
        return self._cells


class _Table(WithMissing):
    """The numbers of a table. Integers stay exact unless a cell is missing."""

    def __init__(self, cells: "_Cells", reading: Reading) -> None:
        super().__init__(cells, reading)
        self._has_missing = cells.facts.has_missing
        reading.uses_fill |= self._has_missing
        self.dtype = type_with_missing(cells.dtype, reading) if self._has_missing else cells.dtype

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        if self._has_missing:
            super().copy(rows, columns, out)
        else:
            self._stored.copy(rows, columns, out)

    def _decode(self, rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        values = self._stored.block(rows, columns)
        return values, _are_missing(values)


class _Cells(Source):
    """The parsed numbers. If the facts are known already, the text is parsed only as far as it is read."""

    def __init__(self, path: Path, facts: _Facts | None) -> None:
        self.reading = Reading()
        with open_text(path, "surrogateescape") as text:
            self.layout = layout = find_layout(numbered_lines(text), self.reading)
        self.reading.note(str(layout))
        self._width = layout.numbers.stop - layout.numbers.start
        self._numbers, self._labels = Spool(), Spool() if layout.has_labels else None
        self._label_ends = [0]  # Of each batch, in their spool.
        self._batches = _batches(path, layout, self.reading)
        self._lock = threading.Lock()
        # The facts of the rows that are parsed.
        self._so_far = _Facts(0, facts.stored if facts else np.dtype(np.int64), False)
        if facts is None:
            for values, labels in self._batches:
                self._store(values, labels)
        self.facts = facts or self._so_far
        self.shape, self.dtype = (self.facts.rows, self._width), self.facts.stored
        self._numbers.resize(8 * self.facts.rows * self._width)
        self._array = RawArray(self._numbers.descriptor, 0, self.shape, self.dtype)
        if facts is None and self._width == 3 and not layout.header and self.shape[0] > 2:
            self._warn_of_listed_entries()

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        self._parse_until(rows.stop)
        self._array.copy(rows, columns, out)

    def row_labels(self) -> Iterator[np.ndarray]:
        assert self._labels
        self._parse_until(self.shape[0])
        for start, end in zip(self._label_ends, self._label_ends[1:], strict=False):
            yield texts(json.loads(self._labels.read(start, end - start)))

    def _warn_of_listed_entries(self) -> None:
        """A sparse matrix is often saved as its sizes, and then the row, column and value of each entry."""
        start = self.block(slice(0, min(self.shape[0], 100)), slice(0, 3))
        places = start[1:, :2]
        if start[0, 2] == self.shape[0] - 1 and ((places >= 0) & (places <= start[0, :2])).all():
            self.reading.warn(
                "it was read as a table of three columns; if it lists the entries of a sparse matrix, "
                "begin it with Matrix Market's line '%%MatrixMarket matrix coordinate real general'"
            )

    def _parse_until(self, row: int) -> None:
        with self._lock:
            while self._so_far.rows < row:
                if (batch := next(self._batches, None)) is None:
                    raise Damaged("it became shorter while it was read")
                self._store(*batch)

    def _store(self, values: np.ndarray, labels: list[str]) -> None:
        old = self._so_far
        size = 8 * old.rows * self._width
        if values.dtype.kind == "f" and old.stored.kind == "i":
            for span, _ in cuts(slice(0, size), SLAB_BYTES):
                integers = np.frombuffer(self._numbers.read(span.start, span.stop - span.start), np.int64)
                self._numbers.write(span.start, _as_floats(integers))
        elif values.dtype != old.stored:
            values = _as_floats(values)
        self._numbers.write(size, values)
        if self._labels:
            self._labels.write(self._label_ends[-1], content := json.dumps(labels).encode())
            self._label_ends.append(self._label_ends[-1] + len(content))
        has_missing = old.has_missing or bool(_are_missing(values).any())
        self._so_far = replace(old, rows=old.rows + len(values), stored=values.dtype, has_missing=has_missing)


def _are_missing(values: np.ndarray) -> np.ndarray:
    return np.isnan(values) if values.dtype.kind == "f" else values == NO_INTEGER


def _as_floats(integers: np.ndarray) -> np.ndarray:
    return np.where(integers == NO_INTEGER, np.nan, integers)


def _batches(path: Path, layout: Layout, reading: Reading) -> Iterator[tuple[np.ndarray, list[str]]]:
    """The numbers and the labels of some rows at a time."""
    parser, numbers = NumberParser(layout.separator, reading), layout.numbers
    with open_text(path, "surrogateescape") as text:
        rows = _rows(numbered_lines(text), layout, reading)
        while True:
            cells: list[str] = []
            lines, labels = [], []
            for row in rows:
                cells += row.cells[numbers]
                lines.append(row.number)
                if layout.has_labels:
                    labels.append(clean(row.cells[layout.left]))
                if len(cells) >= _BATCH_CELLS:
                    break
            if not cells:
                return
            yield parser.parse(cells, partial(_place, layout, lines)).reshape(len(lines), -1), labels


def _rows(lines: Iterator[tuple[int, str]], layout: Layout, reading: Reading) -> Iterator[Record]:
    """The rows of data, all with their cells in the same places."""
    header = layout.header
    left, right, last, empty = layout.left, layout.right, None, 0
    for row in records(((number, line) for number, line in lines if number > layout.top), layout.separator):
        cells = row.cells
        if row.is_blank:
            empty = empty or (row.number if (last or header) and len(cells) > 1 else 0)
            continue
        if row.is_comment and not _is_labelled_row(row, layout, reading):
            continue
        if header and cells == header.cells and _repeats(row, header):
            continue
        if (
            len(cells) < right
            or (len(cells) > right and row.filled > right)
            or (left and any(map(str.strip, cells[:left])))
        ):
            count = len(cells) if len(cells) < right else row.filled
            like = f"line {last.number} has" if last else "the other lines have"
            raise Unreadable(
                f"has {count} {'cell' if count == 1 else 'cells'} in line {row.number} "
                f"({shown(row.line)}), but {like} {right}; complete or remove the line, or begin it with #"
            )
        if empty > 0:
            reading.warn(f"line {empty} has only separators, and was left out; write NA for missing cells")
            empty = -1
        yield (last := row)
    if last and layout.has_labels and _TOTAL.fullmatch(clean(last.cells[left])):
        reading.warn(
            f"line {last.number} is labelled {shown(last.cells[left])}, and was read as a row of data"
        )


def _is_labelled_row(comment: Record, layout: Layout, reading: Reading) -> bool:
    """A label may begin with the character that begins a comment."""
    if not layout.has_labels or len(comment.cells) < layout.right:
        return False
    if TEXT in map(kind, comment.cells[layout.numbers]):
        return False
    mark, is_label = comment.line.lstrip()[0], len(comment.cells[0].strip().partition(" ")[0]) > 1
    reading.warn(
        f"full rows that begin with {mark} were read as data, not as comments"
        if is_label
        else f"full rows that begin with a lone {mark} were left out; if they are data, quote their labels"
    )
    return is_label


def _repeats(row: Record, header: Record) -> bool:
    """For a row with the same cells. A row of data may have the very numbers that a header has in quotes."""
    return TEXT in map(kind, row.cells) or row.line.strip() == header.line.strip()


def _place(layout: Layout, lines: list[int], index: int) -> str:
    row, column = divmod(index, layout.numbers.stop - layout.numbers.start)
    heading = layout.headings and layout.headings[column + layout.has_labels]
    named = f" ({shown(heading)})" if heading else ""
    return f"line {lines[row]}, column {layout.numbers.start + column + 1}{named}"

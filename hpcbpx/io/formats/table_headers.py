"""The first lines of a text table that could be read in two ways, and how each doubt is settled."""

import itertools
import re

from hpcbpx.io.formats.table_cells import NUMBER, TEXT, Record, either_plain, kind, shown
from hpcbpx.io.source import Reading, Unreadable

_YEARS = range(1800, 2201)
# What people call a column of labels, such as gene, ID or cell_name.
_HEADING = re.compile(
    r"(?:gene|sample|probe|feature)(?:s|id)?|(?:\w+[ _.])?(?:id|name|symbol|label|index)", re.IGNORECASE
)
_LONGEST_ORDER_BY_CHANCE = 5
_IF_DATA = "if it is data, put a header above it"
_IF_HEADER = "if it is the header, put its names in quotes"


def counts_from(first: int, cells: list[str]) -> bool:
    return _integers(cells) == list(range(first, first + len(cells)))


def is_numeric_header(
    row: Record,
    cells: list[str],
    next_row: Record,
    below: list[list[str]],
    has_labels: bool,
    reading: Reading,
) -> bool:
    """Whether a first row with nothing but numbers after its first cell names the columns.

    `cells` are its filled cells, and `below` has those of some rows that follow.
    """
    corner, *names = cells
    if kind(corner) == NUMBER:
        names = cells
    if not names or len(set(names)) < len(names) or not all(kind(name) == NUMBER for name in names):
        return False
    if all(f'"{name}"' in row.line and "," not in name for name in names[-3:]) and next_row.line.count(
        '"'
    ) <= 2 * (kind(corner) != NUMBER):
        return True
    integers = _integers(names)
    is_unlike = bool(integers) and all(
        any(re.search("[.,]", cell) for cell in each[1:] or each) for each in below
    )
    if not corner:
        firsts = [each[0] for each in below]
        if has_labels or counts_from(0, names) or (len(firsts) > 1 and counts_from(0, firsts)):
            return True
        if _rises(_integers(firsts)) and not is_unlike:
            raise Unreadable(
                f"is ambiguous: line {row.number} may be a header above labels, or a row whose first cell is "
                f"missing; {_IF_HEADER}, and otherwise write NA in that cell"
            )
        is_header, is_doubtful = is_unlike and len(names) > 1, True
    elif kind(corner) == TEXT and not has_labels:
        # Otherwise it is a row with a damaged first cell, which is refused when it is read.
        is_ordered = bool(integers) or (len(names) > 2 and _is_monotonic(names))
        is_header = is_doubtful = is_ordered and corner[0].isalpha() and not re.search("[0-9]", corner)
    elif _HEADING.fullmatch(corner) and not any(_HEADING.fullmatch(each[0]) for each in below):
        is_header = is_doubtful = True
    elif len(names) > 1 and _rises(integers):
        years_below = any(year in _YEARS for each in below for year in _integers(each[-1:]))
        are_years = integers[0] in _YEARS and integers[-1] in _YEARS and not years_below
        is_counted = counts_from(0, names) or (has_labels and counts_from(1, names))
        is_header = (is_counted and is_unlike) or (are_years and (has_labels or is_unlike))
        is_doubtful = is_header or are_years or is_unlike or (is_counted and len(names) > 2)
        is_doubtful = is_doubtful or _is_axis(names, below)
    else:
        is_header, is_doubtful = False, (is_unlike and len(names) > 2) or _is_axis(names, below)
    if is_doubtful:
        taken, remedy = ("the header", _IF_DATA) if is_header else ("data", _IF_HEADER)
        reading.warn(f"line {row.number} ({shown(row.line)}) was taken as {taken}; {remedy}")
    return is_header


def is_above_row_numbers(
    row: Record, names: list[str], firsts: list[str], is_spaced: bool, reading: Reading
) -> bool:
    """Whether a line with one name too few is a header, and the numbers of the first column are labels."""
    integers = _integers(firsts)
    if len(set(integers)) < len(firsts):
        return False
    if len(names) > 1 and (row.line.count('"') == 2 * len(names) or (is_spaced and row.line[0].isspace())):
        return True
    if counts_from(1, firsts) and (len(names) > 1 or row.line.startswith('"')):
        reading.warn(f"line {row.number} has one name too few, so the first column was taken as labels")
        return True
    return False


def check_two_integers(above: list[Record], rows: list[Record], reading: Reading) -> None:
    """Two columns of integers with commas between them look just like one column with decimal commas."""
    if not all(re.fullmatch(r"\s*-?\d+,\d+\s*", row.line) for row in rows):
        return
    has_one_name = any(len(row.cells) == 1 for row in above)
    has_leading_zero = not above and any(re.match(r"0\d", row.cells[1]) for row in rows)
    if has_one_name or has_leading_zero:
        raise Unreadable(
            f"is ambiguous: line {rows[0].number} ({shown(rows[0].line)}) may be two numbers, or one with a "
            "decimal comma; give two columns a heading each, or save one column with decimal points"
        )
    if not above:
        reading.warn(
            f"line {rows[0].number} ({shown(rows[0].line)}) was read as two numbers; if it is one with a "
            "decimal comma, save the file with decimal points"
        )


def _integers(cells: list[str]) -> list[int]:
    """The cells as integers, or none of them."""
    return list(map(int, cells)) if all(re.fullmatch(r"-?[0-9]{1,18}", cell) for cell in cells) else []


def _rises(numbers: list[int]) -> bool:
    return bool(numbers) and all(low < high for low, high in itertools.pairwise(numbers))


def _is_axis(names: list[str], below: list[list[str]]) -> bool:
    """Wavelengths or times are in order, and the values that were measured at them are seldom all so."""
    is_ordered = len(names) > _LONGEST_ORDER_BY_CHANCE and _is_monotonic(names)
    return is_ordered and not all(_is_monotonic(each[1:]) for each in below)


def _is_monotonic(cells: list[str]) -> bool:
    numbers = [float(either_plain(cell) or 0) for cell in cells]
    return sorted(numbers) in (numbers, numbers[::-1])

"""Labels: the names or coordinates that a file gives to the rows or the columns of a matrix."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

PIECE = 1 << 16  # A matrix may have more row labels than fit in memory, so they come this many at a time.
MEANING = ("units", "calendar")


@dataclass(frozen=True)
class Labels:
    """The labels along one axis. `name` says what they are, such as "sample", and may be empty.

    Each piece is a vector of numbers, or of `str` objects. `pieces` can be gone through only once, unless it
    is a list. `meaning` has the attributes without which numbers cannot be understood, such as units.
    """

    name: str
    pieces: Iterable[np.ndarray]
    meaning: Mapping[str, str] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Any]:
        return itertools.chain.from_iterable(piece.tolist() for piece in self.pieces)

    def loaded(self) -> "Labels":
        """The same in one piece, which no longer needs the file."""
        pieces = list(self.pieces)
        if any(piece.dtype == object for piece in pieces):
            pieces = [texts(piece) for piece in pieces]
        return Labels(self.name, [np.concatenate(pieces or [texts([])])], self.meaning)


class Qualified(str):
    """A name with a further fact that must agree too, such as the allele that a variant's row counts."""

    qualifier: str


@runtime_checkable
class Labelled(Protocol):
    """An operand whose columns may have labels."""

    def column_labels(self) -> Labels | None:
        """Those to store beside a result, in one piece."""


def from_vector(
    name: str, length: int, read: Callable[[slice], np.ndarray], attributes: Mapping[str, Any] | None = None
) -> Labels:
    """Labels that are stored as an array of numbers, of text, or of single characters with a row for each."""
    spans = (slice(start, min(start + PIECE, length)) for start in range(0, length, PIECE))
    meaning = {key: text(np.ravel(attributes[key])[0]) for key in MEANING if attributes and key in attributes}
    return Labels(name, (_as_piece(np.asarray(read(span))) for span in spans), meaning)


def from_items(name: str, items: Iterable[Any]) -> Labels:
    """Labels that are all taken as text."""
    rest = iter(items)
    batches = iter(lambda: list(itertools.islice(rest, PIECE)), [])
    return Labels(name, map(texts, batches))


def text(value: Any) -> str:
    """Bytes are UTF-8 if they can be, and otherwise in the Western code page of Windows."""
    if isinstance(value, tuple):
        return " ".join(map(text, value))
    if not isinstance(value, bytes):
        return value if isinstance(value, Qualified) else str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("cp1252", "replace")


def texts(values: Iterable[Any]) -> np.ndarray:
    return np.array([text(value) for value in values], object)


def disagreement(first: Labels | None, second: Labels | None) -> tuple[int, str, str] | None:
    """The first place, counted from 1, where two axes have different labels; and those labels.

    There is none if either has no labels, if their units differ, or if one numbers what the other names.
    """
    if first is None or second is None or first.meaning.get("units") != second.meaning.get("units"):
        return None
    for place, pair in enumerate(zip(first, second, strict=False), 1):
        one, other = pair
        is_qualified = isinstance(one, Qualified) and isinstance(other, Qualified)
        if is_qualified and one == other and one.qualifier != other.qualifier:
            return place, f"{one} {one.qualifier}", f"{other} {other.qualifier}"
        if not _are_equal(one, other):
            numbers = set(map(_as_number, pair))
            is_numbering = place == 1 and None in numbers and not numbers.isdisjoint((0, 1))
            return None if is_numbering else (place, str(one), str(other))
    return None


def compare_rows(a: Labels | None, b: Labels | None) -> str | None:
    """Return a warning if the rows that a product pairs have different labels."""
    found = disagreement(a, b)
    return found and (
        f"the row labels of A and B disagree: row {found[0]} is {found[1]!r} in A and {found[2]!r} in B; "
        "rows are paired by position, so give both the same rows in the same order"
    )


def _are_equal(one: Any, other: Any) -> bool:
    """Files differ in how they keep a number: as text, or as a coordinate in single precision."""
    if one == other:
        return True
    if isinstance(one, str) and isinstance(other, str):
        return False
    x, y = _as_number(one), _as_number(other)
    if x is None or y is None or (isinstance(one, int) and isinstance(other, int)):
        return False
    with np.errstate(over="ignore"):
        return x == y or float(np.float32(x)) == y or x == float(np.float32(y)) or (x != x and y != y)


def _as_number(label: Any) -> float | None:
    try:
        return float(label)
    except ValueError:
        return None


def _as_piece(values: np.ndarray) -> np.ndarray:
    if values.ndim == 2 and values.dtype == "S1":
        return texts(row.tobytes().rstrip(b"\0 ") for row in values)
    if values.dtype.kind in "iuf":
        return values.astype(values.dtype.newbyteorder("="))
    return texts(values if values.dtype.kind in "mM" else values.tolist())

"""What every file format provides, and the helpers that the readers share."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcbpx.errors import InputError
from hpcbpx.io.labels import Labels
from hpcbpx.sizes import format_size

# Converting, transposing and unpacking go through slabs that stay in the processor's cache.
SLAB_BYTES = 1 << 20

# A file may leave this much of a matrix undefined before we take its shape for a mistake.
ENORMOUS_BYTES = 16 << 30


class Unreadable(Exception):
    """An operand cannot be read. The message continues a sentence that begins with the operand's name."""


class NotAMatrix(Unreadable):
    """The object is sound, but is not a matrix. `cells` is how many numbers it holds, where that is known."""

    def __init__(self, what: str, remedy: str = "", cells: int = 0) -> None:
        super().__init__(f"is {what}, not a numeric matrix; {remedy or 'name another operand'}")
        self.what, self.cells = what, cells


class BrokenLink(Unreadable):
    """A link leads nowhere. `cells` is how many numbers it may stand for."""

    def __init__(self, what: str, remedy: str = "name another operand", cells: float = 0) -> None:
        super().__init__(f"is {what}; {remedy}")
        self.what, self.cells = what, cells


class Damaged(Unreadable):
    """The file contradicts itself or its format."""

    def __init__(self, cause: object) -> None:
        super().__init__(f"is truncated or corrupt ({cause}); copy or write the file again")


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Turn whatever goes wrong while reading into an InputError about `label`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Fed a damaged file, the parsers raise nearly every type there is.
        cause = None if isinstance(error, Unreadable) else error
        raise InputError(f"{label} {explained(error)}") from cause


def explained(error: Exception) -> Unreadable:
    """Say what an exception from a library means for the file that it was reading."""
    if isinstance(error, Unreadable):
        return error
    if isinstance(error, MemoryError):
        return Unreadable(
            "does not fit in memory; save it as a dense HDF5 dataset, and name that in the command"
        )
    if isinstance(error, OSError) and error.errno:
        return Unreadable(f"cannot be read: {os.strerror(error.errno)}")
    return Damaged(" ".join(str(error).split()).strip("'\"")[:200] or type(error).__name__)


@dataclass
class Reading:
    """The options for one operand, and what its reader finds out about it."""

    fill: float | None = None
    remedy: str = "give --fill VALUE to replace them"  # What this user can do about missing cells.
    is_survey: bool = False  # Only the shape is wanted, so the type is not worth a pass over the data.
    uses_fill: bool = False
    has_extra_axes: bool = False  # It is stored with more than two, and those of length one were left out.
    notes: list[str] = field(default_factory=list)
    files: set[Path] = field(default_factory=set)  # Those that hold its data.
    has_missing: dict[str, bool] = field(default_factory=dict)  # For each part that was searched.
    # What it took a pass over the file to learn, so that a worker that opens it again needs none.
    known: dict[str, Any] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        self.note(f"warning: {text}")

    @property
    def warnings(self) -> list[str]:
        return [note.removeprefix("warning: ") for note in self.notes if note.startswith("warning: ")]


class Entries(NamedTuple):
    """Some entries of a sparse block, in any order, with their places counted from the block's corner."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Source(ABC):
    """A matrix in an open file."""

    shape: tuple[int, int]
    dtype: np.dtype
    chunks: tuple[int, int] | None = None
    is_vector = False  # Stored with one dimension.
    entry_count: int | None = None  # How many entries it stores, if it is sparse and has `entries`.
    has_genotypes = False  # It can hand out blocks at two bits a cell.

    @abstractmethod
    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        """Cast a block that is not empty into `out`, which may have any strides."""

    def block(self, rows: slice, columns: slice) -> np.ndarray:
        out = np.empty(block_shape(rows, columns), self.dtype)
        if out.size:
            self.copy(rows, columns, out)
        return out

    def entries(self, rows: slice, columns: slice) -> Iterator[Entries]:
        """The stored entries of a block that is not empty, a few thousand at a time. Places may repeat."""
        raise NotImplementedError

    def genotypes(self, rows: slice, columns: slice) -> np.ndarray:
        """See `Operand.read_genotypes`."""
        raise NotImplementedError


class Container(ABC):
    """An open file that holds one matrix, named "", or any number of named objects."""

    kind: str
    is_light = False  # It keeps none of its values in memory, so many can be open at once.

    def names(self) -> Iterable[str]:
        """Everything that a user might take for a matrix."""
        return [""]

    def find(self, name: str) -> str | None:
        """Return the usual spelling of a name, or None if there is no such object."""
        name = name.removeprefix("/")
        return name if name in self.names() else None

    @abstractmethod
    def open(self, name: str, reading: Reading) -> Source:
        """Return a matrix, reading as little of it as the format allows."""

    def labels(self, name: str, axis: int, reading: Reading) -> Labels | None:
        """The labels of the rows (axis 0) or the columns of a matrix that has been opened, if it has any."""
        return None

    def address(self, name: str) -> Hashable | None:
        """What all names of an object share, in a format that has links."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release the file."""


class Transposed(Source):
    """Another source, with rows and columns exchanged."""

    def __init__(self, stored: Source) -> None:
        self.stored = stored
        self.shape = stored.shape[::-1]
        self.dtype = stored.dtype
        self.chunks = stored.chunks and stored.chunks[::-1]
        self.entry_count = stored.entry_count

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        self.stored.copy(columns, rows, out.T)

    def entries(self, rows: slice, columns: slice) -> Iterator[Entries]:
        return (Entries(some.columns, some.rows, some.values) for some in self.stored.entries(columns, rows))


class InMemory(Source):
    """An array of one or two dimensions that is held whole."""

    def __init__(self, values: np.ndarray, dtype: np.dtype | None = None) -> None:
        self.shape = matrix_shape(values.shape)
        self.dtype = number_type(dtype or values.dtype)
        self.is_vector = values.ndim == 1
        self.values = values.reshape(self.shape)

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        cast(out, self.values[rows, columns])


def cast(out: np.ndarray, values: np.ndarray) -> None:
    """Copy a block. A transposing copy goes a few rows at a time, which is several times faster."""
    is_transposing = out.strides[0] < out.strides[1] and values.strides[0] > values.strides[1]
    step = max(16, 4096 // out.shape[1]) if is_transposing else len(out)
    for top in range(0, len(out), step):
        np.copyto(out[top : top + step], values[top : top + step], casting="unsafe")


def block_shape(rows: slice, columns: slice) -> tuple[int, int]:
    return rows.stop - rows.start, columns.stop - columns.start


def format_shape(shape: Iterable[int]) -> str:
    return " × ".join(map(str, shape))


def matrix_axes(shape: tuple[int, ...], reading: Reading) -> tuple[int, ...]:
    """Return the one or two axes that make an array a vector or a matrix. Any others have length one."""
    if not shape:
        raise NotAMatrix("a single value")
    if len(shape) <= 2:
        return tuple(range(len(shape)))
    axes = tuple(axis for axis, length in enumerate(shape) if length != 1)
    if len(axes) > 2:
        what = f"a {len(shape)}-D array ({format_shape(shape)})"
        raise NotAMatrix(what, "save a 2-D slice of it", math.prod(map(int, shape)))
    reading.has_extra_axes = True
    reading.note(f"its {len(shape)} axes were reduced by leaving out those of length one")
    return axes or (0,)


def squeezed(shape: tuple[int, ...], reading: Reading) -> tuple[int, ...]:
    """The lengths of the `matrix_axes`."""
    return tuple(shape[axis] for axis in matrix_axes(shape, reading))


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return a shape of one or two axes as that of a matrix: a vector is one column."""
    rows, columns = shape if len(shape) == 2 else (*shape, 1)
    return int(rows), int(columns)


def as_text(value: Any) -> str:
    """An attribute's text however it is stored, or "" if it is not text."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    return value if isinstance(value, str) else ""


def number_type(stored: np.dtype, count: int = 0) -> np.dtype:
    """Return the native type that holds the stored values exactly. `count` is how many there are."""
    if stored.kind in "fc" and stored.itemsize > (8 if stored.kind == "f" else 16):
        raise Unreadable(
            f"holds long double numbers ({stored.name}), which would lose digits; "
            f"save it as {'float64' if stored.kind == 'f' else 'complex128'}"
        )
    if stored.kind in "biufc":
        return np.dtype(f"{stored.kind}{stored.itemsize}")
    if stored.names:
        fields = ", ".join(stored.names[:5]) + (", …" if len(stored.names) > 5 else "")
        raise NotAMatrix(f"a table of records (fields {fields})", cells=count * len(stored.names))
    kinds = {"S": "text", "U": "text", "O": "an array of objects", "M": "dates", "m": "time spans"}
    raise NotAMatrix(kinds.get(stored.kind, f"opaque data ({stored})"))


def refuse_if_hollow(shape: tuple[int, ...], dtype: np.dtype, stored: int, expected: int, unit: str) -> None:
    """Refuse an enormous matrix of which the file holds next to nothing: reading it would take for ever."""
    size = math.prod(shape) * dtype.itemsize
    if size > ENORMOUS_BYTES and stored * 1000 < expected:
        holds = f"holds only {stored} {unit}" if stored else "no data were ever written"
        raise Unreadable(
            f"declares a {format_shape(shape)} matrix ({format_size(size)}), but {holds}; "
            "check the program that wrote it"
        )


def cuts(span: slice, step: int) -> Iterator[tuple[slice, slice]]:
    """Cut a span at the multiples of `step`; yield each piece, and the same counted from the span's start."""
    for edge in range(span.start - span.start % step, span.stop, step):
        start, stop = max(edge, span.start), min(edge + step, span.stop)
        yield slice(start, stop), slice(start - span.start, stop - span.start)


def slabs(
    rows: slice, columns: slice, out: np.ndarray, chunks: tuple[int, int] | None, cells: int | None = None
) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Cut a block into pieces of about `cells` entries, never through a chunk; yield each with its `out`."""
    cells = cells or SLAB_BYTES // 8
    chunk_height, chunk_width = chunks or (1, 1)
    height, width = out.shape
    # A transposing copy is fast only where it writes whole cache lines.
    least_height = min(height, max(chunk_height, 64 if out.strides[0] < out.strides[1] else 1))
    width_step = max(cells // least_height // chunk_width, 1) * chunk_width
    width_read = min(width_step, -(-width // chunk_width) * chunk_width)
    height_step = max(cells // width_read // chunk_height, 1) * chunk_height
    if not chunks and width <= width_step:
        width_step = columns.stop
    for slab_rows, out_rows in cuts(rows, height_step):
        for slab_columns, out_columns in cuts(columns, width_step):
            yield slab_rows, slab_columns, out[out_rows, out_columns]

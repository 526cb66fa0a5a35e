"""A sparse block of an operand, and the run of bytes as which it travels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

INDEX = np.dtype(np.int32)
MOST_ENTRIES = 2**31 - 1


def packed_bytes(depth: int, entries: int, dtype: np.dtype) -> int:
    """The size of a packed block: its values, then the starts of its rows, then its indices."""
    return entries * (dtype.itemsize + INDEX.itemsize) + (depth + 1) * INDEX.itemsize


class Spans(NamedTuple):
    """A block as the kernels take it: each row's entries lie from its `firsts` to its `stops`."""

    firsts: np.ndarray
    stops: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    left: int

    @property
    def entry_count(self) -> int:
        return int((self.stops - self.firsts).sum(dtype=np.int64))


@dataclass(frozen=True, eq=False)
class SparseBlock:
    """Some `columns` of compressed rows, whose indices are in order. Slicing it copies nothing."""

    starts: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    stored_width: int
    columns: range

    @classmethod
    def of(cls, rows: Any, values: np.ndarray) -> "SparseBlock":
        """From SciPy's CSR, with these values in place of its own."""
        starts, indices = (np.ascontiguousarray(each, INDEX) for each in (rows.indptr, rows.indices))
        return cls(starts, indices, np.ascontiguousarray(values), rows.shape[1], range(rows.shape[1]))

    @classmethod
    def in_bytes(cls, packed: np.ndarray, shape: tuple[int, int], dtype: np.dtype) -> "SparseBlock":
        """The block that these bytes hold, or will hold."""
        entries = (len(packed) - packed_bytes(shape[0], 0, dtype)) // (dtype.itemsize + INDEX.itemsize)
        values, rest = np.split(packed, [entries * dtype.itemsize])
        starts, indices = np.split(rest.view(INDEX), [shape[0] + 1])
        return cls(starts, indices, values.view(dtype), shape[1], range(shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, where: slice | tuple[slice, slice]) -> "SparseBlock":
        rows, columns = where if isinstance(where, tuple) else (where, slice(None))
        top, bottom, _ = rows.indices(len(self))
        return replace(self, starts=self.starts[top : bottom + 1], columns=self.columns[columns])

    def is_same(self, other: "SparseBlock") -> bool:
        """Whether the two are one place in memory."""
        return (self.starts.ctypes.data, len(self), self.columns) == (
            other.starts.ctypes.data,
            len(other),
            other.columns,
        )

    def spans(self) -> Spans:
        from hpcbpx.numerics import sparse_kernels

        firsts, stops = np.empty((2, len(self)), INDEX)
        left, right = self.columns.start, self.columns.stop
        sparse_kernels.find_spans(self.starts, self.indices, left, right, self.stored_width, firsts, stops)
        return Spans(firsts, stops, self.indices, self.values, left)

    def column_counts(self) -> np.ndarray:
        return count_columns(self.spans(), len(self.columns))

    def pack(self, room: Callable[[int], np.ndarray]) -> np.ndarray:
        """Return it as bytes. `room` is given their number, and returns where they go."""
        from hpcbpx.numerics import sparse_kernels

        spans = self.spans()
        size = packed_bytes(len(self), spans.entry_count, self.dtype)
        target = room(size)
        if len(target) != size:
            raise ValueError(f"a sparse block of {size} bytes was expected to have {len(target)}")
        packed = SparseBlock.in_bytes(target, self.shape, self.dtype)
        sparse_kernels.copy_entries(*spans, packed.starts, packed.indices, packed.values)
        return target

    def copy(self) -> "SparseBlock":
        """One that holds only its own entries."""
        return SparseBlock.in_bytes(self.pack(lambda size: np.empty(size, np.uint8)), self.shape, self.dtype)


Values = np.ndarray | SparseBlock
"""A block of an operand in the form in which it is multiplied."""


def count_columns(spans: Spans, width: int) -> np.ndarray:
    from hpcbpx.numerics import sparse_kernels

    counts = np.zeros(width, np.int64)
    sparse_kernels.count_columns(spans.firsts, spans.stops, spans.indices, spans.left, counts)
    return counts

"""A matrix that lies in a file as equal rectangles, HDF5's chunks, each of them row by row."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcbpx.io.stored import SLAB_BYTES, coverage
from hpcbpx.matrix import Box

_WANTED_CHUNKS = 1 << 10
"""Enough to cut the work finely for many groups."""
_MOST_CHUNKS = 1 << 16
"""Rank 0 keeps the address of each."""
_LEAST_ENTRIES, _USUAL_ENTRIES, _MOST_ENTRIES = 16**2, 512**2, 2048**2
_STRIP_BYTES = 32 << 20


def grain_for(shape: tuple[int, int]) -> tuple[int, int]:
    """Return the shape of a result's chunks: as square as the result allows, and with little overhang."""
    rows, columns = max(shape[0], 1), max(shape[1], 1)
    entries = min(max(rows * columns // _WANTED_CHUNKS, _LEAST_ENTRIES), _USUAL_ENTRIES)
    entries = min(max(rows * columns // _MOST_CHUNKS, entries), _MOST_ENTRIES)
    side = max(math.isqrt(entries), entries // min(rows, columns) * (min(rows, columns) ** 2 < entries))
    return math.ceil(rows / math.ceil(rows / side)), math.ceil(columns / math.ceil(columns / side))


@dataclass(frozen=True)
class ChunkGrid:
    """The chunks of a matrix. Those at its edges are stored whole, and filled up with zeros."""

    shape: tuple[int, int]
    grain: tuple[int, int]
    dtype: np.dtype

    @property
    def chunk_bytes(self) -> int:
        return self.grain[0] * self.grain[1] * self.dtype.itemsize

    @property
    def counts(self) -> tuple[int, int]:
        return math.ceil(self.shape[0] / self.grain[0]), math.ceil(self.shape[1] / self.grain[1])

    def chunks_of(self, box: Box) -> tuple[slice, slice]:
        """Return the rows and columns of the grid that make up a block."""
        parts = []
        for start, stop, step, size in zip(box[::2], box[1::2], self.grain, self.shape, strict=True):
            if not 0 <= start < stop <= size or start % step or (stop % step and stop != size):
                raise ValueError(f"{box} is not made of whole chunks of {self.grain} in {self.shape}")
            parts.append(slice(start // step, math.ceil(stop / step)))
        return parts[0], parts[1]

    def bytes_of(self, box: Box) -> int:
        down, across = self.chunks_of(box)
        return (down.stop - down.start) * (across.stop - across.start) * self.chunk_bytes

    def strips_within(self, boxes: list[Box]) -> Iterator[Box]:
        """Yield the chunks that lie wholly within the union of the boxes, a few of one row at a time."""
        rows, columns = (
            np.append(np.arange(0, size, step), size)
            for size, step in zip(self.shape, self.grain, strict=True)
        )
        most = max(1, _STRIP_BYTES // self.chunk_bytes)
        for row, covered in enumerate(coverage(boxes, rows, columns)):
            for start, stop in np.flatnonzero(np.diff(covered, prepend=False, append=False)).reshape(-1, 2):
                for first in range(start, stop, most):
                    left, right = columns[first], columns[min(first + most, stop)]
                    yield int(rows[row]), int(rows[row + 1]), int(left), int(right)

    def pack(self, values: np.ndarray) -> Iterator[memoryview]:
        """Yield a block's chunks in row-major order, a few at a time."""
        height, width = self.grain
        corners = [
            (top, left)
            for top in range(0, values.shape[0], height)
            for left in range(0, values.shape[1], width)
        ]
        step = max(1, SLAB_BYTES // self.chunk_bytes)
        for first in range(0, len(corners), step):
            some = corners[first : first + step]
            slab = np.zeros((len(some), height, width), self.dtype)
            for chunk, (top, left) in zip(slab, some, strict=True):
                part = values[top : top + height, left : left + width]
                chunk[: part.shape[0], : part.shape[1]] = part
            yield slab.reshape(-1).view(np.uint8).data

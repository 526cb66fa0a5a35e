"""A matrix that lies row by row in an open file, written and read in bounded memory."""

import ctypes
import errno
import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcbpx.matrix import Box

SLAB_BYTES = 4 << 20
_CACHED_COLUMNS = 64


@dataclass(frozen=True)
class StoredMatrix:
    """A matrix that lies row after row at an offset in an open file."""

    descriptor: int
    offset: int
    columns: int
    dtype: np.dtype

    def write(self, box: Box, values: np.ndarray, *, checksum: bool, final: bool, crc: int = 0) -> int:
        """Store a block, and carry `crc` on over it if asked to. A `final` one is going to be synced."""
        for rows, columns in self._slabs(box):
            slab = _contiguous(values[rows, columns], self.dtype)
            for position, run in self._runs(box[0] + rows.start, box[2] + columns.start, slab):
                write_at(self.descriptor, position, run)
            if final and box[2] + columns.stop == self.columns:
                self._start_write_back(box[0] + rows.start, len(slab))
            if checksum:
                crc = zlib.crc32(slab.view(np.uint8).data, crc)
        return crc

    def read(self, box: Box) -> np.ndarray:
        values = np.zeros((box[1] - box[0], box[3] - box[2]), self.dtype)
        for rows, columns in self._slabs(box):
            for position, run in self._runs(
                box[0] + rows.start, box[2] + columns.start, values[rows, columns]
            ):
                os.preadv(self.descriptor, [run], position)
        return values

    def checksum(self, box: Box) -> int:
        """Return the CRC-32 of what the file now holds of a block."""
        top, _, left, _ = box
        crc = 0
        for rows, columns in self._slabs(box):
            slab = self.read((top + rows.start, top + rows.stop, left + columns.start, left + columns.stop))
            crc = zlib.crc32(slab.view(np.uint8).data, crc)
        return crc

    def _start_write_back(self, top: int, height: int) -> None:
        """Have the disk start on finished rows, so that the final sync finds little left to do."""
        row_bytes = self.columns * self.dtype.itemsize
        if height * row_bytes >= SLAB_BYTES // 4 and hasattr(os, "posix_fadvise"):
            start = self.offset + top * row_bytes
            os.posix_fadvise(self.descriptor, start, height * row_bytes, os.POSIX_FADV_DONTNEED)

    def _slabs(self, box: Box) -> Iterator[tuple[slice, slice]]:
        return slabs(box[1] - box[0], box[3] - box[2], SLAB_BYTES // self.dtype.itemsize)

    def _runs(self, top: int, left: int, slab: np.ndarray) -> Iterator[tuple[int, memoryview]]:
        """Yield the parts of a contiguous slab that are contiguous in the file too, with their places."""
        data = slab.reshape(-1).view(np.uint8).data
        row_bytes = self.columns * self.dtype.itemsize
        length = len(data) if slab.shape[1] == self.columns else len(data) // len(slab)
        position = self.offset + top * row_bytes + left * self.dtype.itemsize
        for start in range(0, len(data), length):
            yield position, data[start : start + length]
            position += row_bytes


def _contiguous(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if len(values) < 8 or abs(values.strides[1]) <= abs(values.strides[0]):
        return np.ascontiguousarray(values, dtype)
    # Transposing a few columns at a time keeps them in the cache.
    copy = np.empty(values.shape, dtype)
    for left in range(0, values.shape[1], _CACHED_COLUMNS):
        copy[:, left : left + _CACHED_COLUMNS] = values[:, left : left + _CACHED_COLUMNS]
    return copy


def slabs(height: int, width: int, entries: int) -> Iterator[tuple[slice, slice]]:
    """Cut a block, in row-major order, into whole rows or parts of one row, of at most `entries` each."""
    if width:
        step = max(1, entries // width)
        for top in range(0, height, step):
            for left in range(0, width, entries):
                yield slice(top, min(top + step, height)), slice(left, min(left + entries, width))


def coverage(boxes: list[Box], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return which cells of the grid with these rising edges lie wholly within the union of the boxes."""
    least, most = np.repeat([rows[0], columns[0]], 2), np.repeat([rows[-1], columns[-1]], 2)
    edges = np.clip(np.array(boxes, np.int64).reshape(-1, 4), least, most)
    down, across = np.union1d(rows, edges[:, :2]), np.union1d(columns, edges[:, 2:])
    fine = np.zeros((len(down) - 1, len(across) - 1), bool)
    for (top, bottom), (left, right) in zip(
        np.searchsorted(down, edges[:, :2]), np.searchsorted(across, edges[:, 2:]), strict=True
    ):
        fine[top:bottom, left:right] = True
    fine = np.logical_and.reduceat(fine, np.searchsorted(down, rows[:-1]), axis=0)
    return np.logical_and.reduceat(fine, np.searchsorted(across, columns[:-1]), axis=1)


def write_at(descriptor: int, position: int, data: bytes | memoryview) -> None:
    while data:
        written = os.pwrite(descriptor, data, position)
        data, position = data[written:], position + written


def copy_range(source: int, destination: int, start: int, stop: int) -> None:
    """Copy bytes to the same place in another file; inside the file system, where it can do that."""
    while start < stop:
        try:
            copied = os.copy_file_range(source, destination, stop - start, start, start)
        except (OSError, AttributeError):
            copied = 0
        if not copied:
            data = os.pread(source, min(SLAB_BYTES, stop - start), start)
            if not data:
                raise OSError(errno.EIO, "the file shrank while it was being copied")
            write_at(destination, start, data)
            copied = len(data)
        start += copied


def reserve(descriptor: int, size: int) -> None:
    """Give a file its size, and claim the disk space now if the file system can."""
    os.ftruncate(descriptor, size)
    # Where it cannot, os.posix_fallocate would write to every block instead.
    fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None)
    if fallocate and fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)):
        code = ctypes.get_errno()
        if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(code, os.strerror(code))

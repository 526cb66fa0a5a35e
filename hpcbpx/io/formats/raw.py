"""A matrix that lies uncompressed in a file, row after row."""

import mmap
import os

import numpy as np

from hpcbpx.io.source import Damaged, Source, cast, cuts, matrix_shape, number_type, slabs

# Pages count as the process's memory while they are mapped, so only about this much is mapped at a time.
# Windows start and end at its multiples, where the kernel can map a huge page in one step.
_WINDOW_BYTES = 2 << 20
# From this length on, a system call for each row costs little beside the copying.
_LONG_RUN_BYTES = 32 << 10


class RawArray(Source):
    """A vector or matrix at an offset in a file.

    The caller keeps `descriptor` open. `pitch` is the distance between rows, if they have gaps.
    """

    def __init__(
        self, descriptor: int, offset: int, shape: tuple[int, ...], stored: np.dtype, pitch: int | None = None
    ) -> None:
        self.dtype = number_type(stored)
        self.shape = matrix_shape(shape)
        self.is_vector = len(shape) == 1
        self._descriptor, self._offset, self._stored = descriptor, offset, stored
        self._pitch = pitch or self.shape[1] * stored.itemsize
        self._check_length()

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        run = out.shape[1] * self._stored.itemsize
        is_direct = out.dtype == self._stored and out.flags.c_contiguous
        if run < min(self._pitch, _LONG_RUN_BYTES) and self._pitch * 8 <= _WINDOW_BYTES:
            for window_rows, out_rows in cuts(rows, _WINDOW_BYTES // self._pitch):
                self._copy_mapped(window_rows.start, columns.start, out[out_rows])
        elif is_direct:
            self._read(rows.start, columns.start, out)
        else:
            for slab_rows, slab_columns, part in slabs(rows, columns, out, None):
                slab = np.empty(part.shape, self._stored)
                self._read(slab_rows.start, slab_columns.start, slab)
                cast(part, slab)

    def _position(self, row: int, column: int) -> int:
        return self._offset + int(row) * self._pitch + int(column) * self._stored.itemsize

    def _check_length(self) -> int:
        size, needed = os.fstat(self._descriptor).st_size, self._position(self.shape[0] - 1, self.shape[1])
        if all(self.shape) and size < needed:
            raise Damaged(
                f"a {self.shape[0]} × {self.shape[1]} matrix needs {needed} bytes, the file has {size}"
            )
        return size

    def _read(self, row: int, column: int, out: np.ndarray) -> None:
        runs = out.view(np.uint8)
        if runs.shape[1] == self._pitch:
            runs = runs.reshape(1, -1)
        for index, run in enumerate(runs):
            position, done = self._position(row + index, column), 0
            while done < len(run):  # One call reads at most 2 GiB.
                count = os.preadv(self._descriptor, [run[done:].data], position + done)
                if not count:
                    raise Damaged("it became shorter while it was read")
                done += count

    def _copy_mapped(self, row: int, column: int, out: np.ndarray) -> None:
        """Pick short runs out of the page cache, without copying what lies between them."""
        size = self._check_length()  # Touching a page beyond the end of the file would kill the process.
        first, end = self._position(row, column), self._position(row + len(out) - 1, column + out.shape[1])
        start, end = first - first % _WINDOW_BYTES, min(end + -end % _WINDOW_BYTES, size)
        try:
            window = mmap.mmap(self._descriptor, end - start, access=mmap.ACCESS_READ, offset=start)
        except OSError:  # Some file systems cannot map.
            window = os.pread(self._descriptor, end - start, start)  # type: ignore[assignment]
        strides = (self._pitch, self._stored.itemsize)
        cast(out, np.ndarray(out.shape, self._stored, window, first - start, strides))

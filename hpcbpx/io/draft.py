"""A view of a file in which HDF5 can make changes without writing to any disk.

HDF5 survives neither a kill nor a full disk while it writes. So it edits a view of the old file whose
changes stay in memory, and the new file is put together from plain bytes.
"""

import io
import os
from collections.abc import Iterator
from typing import Any

from hpcbpx.io.stored import copy_range, write_at

_PAGE = 4096


class Draft(io.RawIOBase):
    """A file that starts as a copy of the open file `base`, or empty, and keeps changed pages in memory."""

    def __init__(self, base: int | None) -> None:
        self._base = base
        self.size = self.base_size = 0 if base is None else os.fstat(base).st_size
        self._position = 0
        self._pages: dict[int, bytearray] = {}
        self._write_lengths: dict[int, int] = {}
        self.unused: list[range] = []
        """Bytes of `base` that nothing refers to any more, and which need not be copied."""

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        for page_start, in_page, in_view in self._advance(len(view)):
            view[in_view] = self._page(page_start)[in_page]
        return len(view)

    def write(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        self._write_lengths[self._position] = len(view)
        for page_start, in_page, in_view in self._advance(len(view)):
            self._pages.setdefault(page_start, self._page(page_start))[in_page] = view[in_view]
        self.size = max(self.size, self._position)
        return len(view)

    def find_writes(self, prefix: bytes, length: int) -> list[int]:
        """Return where blocks of this length were written that now begin with `prefix`."""
        found = []
        for position in (position for position, size in self._write_lengths.items() if size == length):
            self.seek(position)
            if self.read(len(prefix)) == prefix:
                found.append(position)
        return found

    def save(self, descriptor: int, keep: range) -> None:
        """Make another file equal to this one, but for the bytes in `keep`. It can safely be repeated."""
        if self._base is not None:
            start, end = 0, min(self.size, self.base_size)
            for skipped in sorted([keep, *self.unused, range(end, end)], key=lambda extent: extent.start):
                copy_range(self._base, descriptor, start, min(skipped.start, end))
                start = max(start, skipped.stop)
        for start, stop in ((0, keep.start), (keep.stop, self.size)):
            for page_start, page in self._pages.items():
                first, last = max(start, page_start), min(stop, page_start + _PAGE)
                if first < last:
                    write_at(descriptor, first, memoryview(page)[first - page_start : last - page_start])
        os.ftruncate(descriptor, self.size)

    def _page(self, start: int) -> bytearray:
        if start in self._pages:
            return self._pages[start]
        old = os.pread(self._base, _PAGE, start) if self._base is not None else b""
        return bytearray(old.ljust(_PAGE, b"\0"))

    def _advance(self, length: int) -> Iterator[tuple[int, slice, slice]]:
        done = 0
        while done < length:
            skip = self._position % _PAGE
            count = min(_PAGE - skip, length - done)
            yield self._position - skip, slice(skip, skip + count), slice(done, done + count)
            self._position += count
            done += count

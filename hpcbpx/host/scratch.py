"""Memory for pieces and answers on their way, which is reused instead of returned to the system.

A fresh page costs several times as much as filling a warm one, and far more in a virtual machine.
"""

import bisect
import contextlib
import math
import mmap
import threading
import weakref
from collections import deque

import numpy as np

from hpcbpx.host.memory import mapping_limit
from hpcbpx.sizes import format_size

_SMALLEST = 1 << 17  # malloc reuses what is smaller
_LARGEST_CHUNK = 1 << 30
_CHUNKS_IN_LIMIT = 16  # ulimit counts the untouched end of a chunk too


def private_memory(size: int) -> np.ndarray:
    """Bytes that take no memory until they are touched."""
    try:
        pages = mmap.mmap(-1, max(size, 1), flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except OSError as error:
        raise MemoryError(f"cannot map {format_size(size)}: {error.strerror}") from None
    with contextlib.suppress(AttributeError, OSError):  # a system without huge pages
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, np.uint8)


class _Chunk:
    """One mapping, whose parts are lent out as arrays."""

    def __init__(self, size: int) -> None:
        self._bytes = private_memory(size).data
        self._taken: list[tuple[int, int]] = []
        # Any thread may free an array at any moment. So its span is only queued, and `take` frees it.
        self._returned: deque[tuple[int, int]] = deque()

    @property
    def is_unused(self) -> bool:
        return len(self._taken) == len(self._returned)

    def take(self, size: int) -> np.ndarray | None:
        """The first gap that fits, which keeps the touched part of the chunk small."""
        while self._returned:
            self._taken.remove(self._returned.popleft())
        start = 0
        for first, last in self._taken:
            if first - start >= size:
                break
            start = last + -last % 64
        span = start, start + size
        if span[1] > len(self._bytes):
            return None
        bisect.insort(self._taken, span)
        lease = np.frombuffer(self._bytes[start : span[1]], np.uint8)
        weakref.finalize(lease, self._returned.append, span).atexit = False
        return lease


_chunks: list[_Chunk] = []
_lock = threading.Lock()


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Like `np.empty`. The memory is free again once the array and all views of it are gone."""
    size = math.prod(shape) * dtype.itemsize
    if size < _SMALLEST:
        return np.empty(shape, dtype)
    with _lock:
        lease = next((lease for chunk in _chunks if (lease := chunk.take(size)) is not None), None)
        if lease is None:
            _chunks[:] = [chunk for chunk in _chunks if not chunk.is_unused]  # they are too small
            usual = min(_LARGEST_CHUNK, mapping_limit().room // _CHUNKS_IN_LIMIT)
            _chunks.append(_Chunk(max(size, usual)))
            lease = _chunks[-1].take(size)
    assert lease is not None
    return lease.view(dtype).reshape(shape)


def release() -> None:
    """Return all to the system; a chunk goes when the last array in it does."""
    with _lock:
        _chunks.clear()

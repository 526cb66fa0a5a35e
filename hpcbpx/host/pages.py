"""Get the pages of fresh memory quickly. One thread takes longer to fault them in than to read a file."""

import contextlib
import ctypes
import mmap
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from hpcbpx.host import cgroups

HUGE_PAGE_SETTINGS = Path("/sys/kernel/mm/transparent_hugepage")
_LEAST_BYTES = 1 << 24
_PAGES_AT_ONCE = 4  # while they are mapped twice, they count twice as resident
_MADV_POPULATE_WRITE = 23  # since Linux 5.14
_MADV_COLLAPSE = 25  # since Linux 6.1
_MREMAP_TO_ADDRESS = 3  # MREMAP_MAYMOVE | MREMAP_FIXED


def fault_in(fresh: np.ndarray, threads: int) -> None:
    """`fresh` is contiguous, and nobody needs its contents."""
    if fresh.nbytes <= _LEAST_BYTES or _make_huge(fresh, threads) or threads == 1:
        return
    firsts = fresh.reshape(-1).view(np.uint8)[:: mmap.PAGESIZE]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(np.copyto, np.array_split(firsts, threads), [np.uint8(0)] * threads))


def populate(memory: np.ndarray) -> None:
    """Get the pages of contiguous memory that others may be using. An old kernel does nothing."""
    skipped = memory.ctypes.data % mmap.PAGESIZE
    start, size = ctypes.c_void_p(memory.ctypes.data - skipped), ctypes.c_size_t(memory.nbytes + skipped)
    ctypes.CDLL(None).madvise(start, size, _MADV_POPULATE_WRITE)


def give_back(memory: np.ndarray, is_shared: bool) -> None:
    """Return the whole pages of contiguous memory to the system. They then read as zeros."""
    skipped = -memory.ctypes.data % mmap.PAGESIZE
    size = max(memory.nbytes - skipped, 0) // mmap.PAGESIZE * mmap.PAGESIZE
    advice = getattr(mmap, "MADV_REMOVE", mmap.MADV_DONTNEED) if is_shared else mmap.MADV_DONTNEED
    ctypes.CDLL(None).madvise(ctypes.c_void_p(memory.ctypes.data + skipped), ctypes.c_size_t(size), advice)


def _make_huge(fresh: np.ndarray, threads: int) -> bool:
    """Shared memory ignores the advice that gives NumPy huge pages, but its small ones can be collapsed."""
    huge = cgroups.read_number(HUGE_PAGE_SETTINGS / "hpage_pmd_size")
    offset = _offset_in_shared_file(fresh)
    if not huge or offset is None or "[never]" in cgroups.read_text(HUGE_PAGE_SETTINGS / "enabled"):
        return False
    first, end = fresh.ctypes.data + -offset % huge, fresh.ctypes.data + fresh.nbytes
    pages = range(first, end - huge + 1, huge)
    runs = [pages[index : index + _PAGES_AT_ONCE] for index in range(0, len(pages), _PAGES_AT_ONCE)]
    with ThreadPoolExecutor(threads) as pool:
        return bool(runs) and all(pool.map(_collapse, runs))


def _collapse(pages: range) -> bool:
    size = len(pages) * pages.step
    with contextlib.suppress(OSError), _aligned_twin(pages.start, size, pages.step) as twin:
        for offset in range(0, size, pages.step):
            ctypes.string_at(twin + offset, 1)  # the kernel leaves a range alone that has no page at all
        return not ctypes.CDLL(None).madvise(ctypes.c_void_p(twin), ctypes.c_size_t(size), _MADV_COLLAPSE)
    return False


def _offset_in_shared_file(array: np.ndarray) -> int | None:
    address = array.ctypes.data
    for line in cgroups.read_text(Path("/proc/self/maps")).splitlines():
        span, permissions, offset, *_ = line.split()
        start, stop = (int(edge, 16) for edge in span.split("-"))
        if start <= address and address + array.nbytes <= stop and permissions.endswith("s"):
            return int(offset, 16) + address - start
    return None


@contextlib.contextmanager
def _aligned_twin(address: int, size: int, alignment: int) -> Iterator[int]:
    """Map shared pages a second time, since MPI puts its windows where no huge page can start."""
    libc = ctypes.CDLL(None, use_errno=True)
    libc.mremap.restype = ctypes.c_void_p
    with mmap.mmap(-1, size + alignment, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS) as room:
        start = ctypes.addressof(ctypes.c_char.from_buffer(room))
        start += -start % alignment
        sizes = ctypes.c_size_t(0), ctypes.c_size_t(size)  # an old size of 0 keeps the old mapping
        if libc.mremap(ctypes.c_void_p(address), *sizes, _MREMAP_TO_ADDRESS, ctypes.c_void_p(start)) != start:
            raise OSError(ctypes.get_errno(), "cannot map shared memory twice")
        yield start

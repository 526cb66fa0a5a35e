"""Fresh memory for a node in each term, which its ranks get without waiting for each other.

A master that was given up, or a rank that thaws, may still write where an earlier term kept its pieces. So no
two terms use the same memory. The ranks of a node hold one sparse file open, and each term maps another part.
"""

import contextlib
import mmap
import os
import tempfile
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from hpcbpx.host.memory import SHARED_MEMORY
from hpcbpx.host.pages import give_back
from hpcbpx.host.scratch import private_memory
from hpcbpx.protocol.letters import Seat


class NodeFile:
    """An empty file without a name, in the shared memory of a node."""

    def __init__(self, node: MPI.Intracomm) -> None:
        """Collective over `node`. A failure is told only when the file is needed, which is seldom."""
        self._descriptor: int | None = None
        if node.size == 1:
            return
        name = None
        if node.rank == 0:
            with contextlib.suppress(OSError):
                directory = SHARED_MEMORY if SHARED_MEMORY.is_dir() else None
                self._descriptor, name = tempfile.mkstemp(prefix="hpcbpx-", dir=directory)
        name = node.bcast(name)
        if name and node.rank:
            with contextlib.suppress(OSError):
                self._descriptor = os.open(name, os.O_RDWR)
        node.Barrier()
        if name and node.rank == 0:
            os.unlink(name)

    def map(self, offset: int, size: int) -> np.ndarray:
        if self._descriptor is None:
            raise OSError(f"the ranks of this node cannot share a file in {SHARED_MEMORY}")
        os.pwrite(self._descriptor, b"\0", offset + size)  # unlike truncating, this never shortens the file
        return np.frombuffer(mmap.mmap(self._descriptor, size + 1, offset=offset), np.uint8)[:size]

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


class TermMemory:
    """What a worker's link needs of a window."""

    def __init__(self, file: NodeFile, seat: Seat, sync: Callable[[], None] | None) -> None:
        self._is_shared = len(seat.ranks) > 1
        self.memory = file.map(seat.offset, seat.size) if self._is_shared else private_memory(seat.size)
        self.sync = sync if self._is_shared else None

    def release_pages(self) -> None:
        give_back(self.memory, self._is_shared)

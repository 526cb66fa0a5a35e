"""A node's memory, and freeing it before MPI ends.

MPICH over OFI fails in MPI_Finalize while a window exists. Freeing one waits for all ranks of its node, and
one of them may be lost. So windows are freed at the start of MPI_Finalize, which waits for every rank anyway.
"""

import functools
import os
import sys
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from hpcbpx.host.pages import give_back
from hpcbpx.host.scratch import private_memory


class Window:
    """The bytes that the ranks of one node share. A node of one rank needs no MPI window for them."""

    def __init__(self, node: MPI.Intracomm, size: int) -> None:
        """Collective over `node`."""
        self._window: MPI.Win | None = None
        self.sync: Callable[[], None] | None = None
        """Makes this rank's writes visible to the others, and theirs to this rank. It waits for nobody."""
        if node.size == 1 or not size:
            self.memory = private_memory(size)
            return
        # Otherwise MPICH looks for an address that is free on every rank, page by page.
        info = MPI.Info.Create({"alloc_shared_noncontig": "true"})
        self._window = MPI.Win.Allocate_shared(size if node.rank == 0 else 0, 1, info, node)
        info.Free()
        # Win.Sync is allowed only inside a lock. NOCHECK makes it one that excludes nobody.
        self._window.Lock_all(MPI.MODE_NOCHECK)
        _unfreed().windows.append(self._window)
        self.sync = self._window.Sync
        self.memory = np.asarray(self._window.Shared_query(0)[0], np.uint8)

    def release_pages(self) -> None:
        """Give the pages back now. The addresses stay valid for a message that is still on its way."""
        if self._window or not self.sync:  # the addresses of a freed window may be in other use
            give_back(self.memory, is_shared=bool(self.sync))

    def free(self) -> None:
        """Collective over the node."""
        if self._window:
            _unfreed().free(self._window)


class _Unfreed:
    """The windows of this process, in the order in which all their ranks made them."""

    def __init__(self) -> None:
        self.windows: list[MPI.Win] = []
        self._will_abort = False
        self._pid, self._getpid, self._is_finalized = os.getpid(), os.getpid, MPI.Is_finalized
        # MPI_Finalize deletes the attributes of COMM_SELF first, while MPI still works.
        MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=self.free_all), None)
        # If the program leaves it to mpi4py, MPI_Finalize comes after Python has ended, and cannot call back.
        # Python clears `sys` last, when the program's files are closed and waiting can do no harm.
        sys._hpcbpx_windows = _OnDeletion(self.free_all)  # type: ignore[attr-defined]
        # mpi4py aborts instead once it is given a status, as by `python -m mpi4py`. It offers no way to ask.
        if set_abort_status := getattr(MPI, "_set_abort_status", None):
            setattr(MPI, "_set_abort_status", functools.partial(self._note_abort, set_abort_status))  # noqa: B010

    def free(self, window: MPI.Win) -> None:
        self.windows.remove(window)
        window.Unlock_all()
        window.Free()

    def free_all(self, *_: object) -> None:
        """It uses no global name, since those may be gone when Python ends."""
        if self._getpid() == self._pid and not self._will_abort:
            while self.windows and not self._is_finalized():
                self.free(self.windows[0])

    def _note_abort(self, set_abort_status: Callable[[int], None], status: int) -> None:
        set_abort_status(status)
        self._will_abort = bool(status)


class _OnDeletion:
    """Calls a function when the last reference to it goes."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._action = action

    def __del__(self) -> None:
        self._action()


_unfreed = functools.cache(_Unfreed)
if MPI.Is_initialized() and not MPI.Is_finalized():
    # Attributes are deleted newest first, and whatever ends a job with a lost rank must come before this.
    _unfreed()

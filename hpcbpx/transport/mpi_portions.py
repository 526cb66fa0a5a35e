"""Cut transfers within a host into portions, where MPICH may not copy from one process to another.

It then moves them through cells that a sender shares among all its destinations. One large message to
a frozen rank would take every cell, and the sender could reach nobody on its host again.
"""

import ctypes
from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

_PORTIONS_IN_POOL = 10
"""A lost rank holds one for ever, and the code does without as many as eight."""

Portions = Mapping[int, int]
"""The most bytes that may be under way to or from a rank. Most ranks have no limit."""


def portion_bytes() -> int:
    """The size that is safe on this host, or 0 if any is."""
    if MPI.get_vendor()[0] != "MPICH":
        return 0
    library, provided = ctypes.CDLL(MPI.__file__), ctypes.c_int()
    if library.MPI_T_init_thread(MPI.THREAD_SINGLE, ctypes.byref(provided)):
        return 0
    try:
        if _setting(library, "CH4_CMA_ENABLE"):
            return 0
        cells, size = (
            _setting(library, f"CH4_SHM_POSIX_IQUEUE_{name}") for name in ("NUM_CELLS", "CELL_SIZE")
        )
        return cells * size // _PORTIONS_IN_POOL
    finally:
        library.MPI_T_finalize()


def _setting(library: ctypes.CDLL, name: str) -> int:
    """The value in force, which MPICH may have chosen itself; 0 if this build has no such setting."""
    index, count, value, handle = ctypes.c_int(), ctypes.c_int(), ctypes.c_int(), ctypes.c_void_p()
    if not (
        library.MPI_T_cvar_get_index(f"MPIR_CVAR_{name}".encode(), ctypes.byref(index))
        or library.MPI_T_cvar_handle_alloc(index, None, ctypes.byref(handle), ctypes.byref(count))
    ):
        library.MPI_T_cvar_read(handle, ctypes.byref(value))
        library.MPI_T_cvar_handle_free(ctypes.byref(handle))
    return value.value


def in_portions(array: np.ndarray, size: int | None) -> list[np.ndarray]:
    """Views of a contiguous array's bytes; always at least one."""
    data = array.reshape(-1).view(np.uint8)
    return [data[start : start + size] for start in range(0, len(data) or 1, size)] if size else [data]

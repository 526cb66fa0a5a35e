"""What ScaLAPACK and COSMA have in common: conda-forge's builds and OpenBLAS, on the MPI of the others."""

import ctypes
import time
from typing import Any

import numpy as np
from mpi4py import MPI

from benchmarks.contenders import CONDA_LIBRARIES
from benchmarks.players.base import Lockstep


def load(name: str) -> ctypes.CDLL:
    # Symbols that are global before a library loads win over those of the libraries that it names.
    ctypes.CDLL(MPI.__file__, ctypes.RTLD_GLOBAL)
    return ctypes.CDLL(str(CONDA_LIBRARIES / name), ctypes.RTLD_GLOBAL)


def fortran(routine: Any, *arguments: bytes | int | float | np.ndarray) -> None:
    """Call a routine that takes every argument by reference."""
    arrays = [np.asarray(each, np.intc if isinstance(each, int) else None) for each in arguments]
    routine(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))


class Compiled(Lockstep):
    """A peer with a BLAS of its own, whose rate is kept so that it can be compared with NumPy's."""

    library: ctypes.CDLL
    gflops = 0.0

    def prepare(self) -> None:
        if not self.gflops:
            self.tell("one_core_gflops")
            self.gflops = max(self.replies())

    def one_core_gflops(self) -> float:
        """Time the dgemm that the library calls, on one worker while the others sleep."""
        if self.node:
            return 0.0
        n, seconds = 1536, []
        a, c = np.ones((n, n)), np.zeros((n, n))
        for _ in range(3):
            start = time.process_time()
            fortran(self.library.dgemm_, b"T", b"N", n, n, n, 1.0, a, n, a, n, 0.0, c, n)
            seconds.append(time.process_time() - start)
        return 2 * n**3 / min(seconds) / 1e9

    def details(self) -> dict[str, Any]:
        return {"one_core_gflops": self.gflops}

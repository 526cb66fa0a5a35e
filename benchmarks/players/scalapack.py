"""Debian's ScaLAPACK: pdgemm on block-cyclic operands, with the MPI and the BLAS kernel of the others."""

import ctypes
import ctypes.util
import math
import subprocess
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from benchmarks.cases import Shape
from benchmarks.operands import Operands, Tile
from benchmarks.players.base import Lockstep


def _fortran(routine: Any, *arguments: bytes | int | float | np.ndarray) -> None:
    """Call a routine that takes every argument by reference."""
    arrays = [np.asarray(each, np.intc if isinstance(each, int) else None) for each in arguments]
    routine(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))


def _load_blas(workers: MPI.Comm) -> ctypes.CDLL:
    from scipy import LowLevelCallable
    from scipy.linalg import cython_blas

    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "blas.so"))
        if workers.rank == 0:
            source = Path(__file__).with_name("scalapack_blas.c")
            subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-o", path, source], check=True)
        blas = ctypes.CDLL(workers.bcast(path), ctypes.RTLD_GLOBAL)
        workers.Barrier()
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    for name in ("dgemm", "daxpy", "dcopy", "dscal"):
        routine = LowLevelCallable.from_cython(cython_blas, name)
        target = ctypes.c_void_p.in_dll(blas, f"{name}_target")
        target.value = address(routine.function, routine.signature.encode())
    return blas


def best_settings(shape: Shape) -> dict[str, Any]:
    """`transposed` stores Aᵀ rather than A: data that start spread may start in the better form."""
    if shape.is_deep:
        return {"grid": (6, 1), "block": 512, "panel": 512, "transposed": False}
    blocks = 6 * max(1, round(shape.rows / (6 * 256)))  # near 256 wide, and equally many for each rank
    block = math.ceil(shape.rows / blocks)
    grid = (1, 6) if shape.columns > 8 * shape.depth else (2, 3)
    return {"grid": grid, "block": block, "panel": block, "transposed": True}


class Pdgemm(Lockstep):
    def __init__(self, comm: MPI.Intracomm, operands: Operands, **settings: Any) -> None:
        super().__init__(comm, operands)
        self.settings = best_settings(self.shape) | settings
        self.gflops = 0.0

    def place(self) -> None:
        if self.comm.rank == 0:
            return
        # Symbols that are global before ScaLAPACK loads win over those of the libraries it names.
        ctypes.CDLL(MPI.__file__, ctypes.RTLD_GLOBAL)
        self.blas = _load_blas(self.workers)
        ctypes.c_int.in_dll(self.blas, "panel").value = self.settings["panel"]
        self.library = ctypes.CDLL(ctypes.util.find_library("scalapack-mpich"))
        context = ctypes.c_int(self.library.Csys2blacs_handle(self.workers.py2f()))
        self.library.Cblacs_gridinit(ctypes.byref(context), b"Row", *self.settings["grid"])
        self.context = context.value
        self.a = self._spread(self.operands.a.T if self.settings["transposed"] else self.operands.a)
        self.bs = [self._spread(b) for b in self.operands.bs]
        self.cs = [self._spread(np.broadcast_to(0.0, (self.shape.rows, n))) for n in self.shape.widths]

    def prepare(self) -> None:
        if not self.gflops:
            self.tell("one_core_gflops")
            self.gflops = max(self.replies())

    def _owned(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        """Return this rank's rows and columns of a block-cyclic matrix."""
        grid = self.settings["grid"]
        return [
            np.flatnonzero(np.arange(size) // self.settings["block"] % ranks == mine)
            for size, ranks, mine in zip(shape, grid, divmod(self.node, grid[1]), strict=True)
        ]

    def _spread(self, matrix: np.ndarray) -> tuple[np.ndarray, int, int, np.ndarray]:
        """Return the four arguments that stand for a matrix: local part, first entry, descriptor."""
        rows, columns = self._owned(matrix.shape)
        local = matrix.T[np.ix_(columns, rows)].copy().T
        block = self.settings["block"]
        descriptor = [1, self.context, *matrix.shape, block, block, 0, 0, max(1, len(rows))]
        return local, 1, 1, np.array(descriptor, np.intc)

    def work(self, product: int) -> None:
        sizes = self.shape.rows, self.shape.widths[product], self.shape.depth
        forms = b"N" if self.settings["transposed"] else b"T", b"N"
        _fortran(
            self.library.pdgemm_, *forms, *sizes, 1.0, *self.a, *self.bs[product], 0.0, *self.cs[product]
        )

    def tiles(self, product: int) -> Iterable[Tile]:
        rows, columns = self._owned((self.shape.rows, self.shape.widths[product]))
        return [(rows, columns, self.cs[product][0])]

    def one_core_gflops(self) -> float:
        """Time the dgemm that pdgemm calls, on one worker while the others sleep."""
        if self.node:
            return 0.0
        n, seconds = 1536, []
        a, c = np.ones((n, n)), np.zeros((n, n))
        for _ in range(3):
            start = time.process_time()
            _fortran(self.blas.dgemm_, b"T", b"N", n, n, n, 1.0, a, n, a, n, 0.0, c, n)
            seconds.append(time.process_time() - start)
        ctypes.c_long.in_dll(self.blas, "dgemm_calls").value = 0
        return 2 * n**3 / min(seconds) / 1e9

    def dgemm_calls(self) -> int:
        return ctypes.c_long.in_dll(self.blas, "dgemm_calls").value

    def details(self) -> dict[str, Any]:
        self.tell("dgemm_calls")
        if not sum(self.replies()):
            raise RuntimeError("pdgemm did not call SciPy's BLAS, so its time would be unfair to it")
        return {"settings": self.settings, "one_core_gflops": self.gflops}

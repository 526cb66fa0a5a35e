"""ScaLAPACK on block-cyclic operands: pdgemm, or for a Gram product pdsyrk, which computes half of C."""

import ctypes
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from mpi4py import MPI

from benchmarks.cases import Shape
from benchmarks.operands import Operands, Tile
from benchmarks.players.compiled import Compiled, fortran, load


def best_settings(shape: Shape) -> dict[str, Any]:
    """`transposed` stores Aᵀ rather than A: data that start spread may start in the better form."""
    if shape.is_deep:
        return {"grid": (6, 1), "block": 512, "panel": 512, "transposed": False}
    blocks = 6 * max(1, round(shape.rows / (6 * 256)))  # near 256 wide, and equally many for each rank
    block = math.ceil(shape.rows / blocks)
    return {"grid": (1, 6) if shape.is_wide else (2, 3), "block": block, "panel": block, "transposed": True}


class Scalapack(Compiled):
    def __init__(self, comm: MPI.Intracomm, operands: Operands, **settings: Any) -> None:
        super().__init__(comm, operands)
        self.settings = best_settings(self.shape) | settings

    def place(self) -> None:
        if self.comm.rank == 0:
            return
        self.panel = load("scalapack_panel.so")
        ctypes.c_int.in_dll(self.panel, "panel").value = self.settings["panel"]
        self.library = load("libscalapack.so")
        context = ctypes.c_int(self.library.Csys2blacs_handle(self.workers.py2f()))
        self.library.Cblacs_gridinit(ctypes.byref(context), b"Row", *self.settings["grid"])
        self.context = context.value
        self.a = self._spread(self.operands.a.T if self.settings["transposed"] else self.operands.a)
        self.bs = [] if self.shape.gram else [self._spread(b) for b in self.operands.bs]
        self.cs = [self._spread(np.broadcast_to(0.0, (self.shape.rows, n))) for n in self.shape.widths]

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
        shape, form, c = self.shape, b"N" if self.settings["transposed"] else b"T", self.cs[product]
        if shape.gram:
            fortran(self.library.pdsyrk_, b"U", form, shape.rows, shape.depth, 1.0, *self.a, 0.0, *c)
        else:
            sizes = shape.rows, shape.widths[product], shape.depth
            fortran(self.library.pdgemm_, form, b"N", *sizes, 1.0, *self.a, *self.bs[product], 0.0, *c)

    def tiles(self, product: int) -> Iterable[Tile]:
        rows, columns = self._owned((self.shape.rows, self.shape.widths[product]))
        values = self.cs[product][0]
        if not self.shape.gram:
            return [(rows, columns, values)]
        below = np.subtract.outer(rows, columns)
        upper, mirrored = np.where(below <= 0, values, 0), np.where(below < 0, values, 0).T
        values.fill(np.nan)  # `probe` will spoil only the copies
        return [(rows, columns, upper), (columns, rows, mirrored)]

    def panel_questions(self) -> int:
        return ctypes.c_long.in_dll(self.panel, "questions").value

    def details(self) -> dict[str, Any]:
        self.tell("panel_questions")
        if not sum(self.replies()):
            raise RuntimeError("ScaLAPACK kept its own panel width, so its time would be unfair to it")
        return super().details() | {"settings": self.settings}

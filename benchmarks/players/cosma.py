"""COSMA, on operands that start in its own layout. Its pdgemm would first copy them into that layout."""

import ctypes
import itertools
from collections.abc import Iterator

import numpy as np

from benchmarks.operands import Tile
from benchmarks.players.compiled import Compiled, load

A, B, C = range(3)


class Cosma(Compiled):
    """It has no routine for a Gram product, and computes all of C."""

    def place(self) -> None:
        if self.comm.rank == 0:
            return
        shape, self.library = self.shape, load("cosma_native.so")
        self.library.values.restype = ctypes.POINTER(ctypes.c_double)
        self.library.plan(shape.rows, shape.columns, shape.depth, self.workers.py2f())
        for matrix, whole in ((A, self.operands.a.T), (B, self.operands.bs[0])):
            for rows, columns, values in self._blocks(matrix):
                values[:] = whole[rows, columns]

    def _blocks(self, matrix: int) -> Iterator[Tile]:
        bounds, start = (ctypes.c_int * 4)(), 0
        for index in itertools.count():
            if not self.library.block(matrix, index, bounds):
                return
            top, bottom, left, right = bounds
            stop = start + (bottom - top) * (right - left)
            values = np.ctypeslib.as_array(self.library.values(matrix), (stop,))[start:]
            yield slice(top, bottom), slice(left, right), values.reshape(right - left, -1).T
            start = stop

    def work(self, product: int) -> None:
        self.library.multiply()

    def tiles(self, product: int) -> Iterator[Tile]:
        return self._blocks(C)

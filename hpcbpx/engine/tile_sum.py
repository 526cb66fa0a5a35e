"""Add up the rounds of one tile of C, and make sure that a sum of integers has not overflowed."""

import math
from typing import cast

import numpy as np

from hpcbpx.engine.reading import Part
from hpcbpx.errors import InputError
from hpcbpx.io.sparse_slabs import column_groups, row_slabs
from hpcbpx.matrix import Matrix, SparseMatrix, Unfinished, density_of
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.limbs import magnitude
from hpcbpx.numerics.overflow import FitCheck
from hpcbpx.plan.tiling import Tile, spans

_SAFE = 2.0**62


class TileSum:
    """A tile over the first `depth` rows of the operands. It goes on from `saved`, if that is this tile."""

    def __init__(self, arithmetic: Arithmetic, tile: Tile, saved: Unfinished | None) -> None:
        self._arithmetic = arithmetic
        self._tile = tile
        self._can_overflow = arithmetic.exact and not arithmetic.modulus
        self._values: np.ndarray | None = None
        self.bound = 0.0
        """No integer of the true sum is larger."""
        self.depth = 0
        if saved and (saved.rows, saved.columns) == (tile.rows, tile.columns):
            self._values = np.array(saved.values, arithmetic.symbol_type, order="C")
            self.bound, self.depth = math.inf, saved.depth

    def add(self, product: np.ndarray, a: Part, b: Part) -> None:
        if self._values is None:
            self._values = product
        else:
            self._arithmetic.add(self._values, product)
        if self._can_overflow:
            self.bound += (a.depth.stop - self.depth) * a.magnitude * b.magnitude
        self.depth = a.depth.stop

    def unfinished(self) -> Unfinished:
        assert self._values is not None
        return Unfinished(self._tile.rows, self._tile.columns, self.depth, self._values)

    def result(self, a: Matrix, b: Matrix, step: int) -> np.ndarray:
        """Where the integers may have wrapped, it reads the operands again, `step` rows at a time."""
        tile, shape = self._tile, self._tile.shape(0)
        if self._values is None:
            return np.zeros((shape.rows, shape.columns), self._arithmetic.result_type)
        if self._can_overflow and not self.bound < _SAFE and not self._sparse_bound(a, b) < _SAFE:
            check = FitCheck(shape.columns)
            for depth in spans(self.depth, step):
                check.add(a.read(depth, tile.rows), b.read(depth, tile.columns))
            if not check.fits(self._values):
                raise InputError(
                    "the result overflows: an entry of C does not fit in int64; "
                    "convert an operand to floating point, or give a modulus"
                )
        return self._values.astype(self._arithmetic.result_type, copy=False)

    def _sparse_bound(self, a: Matrix, b: Matrix) -> float:
        """A checkpoint does not keep the bound. Sparse operands give it sooner than they are made dense."""
        if density_of(a) is None or density_of(b) is None:
            return math.inf
        return float(self.depth * _largest(a, self._tile.rows) * _largest(b, self._tile.columns))


def _largest(matrix: Matrix, columns: slice) -> int:
    sparse = cast(SparseMatrix, matrix)
    return max(
        magnitude(slab.data) for group in column_groups(sparse, columns) for slab in row_slabs(sparse, group)
    )

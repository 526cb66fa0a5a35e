"""Where the cells of a round lie while they are decoded, and how they become its product."""

import numpy as np

from hpcbpx.engine.arrays import copy_block, mirror_rows
from hpcbpx.host import scratch
from hpcbpx.host.pages import fault_in
from hpcbpx.plan.tiling import Symmetry
from hpcbpx.plan.work import Cell, Plan


class SideBySide:
    """Cells are disjoint parts of the product, and each is decoded in its final place."""

    def __init__(self, plan: Plan, symmetry: Symmetry, threads: int) -> None:
        shape = plan.problem.shape
        self.product = np.empty((shape.rows, shape.columns), plan.problem.arithmetic.symbol_type)
        # The first mirror images would touch most pages, on one thread, while a lone node's cores wait.
        if len(plan.bands) > 1 and len(plan.problem.node_sizes) == 1:
            fault_in(self.product, threads)
        self._symmetry = symmetry
        self._bands = plan.bands or (range(shape.rows),)
        self._unverified = np.full(shape.rows, shape.columns)
        self._finished = 0

    def target(self, cell: Cell) -> np.ndarray:
        return self.product

    def accept(self, cell: Cell) -> None:
        columns = slice(cell.span.start, cell.span.stop)
        for part in cell.stripe.row_ranges:
            rows = slice(part.start, part.stop)
            self._unverified[rows] -= len(cell.span)
            if len(self._bands) > 1 and rows.start < columns.start:
                copy_block(self.product[columns, rows], self.product[rows, columns].T)
                self._unverified[columns] -= len(part)

    def finished_rows(self) -> np.ndarray:
        """The first rows of the product, as far as they are final."""
        unfinished = self._unverified > 0
        count = int(unfinished.argmax()) if unfinished.any() else len(self.product)
        # Both halves of a band's diagonal block were computed, and rounding may have left them unequal.
        for band in self._bands if self._symmetry is not Symmetry.NONE else ():
            rows = range(max(self._finished - band.start, 0), min(count - band.start, len(band)))
            mirror_rows(self.product[band.start : band.stop, band.start : band.stop], rows, self._symmetry)
        self._finished = count
        return self.product[:count]


class Summed:
    """Each cell is a whole product over a part of the depth, and is added once it is verified."""

    def __init__(self, plan: Plan, symmetry: Symmetry, threads: int) -> None:
        shape, self._arithmetic = plan.problem.shape, plan.problem.arithmetic
        self.product = np.zeros((shape.rows, shape.columns), self._arithmetic.symbol_type)
        self._symmetry = symmetry
        self._parts: dict[int, np.ndarray] = {}
        self._unverified = len(plan.cells)

    def target(self, cell: Cell) -> np.ndarray:
        if cell.number not in self._parts:
            self._parts[cell.number] = scratch.empty(self.product.shape, self.product.dtype)
        return self._parts[cell.number]

    def accept(self, cell: Cell) -> None:
        self._arithmetic.add(self.product, self._parts.pop(cell.number))
        self._unverified -= 1
        if not self._unverified and self._symmetry is not Symmetry.NONE:
            mirror_rows(self.product, range(len(self.product)), self._symmetry)

    def finished_rows(self) -> np.ndarray:
        return self.product[:0] if self._unverified else self.product


def collector_for(plan: Plan, symmetry: Symmetry, threads: int) -> SideBySide | Summed:
    return (Summed if plan.summed else SideBySide)(plan, symmetry, threads)

"""Read a part of an operand, in the form in which it is multiplied: on the master, or on a node."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcbpx.engine.arrays import ArrayMatrix, copy_block
from hpcbpx.host.pages import fault_in
from hpcbpx.matrix import Matrix
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.blocks import has_contiguous_rows
from hpcbpx.numerics.conditioning import Conditioned, condition
from hpcbpx.numerics.limbs import magnitude
from hpcbpx.numerics.pairwise import repetitive_columns
from hpcbpx.numerics.sparse import SparseBlock
from hpcbpx.numerics.verification import Probes
from hpcbpx.plan.pieces import Block
from hpcbpx.plan.tiling import spans
from hpcbpx.protocol.messages import Place
from hpcbpx.statistics.base import Transformed

_SLAB_ENTRIES = 1 << 18


@dataclass(eq=False)
class Part:
    """The rows and columns of an operand that one round multiplies."""

    matrix: Matrix
    depth: slice
    columns: slice
    arithmetic: Arithmetic
    operand: Conditioned
    key: int
    """Names these values, so that nodes can keep pieces of them from round to round."""
    place: Place | None
    """Where the only node can read it without a copy."""
    unchanged: bool
    """Conditioning left it as it is in `matrix`."""

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.operand.values, SparseBlock)

    def matrix_for_worker(self, depth: slice) -> Matrix:
        """The matrix, as small as it pickles for a worker that reads these rows of the part."""
        matrix = self.matrix
        return matrix.for_worker(depth, self.columns) if isinstance(matrix, Transformed) else matrix

    @cached_property
    def probes(self) -> Probes:
        return Probes(self.arithmetic, self.operand)

    @cached_property
    def repetitive_columns(self) -> int:
        return 0 if self.arithmetic.exact or self.is_sparse else repetitive_columns(self.operand.values)

    @cached_property
    def magnitude(self) -> float:
        """Bounds its integers. Converted to int64, large unsigned ones can look small."""
        numbers = self.operand.values.values if self.is_sparse else self.operand.values
        return math.inf if self.matrix.dtype == np.uint64 else float(magnitude(numbers))


def packed_shape(depth: slice, columns: slice, arithmetic: Arithmetic) -> tuple[int, int]:
    return -(-(depth.stop - depth.start) // arithmetic.packing), columns.stop - columns.start


def read_part(
    matrix: Matrix,
    depth: slice,
    columns: slice,
    arithmetic: Arithmetic,
    key: int,
    room: tuple[np.ndarray, Place] | None,
    threads: int,
) -> Part:
    """`room` is shared memory to read into. A user's array that has the right form is used as it is."""
    values, place = room or (None, None)
    borrowed = False
    if values is None and isinstance(matrix, ArrayMatrix) and not arithmetic.modulus:
        view = matrix.read(depth, columns)
        if borrowed := view.dtype == arithmetic.operand_type and has_contiguous_rows(view):
            values = view
    if not borrowed:
        if values is None:
            values = np.empty(packed_shape(depth, columns, arithmetic), arithmetic.operand_type)
        fault_in(values, threads)
        if isinstance(matrix, ArrayMatrix) and not arithmetic.exact:
            copy_block(values, matrix.read(depth, columns), threads)
        else:
            read_operand(matrix, depth, columns, arithmetic, values)
    assert values is not None
    operand = condition(values, writable=not borrowed, threads=threads)
    unchanged = operand.shifts is None and not len(operand.marked)
    return Part(matrix, depth, columns, arithmetic, operand, key, place, unchanged)


def read_operand(
    matrix: Matrix, depth: slice, columns: slice, arithmetic: Arithmetic, out: np.ndarray
) -> None:
    if not arithmetic.exact:
        matrix.read(depth, columns, out)
        return
    packing = arithmetic.packing
    rows = max(1, min(_SLAB_ENTRIES // max(out.shape[1], 1) // packing, len(out) // 4))
    for slab in spans(depth.stop, rows * packing, depth.start):
        top = (slab.start - depth.start) // packing
        out[top : top + rows] = arithmetic.convert(matrix.read(slab, columns))


@dataclass(frozen=True)
class FileBlock:
    """Lets a worker read a block from the operand's file, instead of from the master."""

    matrix: Matrix
    depth: slice
    columns: list[slice]
    arithmetic: Arithmetic
    scales: np.ndarray | None

    @classmethod
    def of(cls, part: Part, scales: np.ndarray | None, block: Block) -> "FileBlock":
        top, left, packing = part.depth.start, part.columns.start, part.arithmetic.packing
        depth = slice(
            top + block.depth.start * packing, min(top + block.depth.stop * packing, part.depth.stop)
        )
        if scales is not None:
            scales = np.concatenate([scales[each.start : each.stop] for each in block.columns])
        columns = [slice(left + each.start, left + each.stop) for each in block.columns]
        return cls(part.matrix_for_worker(depth), depth, columns, part.arithmetic, scales)

    def __call__(self, target: np.ndarray) -> None:
        # Another rank may be using the target already, so it must only ever get its final values.
        left, packing = 0, self.arithmetic.packing
        for columns in self.columns:
            width = columns.stop - columns.start
            rows = max(1, 4 * _SLAB_ENTRIES // max(width, 1))
            for slab in spans(self.depth.stop, rows * packing, self.depth.start):
                values = np.empty(packed_shape(slab, columns, self.arithmetic), target.dtype)
                read_operand(self.matrix, slab, columns, self.arithmetic, values)
                if self.scales is not None:
                    values *= self.scales[left : left + width]
                top = (slab.start - self.depth.start) // packing
                target[top : top + rows, left : left + width] = values
            left += width

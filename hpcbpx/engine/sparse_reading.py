"""Read a part of an operand that stays sparse: on the master, or on a node."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from hpcbpx.engine.reading import Part
from hpcbpx.io.sparse_slabs import read_at_any_size
from hpcbpx.matrix import Matrix, SparseMatrix
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.sparse import SparseBlock
from hpcbpx.numerics.sparse_conditioning import ConditionedSparse, condition_sparse
from hpcbpx.plan.pieces import Block
from hpcbpx.plan.sparsity import Counter


class Overfull(Exception):
    """These rows have more entries than a round has room for."""


def read_sparse_part(
    matrix: Matrix, depth: slice, columns: slice, arithmetic: Arithmetic, key: int, most: int
) -> Part:
    """Raises `Overfull` at over `most` entries, unless it is a single row."""
    sparse = cast(SparseMatrix, matrix)
    if depth.stop - depth.start == 1:
        rows = read_at_any_size(sparse, depth, columns, most)
    elif (rows := sparse.read_sparse(depth, columns, most)) is None:
        raise Overfull
    operand = condition_sparse(_converted(rows, arithmetic))
    unchanged = operand.shifts is None and not len(operand.marked)
    return Part(matrix, depth, columns, arithmetic, operand, key, None, unchanged)


def _converted(rows: Any, arithmetic: Arithmetic) -> SparseBlock:
    return SparseBlock.of(rows, arithmetic.convert(rows.data[None, :])[0])


def counter_for(a: Part, b: Part) -> Counter:
    return lambda operand, depth, columns: cast(ConditionedSparse, (a, b)[operand].operand).count(
        depth, columns
    )


@dataclass(frozen=True)
class SparseFileBlock:
    """Lets a worker read a sparse block from the operand's file, instead of from the master."""

    matrix: Matrix
    depth: slice
    columns: slice
    arithmetic: Arithmetic

    @classmethod
    def of(cls, part: Part, block: Block) -> "SparseFileBlock":
        depth, columns = (
            slice(outer.start + inner.start, outer.start + inner.stop)
            for outer, inner in ((part.depth, block.depth), (part.columns, block.columns[0]))
        )
        return cls(part.matrix_for_worker(depth), depth, columns, part.arithmetic)

    def __call__(self, target: np.ndarray) -> None:
        likely = target.size // self.arithmetic.operand_type.itemsize + 1
        rows = read_at_any_size(cast(SparseMatrix, self.matrix), self.depth, self.columns, likely)
        _converted(rows, self.arithmetic).pack(lambda _: target[0])

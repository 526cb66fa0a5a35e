"""Read a part of an operand that stays sparse: on the master, or on a node."""

import contextlib
from dataclasses import dataclass
from functools import cache
from typing import cast

import numpy as np

from hpcbpx.engine.reading import Part
from hpcbpx.matrix import Matrix, SparseMatrix
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.sparse import SparseBlock
from hpcbpx.numerics.sparse_conditioning import condition_sparse
from hpcbpx.plan.pieces import Block
from hpcbpx.plan.sparsity import Counter


class Overfull(Exception):
    """These rows have more entries than a round has room for."""


def read_sparse_part(
    matrix: Matrix, depth: slice, columns: slice, arithmetic: Arithmetic, key: int, most: int
) -> Part:
    """Raises `Overfull` at over `most` entries, unless it is a single row."""
    read = _read if depth.stop - depth.start > 1 else _read_anyway
    operand = condition_sparse(read(matrix, depth, columns, arithmetic, most))
    unchanged = operand.shifts is None and not len(operand.marked)
    return Part(matrix, depth, columns, arithmetic, operand, key, None, unchanged)


def _read(matrix: Matrix, depth: slice, columns: slice, arithmetic: Arithmetic, most: int) -> SparseBlock:
    rows = cast(SparseMatrix, matrix).read_sparse(depth, columns, most)
    if rows is None:
        raise Overfull
    return SparseBlock.of(rows, arithmetic.convert(rows.data[None, :])[0])


def _read_anyway(
    matrix: Matrix, depth: slice, columns: slice, arithmetic: Arithmetic, likely: int
) -> SparseBlock:
    """A file that lists places several times has more entries than its block."""
    while True:
        with contextlib.suppress(Overfull):
            return _read(matrix, depth, columns, arithmetic, likely)
        likely *= 2


def counter_for(a: Part, b: Part) -> Counter:
    @cache
    def totals(operand: int, depth: range) -> np.ndarray:
        block = (a, b)[operand].operand.values[depth.start : depth.stop]
        assert isinstance(block, SparseBlock)
        return np.cumsum(np.append(0, block.column_counts()))

    def count(operand: int, depth: range, columns: range) -> int:
        before = totals(operand, depth)
        return int(before[columns.stop] - before[columns.start])

    return count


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
        _read_anyway(self.matrix, self.depth, self.columns, self.arithmetic, likely).pack(lambda _: target[0])

"""Read a sparse operand without knowing where its entries lie: in slabs that take little memory, or whole."""

from collections.abc import Iterator
from typing import Any

from hpcbpx.io.source import cuts
from hpcbpx.matrix import SparseMatrix

SLAB_ENTRIES = 1 << 17
_ENTRIES_PER_COLUMN = 8  # a caller spends some time on each column of a slab


def column_groups(matrix: SparseMatrix, columns: slice) -> Iterator[slice]:
    """The columns to read together. Where a file holds one after the other, a few rows of all are slow."""
    height, width = getattr(matrix, "chunks", None) or (1, 1)
    if height <= width:
        yield columns
    else:
        step = max(1, int(SLAB_ENTRIES / ((matrix.density or 0) * matrix.shape[0] + 1)))
        yield from (group for group, _ in cuts(columns, step))


def row_slabs(matrix: SparseMatrix, columns: slice, rows: slice | None = None) -> Iterator[Any]:
    """These columns in those rows, by default all, as CSR arrays."""
    top, depth = (rows.start, rows.stop) if rows else (0, matrix.shape[0])
    width = columns.stop - columns.start
    entries = max(SLAB_ENTRIES, _ENTRIES_PER_COLUMN * width)
    height = usual = max(1, int(entries / ((matrix.density or 0) * width + 1)))
    while top < depth:
        slab = matrix.read_sparse(slice(top, min(top + height, depth)), columns, 2 * entries)
        if slab is not None:
            top += height
            height = min(2 * height, usual) if slab.nnz < entries // 2 else height
            yield slab
        elif height > 1:
            height //= 2
        else:  # The file lists the places of this row many times.
            entries *= 2


def read_at_any_size(matrix: SparseMatrix, rows: slice, columns: slice, likely: int) -> Any:
    """A block that has about `likely` entries. A file that lists places several times has more."""
    while (block := matrix.read_sparse(rows, columns, likely)) is None:
        likely = 2 * likely + 1
    return block


def whole_of(matrix: SparseMatrix) -> Any:
    depth, width = matrix.shape
    return read_at_any_size(
        matrix, slice(0, depth), slice(0, width), 2 * int((matrix.density or 0) * depth * width)
    )

"""Recognise an operand in memory again, so that its product can be resumed."""

import hashlib
from typing import Any

import numpy as np

from hpcbpx.io.source import cuts
from hpcbpx.matrix import Matrix, density_of

_SLAB_ENTRIES = 1 << 20


def digest_of(matrix: Matrix) -> str:
    """Changes when any cell does."""
    (depth, width), density = matrix.shape, density_of(matrix)
    digest = hashlib.sha256(ascii((depth, width, matrix.dtype.name)).encode())
    stored_in_row = width * (1 if density is None else density)
    for rows, _ in cuts(slice(0, depth if width else 0), int(_SLAB_ENTRIES / max(stored_in_row, 1)) + 1):
        for array in _arrays_of(matrix, rows, slice(0, width)):
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _arrays_of(matrix: Any, rows: slice, columns: slice) -> tuple[np.ndarray, ...]:
    if density_of(matrix) is None:
        return (matrix.read(rows, columns),)
    block = matrix.read_sparse(rows, columns, (rows.stop - rows.start) * columns.stop)
    return block.indptr, block.indices, block.data

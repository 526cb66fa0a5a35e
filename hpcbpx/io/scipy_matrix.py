"""A SciPy sparse array or matrix as an operand."""

import sys
from typing import Any

import numpy as np

from hpcbpx.errors import InputError
from hpcbpx.io.formats.sparse import CompressedRows, density, gather, summed_rows
from hpcbpx.io.source import InMemory, Source, Transposed, block_shape, naming


def is_sparse(value: Any) -> bool:
    """A program that has not imported SciPy's sparse arrays has none."""
    module = sys.modules.get("scipy.sparse")
    return bool(module and module.issparse(value))


class ScipyMatrix:
    """A `SparseMatrix` called `name`. CSR and CSC are read where they are, and other formats are copied."""

    def __init__(self, name: str, value: Any, transpose: bool = False) -> None:
        if value.ndim > 2:
            raise InputError(f"{name} has shape {value.shape}; pass an array of one or two dimensions")
        self._name = name
        with naming(name):
            source = _source_of(value.reshape(-1, 1) if value.ndim == 1 else value)
        self._source = Transposed(source) if transpose else source
        self.shape, self.dtype, self.density = self._source.shape, source.dtype, density(source)
        self.chunks = self._source.chunks

    def read(self, rows: slice, columns: slice, out: np.ndarray | None = None) -> np.ndarray:
        if out is None:
            out = np.empty(block_shape(rows, columns), self.dtype)
        if out.size:
            with naming(self._name):
                self._source.copy(rows, columns, out)
        return out

    def read_sparse(self, rows: slice, columns: slice, most: int) -> Any:
        with naming(self._name):
            return gather(self._source, rows, columns, most)


def _source_of(value: Any) -> Source:
    if value.format == "csc":
        return Transposed(_source_of(value.T))
    rows = summed_rows(value) if value.format == "coo" else value.tocsr()
    return CompressedRows(rows.shape, InMemory(rows.indptr), InMemory(rows.indices), InMemory(rows.data))

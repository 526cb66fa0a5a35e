"""MATLAB files up to v7, parsed by SciPy. A variable is loaded whole."""

import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from hpcbpx.io.formats import matlab
from hpcbpx.io.formats.sparse import SparseInMemory
from hpcbpx.io.source import Container, Damaged, InMemory, Reading, Source, matrix_shape


class Matlab5File(Container):
    kind = "MATLAB"

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            listed = scipy.io.whosmat(file)
        self._variables = {name: (shape, kind) for name, shape, kind in listed if not name.startswith("__")}

    def names(self) -> Iterable[str]:
        return self._variables

    def open(self, name: str, reading: Reading) -> Source:
        shape, kind = self._variables[name]
        dtype = matlab.class_type("double" if kind == "sparse" else kind)
        if 0 in shape and kind != "sparse":
            raise matlab.empty_array()
        matrix_shape(shape)
        with self._path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            # Not with mat_dtype=True, which drops imaginary parts.
            values = scipy.io.loadmat(file, variable_names=[name])[name]
        if isinstance(values, str):  # How SciPy reports a variable that it could not read.
            raise Damaged(values)
        if values.dtype.kind == "c":
            dtype = np.dtype(np.complex64 if kind == "single" else np.complex128)
        if scipy.sparse.issparse(values):
            if values.format == "csc":
                values.check_format(full_check=True)
            reading.note(matlab.SPARSE_NOTE)
            return SparseInMemory(values, dtype)
        # MATLAB stores whole numbers in the smallest type that holds them, whatever their class.
        return InMemory(values, dtype)

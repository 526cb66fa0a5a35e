"""NetCDF's classic files, whose variables lie uncompressed after one header."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from hpcbpx.io.formats.netcdf import ATTRIBUTES, unpacked
from hpcbpx.io.formats.raw import RawArray
from hpcbpx.io.source import Container, Reading, Source


class ClassicFile(Container):
    kind = "NetCDF-3"

    def __init__(self, path: Path) -> None:
        self._variables = _locate_variables(path)
        self._file = path.open("rb")

    def names(self) -> Iterable[str]:
        return self._variables

    def open(self, name: str, reading: Reading) -> Source:
        place, attributes = self._variables[name]
        return unpacked(RawArray(self._file.fileno(), *place), attributes, True, reading)

    def close(self) -> None:
        self._file.close()


def _locate_variables(path: Path) -> dict[str, tuple[tuple[Any, ...], dict[str, Any]]]:
    """Let SciPy parse the header and map the file, and note where its views of the variables lie."""
    variables = {}
    with (
        path.open("rb") as file,
        warnings.catch_warnings(action="ignore"),
        netcdf_file(file, mmap=True) as parsed,
    ):
        for name, variable in parsed.variables.items():
            data = whole = variable.data
            while isinstance(whole.base, np.ndarray):
                whole = whole.base
            # Variables along the unlimited dimension are interleaved row by row.
            pitch = data.strides[0] if data.ndim else None
            place = (data.ctypes.data - whole.ctypes.data, data.shape, data.dtype, pitch)
            attributes = {key: getattr(variable, key) for key in ATTRIBUTES if hasattr(variable, key)}
            variables[name.encode("latin-1").decode(errors="replace")] = place, attributes
    return variables

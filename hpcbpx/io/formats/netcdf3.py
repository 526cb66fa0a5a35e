"""NetCDF's classic files (CDF-1, CDF-2 and CDF-5), whose variables lie uncompressed after one header.

The header is parsed here. SciPy's reader lets an attribute named "mode" or "data" overwrite its own state,
rejects a lone record variable whose rows are not padded, and knows no CDF-5.
"""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hpcbpx.io.formats import netcdf
from hpcbpx.io.formats.raw import RawArray
from hpcbpx.io.labels import MEANING, Labels, from_vector
from hpcbpx.io.source import Container, Damaged, Reading, Source, matrix_axes, number_type

_TYPES = dict(enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], 1))
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12


@dataclass(frozen=True)
class _Variable:
    dimensions: tuple[str, ...]
    lengths: tuple[int, ...]
    attributes: dict[str, Any]
    dtype: np.dtype
    offset: int

    @property
    def has_records(self) -> bool:
        """Whether its first dimension is the unlimited one, for which the header gives the length 0."""
        return self.lengths[:1] == (0,)


class ClassicFile(Container):
    """An open NetCDF-3 file."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            header = _Header(file)
        self.kind = "NetCDF CDF-5" if header.version == 5 else "NetCDF-3"
        self._variables = header.variables
        # A record has one row of each variable along the unlimited dimension, padded if there are several.
        recorded = [variable for variable in self._variables.values() if variable.has_records]
        sizes = [math.prod(variable.lengths[1:]) * variable.dtype.itemsize for variable in recorded]
        self._record_bytes = sum(size + -size % 4 * (len(sizes) > 1) for size in sizes)
        self._records = header.records
        if header.is_streamed and recorded:
            self._records = -((recorded[0].offset - header.file_bytes) // self._record_bytes)
        self._file = path.open("rb")

    def names(self) -> Iterable[str]:
        return self._variables

    def open(self, name: str, reading: Reading) -> Source:
        variable = self._variables[name]
        number_type(variable.dtype)
        lengths = self._lengths(variable)
        axes = matrix_axes(lengths, reading)
        pitch = self._record_bytes if variable.has_records and axes[0] == 0 else None
        shape = tuple(lengths[axis] for axis in axes)
        stored = RawArray(self._file.fileno(), variable.offset, shape, variable.dtype, pitch)
        attributes = {key: value for key, value in variable.attributes.items() if netcdf.is_convention(key)}
        return netcdf.unpacked(stored, attributes | {netcdf.IS_NETCDF: True}, name, reading)

    def labels(self, name: str, axis: int, reading: Reading) -> Labels | None:
        """A coordinate variable has the name of its dimension. Text takes a second dimension."""
        axes = matrix_axes(self._lengths(self._variables[name]), Reading())
        dimension = self._variables[name].dimensions[axes[axis]] if axis < len(axes) else ""
        found = self._variables.get(dimension)
        if not found or dimension == name or found.dimensions[:1] != (dimension,):
            return None
        if found.dtype.kind != "S":
            vector = self.open(dimension, Reading())
            return netcdf.coordinates(dimension, vector, found.attributes) if vector.is_vector else None
        pitch = self._record_bytes if found.has_records else None
        letters = RawArray(self._file.fileno(), found.offset, self._lengths(found), np.dtype(np.uint8), pitch)
        length, width = letters.shape
        return from_vector(dimension, length, lambda span: letters.block(span, slice(0, width)).view("S1"))

    def close(self) -> None:
        self._file.close()

    def _lengths(self, variable: _Variable) -> tuple[int, ...]:
        return (self._records, *variable.lengths[1:]) if variable.has_records else variable.lengths


class _Header:
    """Reads the header, by the grammar in the user guide's "File Format Specifications"."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.file_bytes = file, os.fstat(file.fileno()).st_size
        self.version = self._bytes(4)[3]
        self._count_bytes = 8 if self.version == 5 else 4
        self.records = self._count()
        self.is_streamed = (
            self.records == 256**self._count_bytes - 1
        )  # The writer could not go back to count.
        self._dimensions = [(self._name(), self._count()) for _ in self._list(_DIMENSIONS)]
        self._attributes()
        self.variables = {self._name(): self._variable() for _ in self._list(_VARIABLES)}

    def _variable(self) -> _Variable:
        dimensions = np.frombuffer(self._bytes(self._count() * self._count_bytes), f">u{self._count_bytes}")
        if (dimensions >= len(self._dimensions)).any():
            raise Damaged("a variable has a dimension that the header lacks")
        attributes, dtype = self._attributes(), self._type()
        self._count()  # Its size in bytes, which the shape gives too, and without overflowing.
        offset = int.from_bytes(self._bytes(4 if self.version == 1 else 8))
        own = [self._dimensions[index] for index in dimensions]
        names, lengths = tuple(name for name, _ in own), tuple(length for _, length in own)
        return _Variable(names, lengths, attributes, dtype, offset)

    def _attributes(self) -> dict[str, Any]:
        attributes = {}
        for _ in self._list(_ATTRIBUTES):
            name, dtype = self._name(), self._type()
            content = self._bytes(self._count() * dtype.itemsize)
            if netcdf.is_convention(name) or name in MEANING:
                attributes[name] = (
                    content.rstrip(b"\0") if dtype.kind == "S" else np.frombuffer(content, dtype)
                )
        return attributes

    def _list(self, tag: int) -> range:
        found, count = int.from_bytes(self._bytes(4)), self._count()
        if found != tag and (found or count):
            raise Damaged("its header is not that of a NetCDF file")
        return range(count)

    def _type(self) -> np.dtype:
        code = int.from_bytes(self._bytes(4))
        if code not in _TYPES:
            raise Damaged(f"its header names the unknown type {code}")
        return np.dtype(_TYPES[code])

    def _name(self) -> str:
        return self._bytes(self._count()).rstrip(b"\0").decode(errors="replace")

    def _count(self) -> int:
        return int.from_bytes(self._bytes(self._count_bytes))

    def _bytes(self, size: int) -> bytes:
        """Every item is padded to a multiple of four bytes."""
        if self._file.tell() + size > self.file_bytes:
            raise Damaged("its header is incomplete")
        return self._file.read(size + -size % 4)[:size]

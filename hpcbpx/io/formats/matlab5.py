"""MATLAB files up to v7. SciPy loads a variable, whole.

From version 5 on, the variables are listed and their tags checked here: SciPy cannot list a file that
holds an object (such as a string or a table), and a damaged tag makes it crash the process.
"""

import io
import os
import struct
import warnings
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from hpcbpx.io.formats import matlab
from hpcbpx.io.formats.sparse import SparseInMemory
from hpcbpx.io.source import Container, Damaged, InMemory, Reading, Source, squeezed

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TAGS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_LOGICAL, _COMPLEX = 0x200, 0x800
_CLASSES = dict(enumerate(["cell", "struct", "object", "char", "sparse", "double", "single"], 1))
_CLASSES |= dict(enumerate([f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")], 8))
_CLASSES |= {16: "function_handle", 17: "opaque"}


@dataclass(frozen=True)
class _Variable:
    shape: tuple[int, ...]
    kind: str
    offset: int = 0
    parts: int = 0  # How many tagged parts its flags promise.


class Matlab5File(Container):
    """A MATLAB file of version 4 to 7."""

    kind = "MATLAB"

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            self._header = file.read(_HEADER_BYTES)
            self._order = "<" if self._header.endswith(b"IM") else ">"
            if 0 in self._header[:4]:  # Version 4.
                self._variables = {name: _Variable(*facts) for name, *facts in scipy.io.whosmat(file)}
            else:
                self._variables = {name: variable for name, variable in self._list(file) if name}

    def names(self) -> Iterable[str]:
        return self._variables

    def open(self, name: str, reading: Reading) -> Source:
        variable = self._variables[name]
        dtype = matlab.class_type("double" if variable.kind == "sparse" else variable.kind)
        if 0 in variable.shape and variable.kind != "sparse":
            raise matlab.empty_array()
        shape = squeezed(variable.shape, reading)
        with self._path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            # Not with mat_dtype=True, which drops imaginary parts.
            stream = self._extract(file, variable) if variable.offset else file
            values = scipy.io.loadmat(stream, variable_names=[name])[name]
        if isinstance(values, str):  # How SciPy reports a variable that it could not read.
            raise Damaged(values)
        if values.dtype.kind == "c":
            dtype = np.dtype(np.complex64 if variable.kind == "single" else np.complex128)
        if scipy.sparse.issparse(values):
            if values.format == "csc":
                values.check_format(full_check=True)
                if (np.diff(values.indptr) < 0).any():  # Which that check skips if there are no entries.
                    raise Damaged("its sparse index is out of order")
            reading.note(matlab.SPARSE_NOTE)
            return SparseInMemory(values, dtype)
        # MATLAB stores whole numbers in the smallest type that holds them, whatever their class.
        return InMemory(values.reshape(shape) if values.ndim > 2 else values, dtype)

    def _list(self, file: BinaryIO) -> Iterator[tuple[str, _Variable]]:
        offset = _HEADER_BYTES
        while offset < os.fstat(file.fileno()).st_size:
            start, size = self._element(file, offset, 4096)
            parts = (content for _, content in self._parts(start))
            (flags,) = struct.unpack_from(f"{self._order}I", next(parts))
            kind = _CLASSES.get(flags & 0xFF, "unknown")
            if kind == "opaque":
                name, _, kind = (bytes(next(parts)).decode("latin-1") for _ in range(3))
                yield name, _Variable((), kind)
            else:
                shape = tuple(np.frombuffer(next(parts), f"{self._order}i4").tolist())
                count = 4 + 2 * (kind == "sparse") + bool(flags & _COMPLEX)
                is_logical = flags & _LOGICAL and kind in ("sparse", "uint8")
                variable = _Variable(shape, "logical" if is_logical else kind, offset, count)
                yield bytes(next(parts)).decode("latin-1"), variable
            offset += size

    def _element(self, file: BinaryIO, offset: int, limit: int | None = None) -> tuple[bytes, int]:
        """Return a variable unpacked, or only about `limit` bytes of it, and its size in the file."""
        file.seek(offset)
        tag, size = struct.unpack(f"{self._order}II", file.read(8).ljust(8))
        if tag not in (_MATRIX, _COMPRESSED) or offset + 8 + size > os.fstat(file.fileno()).st_size:
            raise Damaged(f"the variable at byte {offset} is incomplete")
        if tag == _MATRIX:
            file.seek(offset)
            return file.read(8 + min(size, limit or size)), 8 + size
        return zlib.decompressobj().decompress(file.read(min(size, limit or size)), limit or 0), 8 + size

    def _parts(self, element: bytes) -> Iterator[tuple[int, memoryview]]:
        position, view = 8, memoryview(element)
        while position + 8 <= len(view):
            tag, size = struct.unpack_from(f"{self._order}II", view, position)
            if tag >> 16:  # Up to four bytes share their eight with the tag.
                yield tag & 0xFFFF, view[position + 4 : position + 4 + (tag >> 16)]
                position += 8
            else:
                yield tag, view[position + 8 : position + 8 + size]
                position += 8 + size + -size % 8

    def _extract(self, file: BinaryIO, variable: _Variable) -> io.BytesIO:
        """Return a file that holds only this variable."""
        element, _ = self._element(file, variable.offset)
        parts = list(self._parts(element))[: variable.parts]
        is_sound = len(parts) == variable.parts and len(parts[0][1]) == 8 and min(variable.shape) >= 0
        if not is_sound or any(tag not in _NUMBER_TAGS for tag, _ in parts[3:]):
            raise Damaged("its parts are not those of a numeric array")
        return io.BytesIO(self._header + element)

"""NumPy's .npy files."""

from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from hpcbpx.io.formats.raw import RawArray
from hpcbpx.io.source import Container, Damaged, Reading, Source, Transposed, number_type, squeezed


class Header(NamedTuple):
    """What precedes an array's values. It takes `size` bytes."""

    shape: tuple[int, ...]
    by_columns: bool
    stored: np.dtype
    size: int


class NpyFile(Container):
    """An open .npy file."""

    kind = "NumPy .npy"
    is_light = True

    def __init__(self, path: Path) -> None:
        self._file = path.open("rb")

    def open(self, name: str, reading: Reading) -> Source:
        self._file.seek(0)
        header = read_header(self._file)
        return open_values(header, self._file.fileno(), header.size, reading)

    def close(self) -> None:
        self._file.close()


def read_header(file: IO[bytes]) -> Header:
    major, _ = npy.read_magic(file)
    # Version 3 differs from 2 only in the encoding of field names.
    read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    header = Header(*read(file), file.tell())
    if any(length < 0 for length in header.shape):
        raise Damaged(f"its shape is {header.shape}")
    return header


def open_values(header: Header, descriptor: int, offset: int, reading: Reading) -> Source:
    number_type(header.stored)
    shape = squeezed(header.shape, reading)
    if header.by_columns and len(shape) == 2:
        return Transposed(RawArray(descriptor, offset, shape[::-1], header.stored))
    return RawArray(descriptor, offset, shape, header.stored)

"""NumPy's .npy files."""

from pathlib import Path

from numpy.lib import format as npy

from hpcbpx.io.formats.raw import RawArray
from hpcbpx.io.source import Container, Damaged, Reading, Source, Transposed, number_type, squeezed


class NpyFile(Container):
    """An open .npy file."""

    kind = "NumPy .npy"

    def __init__(self, path: Path) -> None:
        self._file = path.open("rb")

    def open(self, name: str, reading: Reading) -> Source:
        self._file.seek(0)
        major, _ = npy.read_magic(self._file)
        # Version 3 differs from 2 only in the encoding of field names.
        read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, by_columns, stored = read_header(self._file)
        if any(length < 0 for length in shape):
            raise Damaged(f"its shape is {shape}")
        number_type(stored)
        shape = squeezed(shape, reading)
        descriptor, offset = self._file.fileno(), self._file.tell()
        if by_columns and len(shape) == 2:
            return Transposed(RawArray(descriptor, offset, shape[::-1], stored))
        return RawArray(descriptor, offset, shape, stored)

    def close(self) -> None:
        self._file.close()

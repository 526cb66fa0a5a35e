"""One reader per format. A file is recognised by its content, and only its reader is imported."""

import os
import stat
import struct
from pathlib import Path
from typing import BinaryIO

from hpcbpx.io.formats.market_text import has_banner
from hpcbpx.io.source import Container, Damaged, Unreadable

_FOREIGN = {
    b"\x0e\x03\x13\x01": "an HDF4 file, which is not supported; convert it with h4toh5",
    b"PK\x03\x04": "a zip archive (such as .npz); unpack it and name a file inside",
    b"version https://git-lfs": "a Git LFS pointer, not the data; run 'git lfs pull'",
    b"\x1f\x8b": "compressed with gzip, and holds no Matrix Market text; unpack it first",
    b"BZh": "compressed with bzip2, and holds no Matrix Market text; unpack it first",
    b"\xfd7zXZ": "compressed with xz, and holds no Matrix Market text; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it first",
}


def open_container(path: Path) -> Container:
    # Checked before opening, which would wait for ever on a pipe.
    if not stat.S_ISREG(path.stat().st_mode):
        raise Unreadable("is not a regular file, so it cannot be read in blocks; save the data to a file")
    with path.open("rb") as file:
        head = file.read(128)
        if head.startswith(b"\x93NUMPY"):
            from hpcbpx.io.formats.npy import NpyFile

            return NpyFile(path)
        if head.startswith(b"\x6c\x1b"):
            from hpcbpx.io.formats.plink import BedFile

            return BedFile(path)
        if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
            from hpcbpx.io.formats.netcdf3 import ClassicFile

            return ClassicFile(path)
        if not head.startswith(b"PK") and _has_hdf5_signature(file):
            from hpcbpx.io.formats.hdf5 import Hdf5File

            return Hdf5File(path)
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI") or _is_matlab4(head):
        from hpcbpx.io.formats.matlab5 import Matlab5File

        return Matlab5File(path)
    if has_banner(path):
        from hpcbpx.io.formats.market import MarketFile

        return MarketFile(path)
    raise _unknown(head)


def _has_hdf5_signature(file: BinaryIO) -> bool:
    """It stands at the start, or after a user block of 512 bytes times a power of two."""
    size, offset = os.fstat(file.fileno()).st_size, 0
    while offset < size:
        if os.pread(file.fileno(), 8, offset) == b"\x89HDF\r\n\x1a\n":
            return True
        offset = max(512, 2 * offset)
    return False


def _is_matlab4(head: bytes) -> bool:
    """Version 4 has no signature: it starts with five integers and the name of a variable."""
    for order, machine in (("<", 0), (">", 1000)):
        code, _, _, is_complex, length = struct.unpack_from(f"{order}5I", head.ljust(20))
        name = head[20 : 20 + length]
        if 0 <= code - machine <= 52 and is_complex <= 1 and name[:1].isalpha() and name.endswith(b"\0"):
            return True
    return False


def _unknown(head: bytes) -> Unreadable:
    if not head:
        return Unreadable("is empty (0 bytes); copy or write the file again")
    if head.startswith((b"\x89HDF", b"MATLAB ", b"HDF5-based Julia", b"Julia data file")):
        return Damaged("its header is incomplete")
    for signature, what in _FOREIGN.items():
        if head.startswith(signature):
            return Unreadable(f"is {what}")
    return Unreadable(
        "is in no format that hpcbpx reads, or its start is damaged; "
        "save it as HDF5, NetCDF, MATLAB, .npy or Matrix Market (first line '%%MatrixMarket matrix …')"
    )

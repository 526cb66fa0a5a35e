"""One reader per format. A file is recognised by its content, and only its reader is imported."""

import os
import stat
import struct
from pathlib import Path
from typing import BinaryIO

from hpcbpx.io.formats.market_text import has_banner
from hpcbpx.io.formats.streams import ZIP, members, open_text, open_unpacked, open_zip
from hpcbpx.io.formats.zarr_keys import is_zarr_folder, is_zarr_metadata
from hpcbpx.io.source import Container, Damaged, Unreadable

_FOREIGN = {
    b"\x0e\x03\x13\x01": "an HDF4 file, which is not supported; convert it with h4toh5",
    b"version https://git-lfs": "a Git LFS pointer, not the data; run 'git lfs pull'",
    b"PAR1\x15": "a Parquet file, which is not supported; save it as HDF5, Zarr or CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"##fileformat=VCF": "a VCF file; convert it with 'plink2 --vcf FILE --make-bed'",
}


def open_container(path: Path) -> Container:
    if is_zarr_folder(path):
        from hpcbpx.io.formats.zarr_store import ZarrStore

        return ZarrStore(path)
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
        if head.startswith(ZIP):
            return _open_archive(path)
        if _has_hdf5_signature(file):
            from hpcbpx.io.formats.hdf5 import Hdf5File

            return Hdf5File(path)
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI") or _is_matlab4(head):
        from hpcbpx.io.formats.matlab5 import Matlab5File

        return Matlab5File(path)
    return _open_as_text(path, head)


def _open_archive(path: Path) -> Container:
    with open_zip(path) as archive:
        names = list(members(archive))
    if any(map(is_zarr_metadata, names)):
        from hpcbpx.io.formats.zarr_store import ZarrStore

        return ZarrStore(path)
    if all(name.endswith(".npy") for name in names):
        from hpcbpx.io.formats.npz import NpzFile

        return NpzFile(path)
    if len(names) == 1:
        return _open_as_text(path, ZIP[0])
    if "xl/workbook.xml" in names or "content.xml" in names:
        raise Unreadable("is a spreadsheet; save the sheet as CSV")
    raise Unreadable(f"is a zip archive of {len(names)} files; unpack it and name a file inside")


def _open_as_text(path: Path, head: bytes) -> Container:
    if has_banner(path):
        from hpcbpx.io.formats.market import MarketFile

        return MarketFile(path)
    with open_unpacked(path) as stream:
        content = stream.read(128)
    if not content:
        raise Unreadable("is empty (0 bytes); copy or write the file again")
    if head.startswith(
        (b"\x89HDF", b"MATLAB 7.3 MAT", b"MATLAB 5.0 MAT", b"HDF5-based Julia", b"Julia data file")
    ):
        raise Damaged("its header is incomplete")
    for signature, what in _FOREIGN.items():
        if content.startswith(signature):
            raise Unreadable(f"is {what}")
    with open_text(path) as text:
        start = text.read(4096)
    is_binary = (
        content.startswith(b"\x89") or sum(character < "\t" for character in start) > 1 + len(start) // 200
    )
    # Matrix Market without its first line would pass for a table of three columns.
    if not is_binary and ".mtx" not in map(str.lower, path.suffixes[-2:]):
        from hpcbpx.io.formats.table import TableFile

        return TableFile(path)
    if content != head:
        raise Unreadable("is compressed, and holds neither a table nor Matrix Market text; unpack it first")
    raise Unreadable(
        "is in no format that hpcbpx reads, or its start is damaged; save it as HDF5, NetCDF, Zarr, MATLAB, "
        ".npy, CSV or Matrix Market (first line '%%MatrixMarket matrix …')"
    )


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

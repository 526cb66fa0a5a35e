"""Data that can only be read from start to end, and the temporary files that make them readable in blocks."""

import bz2
import gzip
import importlib
import io
import json
import lzma
import os
import sys
import tempfile
import weakref
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TextIO

import numpy as np

from hpcbpx.io.source import Damaged, Unreadable
from hpcbpx.io.stored import write_at

ZIP = (b"PK\x03\x04", b"PK\x05\x06")


class Spool:
    """A temporary file without a name, so that nothing is left of it however the process ends."""

    def __init__(self) -> None:
        # /tmp is often held in memory.
        is_usable = not os.environ.get("TMPDIR") and os.access("/var/tmp", os.W_OK | os.X_OK)
        self._folder = "/var/tmp" if is_usable else tempfile.gettempdir()
        with self._reporting(), tempfile.TemporaryFile(dir=self._folder) as file:
            self.descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self.descriptor)

    def write(self, position: int, data: bytes | np.ndarray) -> None:
        content = data if isinstance(data, bytes) else data.tobytes()
        with self._reporting():
            write_at(self.descriptor, position, memoryview(content))

    def read(self, position: int, size: int) -> bytes:
        return os.pread(self.descriptor, size, position)

    def resize(self, size: int) -> None:
        with self._reporting():
            os.ftruncate(self.descriptor, size)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise Unreadable(
                f"needs a temporary file in {self._folder}, which failed: {error.strerror}; "
                "set TMPDIR to a folder with more room"
            ) from None


def members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """The files of a zip archive, without those that macOS adds. Of two with one name, the later counts."""
    files = {info.filename: info for info in archive.infolist() if not info.is_dir()}
    if any(info.flag_bits & 1 for info in files.values()):
        raise Unreadable("is a zip archive with a password; unpack it first")
    return {
        name: info
        for name, info in files.items()
        if not name.startswith("__MACOSX/") and not name.endswith(".DS_Store")
    }


def open_zip(path: Path) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except zipfile.BadZipFile:
        raise Damaged("the list of its members, which ends a zip archive, is missing") from None


def open_unpacked(path: Path) -> IO[bytes]:
    """Open a file's content, which may be compressed or the only member of a zip archive."""
    with path.open("rb") as file:
        head = file.read(10)
    if head.startswith(ZIP):
        with open_zip(path) as archive:  # The file stays open until its member is closed too.
            return archive.open(next(iter(members(archive).values())))
    opener: Any = open
    if head.startswith(b"\x1f\x8b\x08"):
        opener = gzip.open
    elif head.startswith(b"BZh") and head[4:] in (b"1AY&SY", b"\x17rE8P\x90"):  # Text may begin with BZh.
        opener = bz2.open
    elif head.startswith(b"\xfd7z"):
        opener = lzma.open
    elif head.startswith(b"\x28\xb5\x2f\xfd"):
        opener = _zstandard().open
    return opener(path, "rb")


@contextmanager
def open_text(path: Path, errors: str = "replace") -> Iterator[TextIO]:
    """Undo compression, the encoding and any kind of line ending. `errors` is as for `open`."""
    with open_unpacked(path) as stream:
        encoding = json.detect_encoding(stream.read(4))  # UTF-8, -16 or -32, with or without a mark.
        stream.seek(0)
        with io.TextIOWrapper(stream, encoding, errors if "utf-8" in encoding else "replace") as text:
            yield text


def _zstandard() -> Any:
    try:
        return importlib.import_module(
            "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
        )
    except ImportError:
        raise Unreadable(
            "is compressed with Zstandard; run pip install 'hpcbpx[zstd]', or unpack it"
        ) from None

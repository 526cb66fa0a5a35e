"""Tells whether another host sees the very files that this one does, and not just files of the same names."""

import os
import stat
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

_MOST_FILES = 64
"""A store may have millions of files. Each reader still checks all their sizes and times when it opens it."""
_SAMPLES, _SAMPLE_BYTES = 8, 256


class _Marks(NamedTuple):
    """What is the same on every host that mounts a file. Device and inode numbers need not be."""

    size: int
    modified: int
    changed: int
    """The time of the last change of status. No copy can keep it."""
    sample: int


def _marks_of(path: Path) -> _Marks:
    # Opening a file makes NFS ask its server, where `stat` alone may answer from a cache.
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        status, sample = os.fstat(descriptor), 0
        if stat.S_ISREG(status.st_mode):
            last = max(status.st_size - _SAMPLE_BYTES, 0)
            for index in range(_SAMPLES):
                data = os.pread(descriptor, _SAMPLE_BYTES, last * index // (_SAMPLES - 1))
                sample = zlib.crc32(data, sample)
        return _Marks(status.st_size, status.st_mtime_ns, status.st_ctime_ns, sample)
    finally:
        os.close(descriptor)


@dataclass(frozen=True)
class Sighting:
    """Some files as one host saw them. It is pickled and sent to another, which calls `differs`."""

    files: tuple[tuple[Path, _Marks | None], ...]

    @classmethod
    def of(cls, files: Iterable[Path]) -> Self:
        paths = sorted({file.absolute() for file in files})
        seen: list[tuple[Path, _Marks | None]] = []
        for path in paths[:: len(paths) // _MOST_FILES + 1]:
            try:
                seen.append((path, _marks_of(path)))
            except OSError:
                seen.append((path, None))
        return cls(tuple(seen))

    def differs(self) -> str:
        """Return why this host does not see the same files, or nothing if it does."""
        for path, marks in self.files:
            try:
                if _marks_of(path) != marks:
                    return f"{path} is another file there"
            except OSError as error:
                return f"{path} cannot be read there ({error.strerror or error})"
        return ""

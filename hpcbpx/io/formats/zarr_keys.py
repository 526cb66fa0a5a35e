"""The files of a Zarr store, which Zarr calls keys, in a folder or in a zip archive."""

import os
import posixpath
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from hpcbpx.io.formats.streams import members, open_zip

METADATA = ("zarr.json", ".zarray", ".zgroup")
_CHUNK = re.compile(r"c|(?:c\.)?\d+(?:\.\d+)*")


def is_zarr_folder(path: str | Path) -> bool:
    return any(os.path.isfile(os.path.join(path, name)) for name in METADATA)


def is_zarr_metadata(key: str) -> bool:
    return posixpath.basename(key) in METADATA


class Keys(ABC):
    """A key is a path within the store, without a leading slash."""

    @abstractmethod
    def read(self, key: str) -> bytes | None: ...

    @abstractmethod
    def folders_in(self, key: str) -> list[str]: ...

    @abstractmethod
    def file_names_below(self, key: str) -> Iterable[str]: ...

    @abstractmethod
    def holder(self, key: str) -> Path:
        """The file or folder that changes when the object does."""

    @abstractmethod
    def locate(self, key: str, zarr: Any) -> tuple[Any, str]:
        """A store of the library `zarr`, and the object's path in that."""

    def count_chunks(self, key: str) -> int:
        return sum(bool(_CHUNK.fullmatch(name)) for name in self.file_names_below(key))

    def close(self) -> None:  # noqa: B027
        """Release the files."""


class Folder(Keys):
    """A store that is a folder."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def read(self, key: str) -> bytes | None:
        file = self._path / key
        return file.read_bytes() if file.is_file() else None

    def folders_in(self, key: str) -> list[str]:
        return sorted(entry.name for entry in os.scandir(self._path / key) if entry.is_dir())

    def file_names_below(self, key: str) -> Iterator[str]:
        return (name for _, _, names in os.walk(self._path / key, followlinks=True) for name in names)

    def holder(self, key: str) -> Path:
        return self._path / key

    def locate(self, key: str, zarr: Any) -> tuple[Any, str]:
        return zarr.storage.LocalStore(self._path / key, read_only=True), ""


class Archive(Keys):
    """A store in a zip archive, which may also hold the folder around the store."""

    def __init__(self, path: Path) -> None:
        self._path, self._archive = path, open_zip(path)
        self._members = members(self._archive)
        self._root = posixpath.commonpath(
            list(map(posixpath.dirname, filter(is_zarr_metadata, self._members)))
        )
        self._store: Any = None

    def read(self, key: str) -> bytes | None:
        info = self._members.get(posixpath.join(self._root, key))
        return self._archive.read(info) if info else None

    def folders_in(self, key: str) -> list[str]:
        return sorted({name.partition("/")[0] for name in self._below(key) if "/" in name})

    def file_names_below(self, key: str) -> Iterator[str]:
        return map(posixpath.basename, self._below(key))

    def holder(self, key: str) -> Path:
        return self._path

    def locate(self, key: str, zarr: Any) -> tuple[Any, str]:
        self._store = self._store or zarr.storage.ZipStore(self._path, mode="r")
        return self._store, posixpath.join(self._root, key).rstrip("/")

    def close(self) -> None:
        self._archive.close()
        if self._store:
            self._store.close()

    def _below(self, key: str) -> Iterator[str]:
        prefix = posixpath.join(self._root, key, "")
        return (name.removeprefix(prefix) for name in self._members if name.startswith(prefix))

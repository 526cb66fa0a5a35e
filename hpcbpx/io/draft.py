"""Works out what an HDF5 file looks like with one more dataset, without writing to any disk.

HDF5 survives neither a kill nor a full disk while it writes. So it edits a view of the old file whose
changes stay in memory, and the new file is put together from plain bytes.
"""

import functools
import io
import json
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import h5py
import numpy as np

from hpcbpx.errors import InputError
from hpcbpx.io.stored import copy_range, write_at
from hpcbpx.version import __version__

FORMAT_VERSION = 1
_PAGE = 4096
_MOST_LINKS = 16  # HDF5's own limit on soft links in one path
_ESCAPES = {0: r"\x00"} | {0xDC00 + byte: rf"\x{byte:02x}" for byte in range(0x80, 0x100)}

Attributes = Mapping[str, str | int | float]
_P = ParamSpec("_P")
_T = TypeVar("_T")


class Draft(io.RawIOBase):
    """A file that starts as a copy of the open file `base`, or empty, and keeps changed pages in memory."""

    def __init__(self, base: int | None) -> None:
        self._base = base
        self.size = self.base_size = 0 if base is None else os.fstat(base).st_size
        self._position = 0
        self._pages: dict[int, bytearray] = {}

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        for page_start, in_page, in_view in self._advance(len(view)):
            view[in_view] = self._page(page_start)[in_page]
        return len(view)

    def write(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        for page_start, in_page, in_view in self._advance(len(view)):
            self._pages.setdefault(page_start, self._page(page_start))[in_page] = view[in_view]
        self.size = max(self.size, self._position)
        return len(view)

    def save(self, descriptor: int, keep: range) -> None:
        """Make another file equal to this one, but for the bytes in `keep`. It can safely be repeated."""
        for start, stop in ((0, keep.start), (keep.stop, self.size)):
            if self._base is not None:
                copy_range(self._base, descriptor, start, min(stop, self.base_size))
            for page_start, page in self._pages.items():
                first, last = max(start, page_start), min(stop, page_start + _PAGE)
                if first < last:
                    write_at(descriptor, first, memoryview(page)[first - page_start : last - page_start])
        os.ftruncate(descriptor, self.size)

    def _page(self, start: int) -> bytearray:
        if start in self._pages:
            return self._pages[start]
        old = os.pread(self._base, _PAGE, start) if self._base is not None else b""
        return bytearray(old.ljust(_PAGE, b"\0"))

    def _advance(self, length: int) -> Iterator[tuple[int, slice, slice]]:
        done = 0
        while done < length:
            skip = self._position % _PAGE
            count = min(_PAGE - skip, length - done)
            yield self._position - skip, slice(skip, skip + count), slice(done, done + count)
            self._position += count
            done += count


def _shielded(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run in a thread, where no signal handler runs: h5py garbles a Ctrl-C that is raised inside a Draft."""

    @functools.wraps(function)
    def in_thread(*arguments: _P.args, **options: _P.kwargs) -> _T:
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, *arguments, **options).result()

    return in_thread


@dataclass(frozen=True)
class NewDataset:
    """The dataset that a job adds to a file. `path` serves only to word messages."""

    path: Path
    name: str
    shape: tuple[int, int]
    dtype: np.dtype
    job: Mapping[str, str]

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    @_shielded
    def is_in(self, draft: Draft) -> bool:
        """Whether the file already holds the finished result of this job."""
        with self._open(draft) as file:
            group, leaf = self._parent(file)
            if not isinstance(_link(group, leaf), h5py.HardLink):
                return False
            old = group[leaf]
            return (
                isinstance(old, h5py.Dataset)
                and (old.shape, old.dtype) == (self.shape, self.dtype)
                and str(old.attrs.get("hpcbpx_job")) == self._job_text()
            )

    @_shielded
    def add_to(self, draft: Draft, attributes: Attributes, *, overwrite: bool) -> range:
        """Create the dataset, and return where its entries belong. That does not depend on `attributes`."""
        with self._open(draft) as file:
            group, leaf = self._parent(file)
            if link := _link(group, leaf):
                if isinstance(link, h5py.HardLink) and not isinstance(group[leaf], h5py.Dataset):
                    kind = "group" if isinstance(group[leaf], h5py.Group) else "named type"
                    raise InputError(f"{self.name} in {self.path} is a {kind}; choose another dataset name")
                if not overwrite:
                    raise InputError(
                        f"{self.path} already holds {self.name}; pass --overwrite to replace it, "
                        "or choose another dataset name"
                    )
                del group[leaf]
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = group.create_dataset(leaf, self.shape, self.dtype, dcpl=layout, track_times=False)
            offset = dataset.id.get_offset() if self.nbytes else 0
            own: Attributes = {"hpcbpx_version": __version__, "format_version": FORMAT_VERSION}
            for key, value in {**attributes, **own, "hpcbpx_job": self._job_text()}.items():
                dataset.attrs[_storable(key)] = _storable(value)
        return range(offset, offset + self.nbytes)

    def _job_text(self) -> str:
        return json.dumps(dict(self.job), sort_keys=True)

    def _open(self, draft: Draft) -> h5py.File:
        return h5py.File(draft, "r+" if draft.base_size else "w")

    def _parent(self, file: h5py.File) -> tuple[h5py.Group, str]:
        """Return the dataset's group, which is created if need be, and its name there."""
        steps = _steps(self.name)
        if not steps or _storable(self.name) != self.name:
            raise InputError(f"{self.name!r} cannot name a dataset; use UTF-8 text such as /C")
        group, links = file, 0
        while len(steps) > 1:
            step = steps.pop(0)
            link = _link(group, step)
            if link is None:
                group = group.create_group(step)
            elif isinstance(link, h5py.HardLink) and isinstance(group[step], h5py.Group):
                group = group[step]
            elif isinstance(link, h5py.SoftLink) and links < _MOST_LINKS:
                # Followed here, since HDF5 would go on into other files.
                group = file if link.path.startswith("/") else group
                steps, links = _steps(link.path) + steps, links + 1
            else:
                raise InputError(
                    f"cannot create {self.name} in {self.path}: {step!r} is not a group of that file; "
                    "choose another dataset name"
                )
        return group, steps[0]


def _steps(name: str) -> list[str]:
    return [step for step in name.split("/") if step not in ("", ".")]


def _link(group: h5py.Group, name: str) -> Any:
    return group.get(name, getlink=True)


def _storable(value: str | int | float) -> str | int | float:
    """Escape what HDF5 cannot hold: bytes of a path that are not UTF-8, NUL, integers beyond 64 bits."""
    if isinstance(value, str):
        return value.translate(_ESCAPES).encode(errors="backslashreplace").decode()
    return str(value) if isinstance(value, int) and not -(2**63) <= value < 2**63 else value

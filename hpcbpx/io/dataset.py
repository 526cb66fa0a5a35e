"""The dataset that holds a result: how it is added to a draft of its file, and how it is recognised there."""

import functools
import json
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import h5py
import numpy as np

from hpcbpx.errors import InputError
from hpcbpx.io.chunk_index import EMPTY_ROOT, NODE_BYTES, build_index, index_bytes
from hpcbpx.io.chunks import ChunkGrid
from hpcbpx.io.draft import Draft
from hpcbpx.io.scales import MARK, AxisLabels, attach_scales, detach_scales
from hpcbpx.version import __version__

_CONTIGUOUS_FORMAT, _CHUNKED_FORMAT = 1, 2
_LEAST_ROOM = 16 << 10  # HDF5 might put less into a gap, and then its place would depend on its size.
_CHECKED_CHUNKS = 5
_MOST_LINKS = 16  # HDF5's own limit on soft links in one path
_ESCAPES = {0: r"\x00"} | {0xDC00 + byte: rf"\x{byte:02x}" for byte in range(0x80, 0x100)}

Attributes = Mapping[str, str | int | float]
_P = ParamSpec("_P")
_T = TypeVar("_T")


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
    overwrite: bool
    labels: AxisLabels = (None, None)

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
    def replaces_all_of(self, draft: Draft, *, chunked: bool) -> bool:
        """Whether the file holds only an earlier result of this name, whose room HDF5 could not reuse."""
        with self._open(draft) as file:
            group, (*steps, leaf) = file, self._name_steps()
            for step in steps:
                if list(group) != [step] or len(group.attrs) or not _is_own(group, step, h5py.Group):
                    return False
                group = group[step]
            if file.userblock_size or len(group.attrs) or not _is_own(group, leaf, h5py.Dataset):
                return False
            only_labels = all(_is_label(group, name, group[leaf]) for name in group if name != leaf)
            return only_labels and (chunked or _was_shared(group[leaf]))

    @_shielded
    def add_to(self, draft: Draft, attributes: Attributes) -> range:
        """Create the dataset as one run of bytes, and return where they belong."""
        with self._open(draft) as file:
            group, leaf = self._make_way(file, draft)
            dataset = _unwritten(group, leaf, self.shape, self.dtype)
            offset = dataset.id.get_offset() if self.nbytes else 0
            self._describe(group, leaf, attributes, _CONTIGUOUS_FORMAT)
        return range(offset, offset + self.nbytes)

    @_shielded
    def add_chunked_to(
        self, draft: Draft, attributes: Attributes, grid: ChunkGrid, addresses: np.ndarray, size: int
    ) -> range | None:
        """Create the dataset from chunks at `addresses`, and return the room of `size` bytes that holds them.

        Where the room begins does not depend on its size. Returns None if the file's settings rule this out.
        """
        with self._open(draft) as file:
            settings = file.id.get_create_plist()
            strategy, keeps_free_space, _ = settings.get_file_space_strategy()
            paged = strategy == h5py.h5f.FSPACE_STRATEGY_PAGE
            if paged or keeps_free_space or file.userblock_size or settings.get_sizes() != (8, 8):
                return None
            start = _set_aside(file, max(size + index_bytes(grid), _LEAST_ROOM))
            group, leaf = self._make_way(file, draft)
            dataset = group.create_dataset(leaf, self.shape, self.dtype, chunks=grid.grain, track_times=False)
            # HDF5 makes the root of the index for the first chunk, and keeps it when that is dropped.
            dataset[0, 0] = 0
            dataset.resize((0, 0))
            dataset.resize(self.shape)
            self._describe(group, leaf, attributes, _CHUNKED_FORMAT)
        roots = draft.find_writes(EMPTY_ROOT, NODE_BYTES)
        if len(roots) != 1:
            return None
        root, other_nodes = build_index(grid, addresses, start + size)
        for position, data in ((roots[0], root), (start + size, other_nodes)):
            draft.seek(position)
            draft.write(data)
        return range(start, start + size) if self._finds_chunks(draft, grid, addresses) else None

    def _finds_chunks(self, draft: Draft, grid: ChunkGrid, addresses: np.ndarray) -> bool:
        """Whether HDF5 reads the index as it was meant."""
        with h5py.File(draft, "r") as file:
            group, leaf = self._parent(file)
            dataset = group[leaf].id
            for index in np.linspace(0, addresses.size - 1, _CHECKED_CHUNKS, dtype=int):
                chunk = np.unravel_index(index, addresses.shape)
                corner = tuple(map(int, np.multiply(chunk, grid.grain)))
                if dataset.get_chunk_info_by_coord(corner).byte_offset != addresses[chunk]:
                    return False
            return bool(dataset.get_num_chunks() == addresses.size)

    def _make_way(self, file: h5py.File, draft: Draft) -> tuple[h5py.Group, str]:
        """Return the dataset's group and its name there, which is then free."""
        group, leaf = self._parent(file)
        if link := _link(group, leaf):
            if isinstance(link, h5py.HardLink) and not isinstance(group[leaf], h5py.Dataset):
                kind = "group" if isinstance(group[leaf], h5py.Group) else "named type"
                raise InputError(f"{self.name} in {self.path} is a {kind}; choose another dataset name")
            if not self.overwrite:
                raise InputError(
                    f"{self.path} already holds {self.name}; pass --overwrite to replace it, "
                    "or choose another dataset name"
                )
            if _is_own(group, leaf, h5py.Dataset):
                detach_scales(group[leaf])
                draft.unused += [] if file.userblock_size else _storage(group[leaf])
            del group[leaf]
        return group, leaf

    def _describe(self, group: h5py.Group, leaf: str, attributes: Attributes, version: int) -> None:
        own: Attributes = {"hpcbpx_version": __version__, "format_version": version}
        stored = group[leaf].attrs
        for key, value in {**attributes, **own, "hpcbpx_job": self._job_text()}.items():
            stored[_storable(key)] = _storable(value)
        attach_scales(group, leaf, self.labels)

    def _job_text(self) -> str:
        return json.dumps(dict(self.job), sort_keys=True)

    def _open(self, draft: Draft) -> h5py.File:
        return h5py.File(draft, "r+" if draft.base_size else "w")

    def _name_steps(self) -> list[str]:
        steps = _steps(self.name)
        if not steps or _storable(self.name) != self.name:
            raise InputError(f"{self.name!r} cannot name a dataset; use UTF-8 text such as /C")
        return steps

    def _parent(self, file: h5py.File) -> tuple[h5py.Group, str]:
        """Return the dataset's group, which is created if need be, and its name there."""
        group, steps, links = file, self._name_steps(), 0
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


def _unwritten(group: h5py.Group, name: str | None, shape: tuple[int, ...], dtype: np.dtype) -> h5py.Dataset:
    """Create a contiguous dataset that has its place in the file, and to which HDF5 writes nothing."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return group.create_dataset(name, shape, dtype, dcpl=layout, track_times=False)


def _set_aside(file: h5py.File, size: int) -> int:
    """Return the start of bytes that HDF5 will never use, and that no reader is shown."""
    room = _unwritten(file, None, (size,), np.dtype("u1"))
    # HDF5 frees an object when its last link goes, so a nameless group that links to itself stays for good.
    keeper = file.create_group(None)
    keeper["room"], keeper["itself"] = room, keeper
    return int(room.id.get_offset())


def _is_own(group: h5py.Group, name: str, kind: type) -> bool:
    """Whether this is the only name of an object of that kind."""
    if not isinstance(_link(group, name), h5py.HardLink):
        return False
    return isinstance(group[name], kind) and h5py.h5o.get_info(group[name].id).rc == 1


def _is_label(group: h5py.Group, name: str, dataset: h5py.Dataset) -> bool:
    """Whether this name is that of labels which were stored with the dataset."""
    if not _is_own(group, name, h5py.Dataset) or MARK not in group[name].attrs:
        return False
    return any(h5py.h5ds.is_attached(dataset.id, group[name].id, axis) for axis in range(dataset.ndim))


def _was_shared(dataset: h5py.Dataset) -> bool:
    return "hpcbpx_job" in dataset.attrs and dataset.chunks is not None


def _storage(dataset: h5py.Dataset) -> list[range]:
    """Return the bytes that hold a dataset's entries, as far as this HDF5 can list them."""
    extents: list[range] = []
    if (offset := dataset.id.get_offset()) is not None:
        extents.append(range(offset, offset + dataset.id.get_storage_size()))
    elif dataset.chunks and hasattr(dataset.id, "chunk_iter"):
        dataset.id.chunk_iter(lambda at: extents.append(range(at.byte_offset, at.byte_offset + at.size)))
    return extents


def _steps(name: str) -> list[str]:
    return [step for step in name.split("/") if step not in ("", ".")]


def _link(group: h5py.Group, name: str) -> Any:
    return group.get(name, getlink=True)


def _storable(value: str | int | float) -> str | int | float:
    """Escape what HDF5 cannot hold: bytes of a path that are not UTF-8, NUL, integers beyond 64 bits."""
    if isinstance(value, str):
        return value.translate(_ESCAPES).encode(errors="backslashreplace").decode()
    return str(value) if isinstance(value, int) and not -(2**63) <= value < 2**63 else value

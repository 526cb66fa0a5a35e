"""Virtual datasets, which take their cells from other datasets, their sources.

The sources are opened and read here, a few at a time. HDF5 would keep all of them open, and would give fill
values, with no error, for any that it failed to open: for want of file descriptors or of locks, for example.
"""

import math
import resource
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcbpx.io.formats import hdf5_objects as objects
from hpcbpx.io.formats import hdf5_selections as selections
from hpcbpx.io.formats.hdf5_attributes import conventions_of
from hpcbpx.io.formats.hdf5_mapping import Mapping, within
from hpcbpx.io.formats.hdf5_selections import Grid, Space
from hpcbpx.io.formats.hdf5_storage import Indices, StoredCells, fill_value
from hpcbpx.io.source import Damaged, Reading, Unreadable, explained, format_shape, refuse_if_hollow

# Each open source takes a file descriptor and a chunk cache.
_MOST_OPEN_SOURCES = 64
_MOST_NESTING = 16
_MOST_WARNINGS = 3

_Opener = Callable[[Path, str], StoredCells]


@dataclass
class _InOtherFile:
    """A source that is open only while it is among those used last."""

    opener: _Opener
    path: Path
    name: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...] | None

    def read(self, selection: Sequence[Indices], out: np.ndarray, dtype: np.dtype) -> None:
        with _blaming(self.path.name):
            self.opener(self.path, self.name).read(selection, out, dtype)

    def is_written(self, selection: Sequence[Indices]) -> bool:
        return self.opener(self.path, self.name).is_written(selection)


@dataclass
class _Link:
    """One mapping as the file states it."""

    target: Space
    taken: Space
    source: "StoredCells | _InOtherFile | VirtualCells"
    label: str
    has_gaps: bool


class VirtualCells:
    """A virtual dataset of any rank, with the attributes of `StoredCells`.

    `source_conventions` has each source's type, and its attributes for packed and missing values.
    """

    unit = "cells"

    def __init__(self, dataset: h5py.Dataset, opener: _Opener | None = None, depth: int = 0) -> None:
        if depth > _MOST_NESTING:
            raise Damaged("its virtual sources form a loop")
        self.files = {objects.path_of(dataset)}
        self.warnings: list[str] = []
        self.source_conventions: dict[str, tuple[np.dtype, dict[str, Any]]] = {}
        self._fill = fill_value(dataset, dataset.dtype)
        links = list(self._links(dataset, opener or _new_opener(), depth))
        self.shape = _shape(links) if links else dataset.shape
        self._mappings = [mapping for link in links for mapping in self._mappings_of(link)]
        self._bounds = np.array(
            [[(axis[0], axis[-1]) for axis in mapping.target] for mapping in self._mappings], np.int64
        ).reshape(len(self._mappings), len(self.shape), 2)
        self.chunks = self._mappings[0].tile() if self._mappings and self.shape else None
        self.expected = math.prod(self.shape)
        self.stored = selections.count_covered((link.target for link in links), self.shape)
        self.warnings = list(dict.fromkeys(self.warnings))
        if (more := len(self.warnings) - _MOST_WARNINGS) > 0:
            self.warnings[_MOST_WARNINGS:] = [f"its sources have {more} more such faults"]
        if self.stored < self.expected:
            self.warnings.append(
                f"{self.expected - self.stored} of {self.expected} cells have no source, so they were never "
                "written, and read as the dataset's fill value"
            )

    def read(self, selection: Sequence[Indices], out: np.ndarray, dtype: np.dtype) -> None:
        if self.stored < self.expected:
            out[...] = self._fill
        firsts, lasts = [axis[0] for axis in selection], [axis[-1] for axis in selection]
        is_near = ((self._bounds[..., 0] <= lasts) & (self._bounds[..., 1] >= firsts)).all(axis=1)
        for index in np.flatnonzero(is_near):  # Where mappings overlap the last one counts, as in HDF5.
            self._mappings[index].read(selection, out, dtype, self._fill)

    def _links(self, dataset: h5py.Dataset, opener: _Opener, depth: int) -> Iterator[_Link]:
        properties, sources = dataset.id.get_create_plist(), {}
        for index in range(properties.get_virtual_count()):
            target = properties.get_virtual_vspace(index)
            if target.get_select_type() == h5py.h5s.SEL_NONE:
                continue
            names = (
                _literal(properties.get_virtual_filename(index)),
                _literal(properties.get_virtual_dsetname(index)),
            )
            if names not in sources:
                sources[names] = self._open_source(dataset, *names, opener, depth)
            yield _Link(target, properties.get_virtual_srcspace(index), *sources[names])

    def _open_source(
        self, dataset: h5py.Dataset, file_name: str, name: str, opener: _Opener, depth: int
    ) -> "tuple[StoredCells | _InOtherFile | VirtualCells, str, bool]":
        here = objects.path_of(dataset)
        prefix = objects.decode(dataset.id.get_access_plist().get_virtual_prefix())
        path = (
            here if file_name == "." else objects.find_beside(file_name, dataset, "HDF5_VDS_PREFIX", prefix)
        )
        if path is None:
            raise Unreadable(
                f"keeps its data in {file_name}, and that file is missing; put it beside {here.name}"
            )
        label = f"{here.name if file_name == '.' else file_name}:/{name.lstrip('/')}"
        with _blaming(path.name):
            if file_name == ".":
                cells, has_gaps = self._examine(
                    _dataset_in(dataset.file, name), dataset.dtype, label, opener, depth
                )
            else:
                with objects.open_file(path) as file:
                    cells, has_gaps = self._examine(
                        _dataset_in(file, name), dataset.dtype, label, opener, depth
                    )
        self.files |= {path, *cells.files}
        if isinstance(cells, VirtualCells):
            return cells, label, False
        if depth or file_name != ".":  # Only the operand's own file stays open.
            return _InOtherFile(opener, path, name, cells.shape, cells.chunks), label, has_gaps
        return cells, label, has_gaps

    def _examine(
        self, source: h5py.Dataset, dtype: np.dtype, label: str, opener: _Opener, depth: int
    ) -> "tuple[StoredCells | VirtualCells, bool]":
        """Note what the user must know about a source. Return it, and whether any of it is unwritten."""
        cells = VirtualCells(source, opener, depth + 1) if source.is_virtual else StoredCells(source)
        if not source.dtype.names and not np.can_cast(source.dtype.base, dtype.base):
            self.warnings.append(f"its source {label} holds {source.dtype}, which is cut to {dtype}")
        conventions = conventions_of(source)
        if isinstance(cells, VirtualCells):
            self.warnings += [f"in its source {label}, {warning}" for warning in cells.warnings]
        if isinstance(cells, VirtualCells) and not conventions:
            self.source_conventions |= cells.source_conventions
        else:
            self.source_conventions[label] = source.dtype, conventions
        return cells, bool(cells.warnings)

    def _mappings_of(self, link: _Link) -> Iterator[Mapping]:
        shape = link.source.shape
        for target, taken in self._grids(link):
            present = within(taken, shape)
            if selections.size_of(present) < selections.size_of(taken):
                self.warnings.append(
                    f"its source {link.label} is too short ({format_shape(shape)}); the cells that it lacks "
                    "were never written, and read as the dataset's fill value"
                )
            if (
                link.has_gaps
                and not isinstance(link.source, VirtualCells)
                and not link.source.is_written(present)
            ):
                self.warnings.append(
                    f"parts of its source {link.label} were never written, and read as its fill value"
                )
            if selections.size_of(target):
                yield Mapping(target, link.source, taken)

    def _grids(self, link: _Link) -> list[tuple[Grid, Grid]]:
        shape = link.source.shape
        target, growing = selections.grid_of(link.target, self.shape), selections.unlimited_axis(link.target)
        length = len(target[growing]) if target and growing is not None else None
        taken = selections.grid_of(link.taken, shape, length)
        needed = link.target.get_select_npoints() if target is None else selections.size_of(target)
        offered = link.taken.get_select_npoints() if taken is None else selections.size_of(taken)
        if taken and 0 < needed < offered and _can_have_grown(link, needed):
            self.warnings.append(f"its source {link.label} has grown, and only the first part of it is read")
            taken[0] = taken[0][: needed // math.prod(shape[1:])]
        elif needed != offered:
            raise _misfit(link)
        if target is None or taken is None:
            return list(selections.paired_runs(link.target, self.shape, link.taken, shape))
        return [(target, taken)]


def open_cells(dataset: h5py.Dataset, reading: Reading, part: str = "") -> StoredCells | VirtualCells:
    """Open any dataset, and warn of the cells that nobody wrote. `part` names it within a larger operand."""
    cells = VirtualCells(dataset) if dataset.is_virtual else StoredCells(dataset)
    reading.files |= cells.files
    refuse_if_hollow(cells.shape, dataset.dtype, cells.stored, cells.expected, cells.unit)
    for warning in cells.warnings:
        reading.warn(f"in {part}, {warning}" if part else warning)
    return cells


def _shape(links: list[_Link]) -> tuple[int, ...]:
    """An unlimited axis ends where its longest source does. To ask HDF5 would make it open them all."""
    stated = links[0].target.shape
    ends, growing = [0] * len(stated), set()
    for link in links:
        is_whole = link.taken.get_select_type() == h5py.h5s.SEL_ALL
        if not is_whole and link.taken.get_simple_extent_ndims() != len(link.source.shape):
            raise _misfit(link)
        axis, source_axis = selections.unlimited_axis(link.target), selections.unlimited_axis(link.taken)
        if axis is None or source_axis is None:
            reach = [last + 1 for last in link.target.get_select_bounds()[1]] if stated else []
        else:
            growing.add(axis)
            length = len((selections.grid_of(link.taken, link.source.shape) or [])[source_axis])
            grid = selections.grid_of(link.target, stated, length) or []
            reach = [int(indices[-1]) + 1 if len(indices) else 0 for indices in grid]
        ends = list(map(max, ends, reach))
    return tuple(ends[axis] if axis in growing else length for axis, length in enumerate(stated))


def _can_have_grown(link: _Link, cells: int) -> bool:
    """Whether all of a source is mapped, and its first rows have the shape of their place."""
    if link.taken.get_select_type() != h5py.h5s.SEL_ALL or selections.unlimited_axis(link.target) is not None:
        return False
    place = [len(axis) for axis in selections.grid_of(link.target, link.target.shape) or [] if len(axis) > 1]
    row = [length for length in link.source.shape[1:] if length > 1]
    return math.prod(place) == cells and row in (place, place[1:])


def _misfit(link: _Link) -> Unreadable:
    return Unreadable(
        f"keeps its data in {link.label}, whose shape ({format_shape(link.source.shape)}) is not the one "
        "that it expects; complete that file, or make the virtual dataset again"
    )


def _literal(name: str) -> str:
    """In the name of a source, %% is a percent sign and %b is a running number."""
    if "%b" in name.replace("%%", ""):
        raise Unreadable("is a virtual dataset that grows by a pattern of names; copy it with h5repack")
    return name.replace("%%", "%")


def _new_opener() -> _Opener:
    """A file closes when its dataset drops out of the cache."""
    descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)

    @lru_cache(_MOST_OPEN_SOURCES if descriptors < 0 else min(_MOST_OPEN_SOURCES, descriptors // 16 + 1))
    def opener(path: Path, name: str) -> StoredCells:
        return StoredCells(_dataset_in(objects.open_file(path), name))

    return opener


def _dataset_in(file: h5py.File, name: str) -> h5py.Dataset:
    try:
        item = objects.resolve(file, name)
    except KeyError:
        item = None
    if not isinstance(item, h5py.Dataset):
        raise Unreadable(f"has no dataset {name}")
    return item


@contextmanager
def _blaming(file_name: str) -> Iterator[None]:
    """Name the source in whatever goes wrong with it."""
    try:
        yield
    except (Unreadable, OSError, RuntimeError) as error:
        cause = str(explained(error))
        if not cause.startswith("keeps its data in"):  # Of nested sources, the innermost is to blame.
            cause = f"keeps its data in {file_name}, which {cause}"
        raise Unreadable(cause) from None

"""The cells of an HDF5 dataset that is not virtual: which of them were written, and reading them."""

import math
import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcbpx.io.formats import hdf5_objects as objects
from hpcbpx.io.source import SLAB_BYTES, Damaged, NotAMatrix, Unreadable

# Ascending indices along one axis. One of these for each axis selects all their combinations.
Indices = range | np.ndarray


class StoredCells:
    """A dataset of any rank, whose unwritten cells read as its fill value.

    `files` hold its data. Of its `expected` parts, which are counted in `unit`, `stored` were written.
    """

    def __init__(self, dataset: h5py.Dataset) -> None:
        if dataset.shape is None:
            raise NotAMatrix("a dataset without a shape")
        _load_filters(dataset)
        self.dataset = dataset
        self.shape: tuple[int, ...] = dataset.shape
        self.chunks: tuple[int, ...] | None = dataset.chunks
        self.files = {objects.path_of(dataset), *_external_files(dataset)}
        if self.chunks:
            self.expected = math.prod(
                -(-n // chunk) for n, chunk in zip(self.shape, self.chunks, strict=True)
            )
            self.stored, self.unit = dataset.id.get_num_chunks(), "chunks"
        else:
            self.expected, self.unit = int(all(self.shape)), "datasets"
            self.stored = int(bool(dataset.external) or dataset.id.get_storage_size() > 0)

    @property
    def warnings(self) -> list[str]:
        if self.stored >= self.expected:
            if self._has_hole([range(length) for length in self.shape]):
                return [
                    "its file has a hole, so some cells seem never to have been written, and read as zero"
                ]
            return []
        share = f"{self.expected - self.stored} of {self.expected} chunks" if self.stored else "the data"
        return [f"{share} were never written, and read as the dataset's fill value"]

    def is_written(self, selection: Sequence[Indices]) -> bool:
        """Whether there is storage for every selected cell."""
        if self.stored >= self.expected or not all(map(len, selection)):
            return not self._has_hole(selection)
        if not self.stored or not self.chunks:
            return False
        needed = [
            np.unique(np.asarray(axis) // n) * n for axis, n in zip(selection, self.chunks, strict=True)
        ]
        found = [
            np.isin(corners, wanted) for corners, wanted in zip(self._chunk_corners.T, needed, strict=True)
        ]
        return int(np.logical_and.reduce(found).sum()) == math.prod(map(len, needed))

    def read(self, selection: Sequence[Indices], out: np.ndarray, dtype: np.dtype) -> None:
        """Have HDF5 convert the selected cells to `dtype`, which is the type of `out`'s elements."""
        spans = [axis if isinstance(axis, range) else range(axis[0], axis[-1] + 1) for axis in selection]
        shape = tuple(map(len, spans))
        if shape == out.shape[: len(shape)] and out.flags.c_contiguous:
            self.read_into(spans, out, dtype)
        elif math.prod(shape) * dtype.itemsize <= max(SLAB_BYTES, 4 * out.nbytes):
            values = np.empty(shape, dtype)
            self.read_into(spans, values, dtype)
            for number, axis in enumerate(selection):
                if len(axis) < shape[number]:
                    values = values.take(np.asarray(axis) - axis[0], number)
            out[...] = values
        else:  # The cells lie far apart, so reading all that lies between them would waste memory.
            number = int(np.argmax(np.divide(shape, out.shape[: len(shape)])))
            middle = len(selection[number]) // 2
            for half in (slice(middle), slice(middle, None)):
                part = [*selection[:number], selection[number][half], *selection[number + 1 :]]
                self.read(part, out[(slice(None),) * number + (half,)], dtype)

    def read_into(
        self, spans: Sequence[range], out: np.ndarray, dtype: np.dtype, corner: tuple[int, ...] | None = None
    ) -> None:
        """Read into a C-contiguous array, or into the part of it that begins at `corner`."""
        counts = tuple(map(len, spans))
        corner = corner or (0,) * len(spans)
        if self.stored < self.expected:
            # For unwritten cells HDF5 leaves the buffer as it was, if the dataset's fill time is "never".
            part: list[Any] = [
                slice(start, start + count) for start, count in zip(corner, counts, strict=True)
            ]
            out[(*part, ...)] = fill_value(self.dataset, dtype)
        if not self.stored:
            return
        in_file, in_memory = self.dataset.id.get_space(), h5py.h5s.create_simple(out.shape[: len(spans)])
        if spans:
            starts, steps = tuple(span.start for span in spans), tuple(span.step for span in spans)
            in_file.select_hyperslab(starts, counts, steps)
            in_memory.select_hyperslab(corner, counts)
        self.dataset.id.read(in_memory, in_file, out, h5py.h5t.py_create(dtype))

    def _has_hole(self, selection: Sequence[Indices]) -> bool:
        """HDF5 allocates a contiguous dataset whole, so only the file system knows what was never written."""
        if not self.shape or not all(map(len, selection)) or not is_in_plain_file(self.dataset):
            return False
        corners = [[axis[0], axis[-1]] for axis in selection]
        first, last = self.dataset.id.get_type().get_size() * np.ravel_multi_index(corners, self.shape)
        offset, descriptor = self.dataset.id.get_offset(), objects.descriptor_of(self.dataset)
        position = os.lseek(descriptor, 0, os.SEEK_CUR)  # HDF5 may rely on it.
        try:
            return bool(os.lseek(descriptor, offset + first, os.SEEK_HOLE) <= offset + last)
        except OSError:  # This file system cannot tell.
            return False
        finally:
            os.lseek(descriptor, position, os.SEEK_SET)

    @cached_property
    def _chunk_corners(self) -> np.ndarray:
        corners: list[tuple[int, ...]] = []
        if hasattr(self.dataset.id, "chunk_iter"):  # Builds on an HDF5 before 1.12.3 may lack it.
            self.dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
        else:
            corners += [self.dataset.id.get_chunk_info(index).chunk_offset for index in range(self.stored)]
        return np.array(corners, np.int64)


def is_in_plain_file(dataset: h5py.Dataset) -> bool:
    """Whether the cells lie in one piece in the dataset's own file, where they can be read without HDF5."""
    is_contiguous = dataset.id.get_create_plist().get_layout() == h5py.h5d.CONTIGUOUS
    if not is_contiguous or dataset.external or not dataset.id.get_storage_size():
        return False
    file = dataset.file
    # In a file that is open for writing, the latest values may still be in HDF5's buffers.
    return (file.driver, file.mode) == ("sec2", "r")


def fill_value(dataset: h5py.Dataset, dtype: np.dtype) -> Any:
    """The value that the dataset declares for its unwritten cells, or zero."""
    value, properties = np.zeros(1, dtype), dataset.id.get_create_plist()
    if properties.fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED:
        properties.get_fill_value(value)
    return value[0]


def _load_filters(dataset: h5py.Dataset) -> None:
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        number, _, _, name = properties.get_filter(index)
        if not h5py.h5z.filter_avail(number):
            import hdf5plugin  # noqa: F401  Importing it registers its filters.
        if not h5py.h5z.filter_avail(number):
            named = f" ({objects.decode(name).split(';')[0]})" if name else ""
            raise Unreadable(
                f"needs HDF5 filter {number}{named}, which is not installed; set HDF5_PLUGIN_PATH to "
                "a folder that has it, or save the data with gzip"
            )


def _external_files(dataset: h5py.Dataset) -> list[Path]:
    """The raw files that hold the data, checked: HDF5 reads zeros beyond the end of one that is too short."""
    if not dataset.external:
        return []
    folder = Path(os.fsdecode(dataset.id.get_access_plist().get_efile_prefix()))
    paths, remaining = [], dataset.size * dataset.id.get_type().get_size()
    for name, offset, size in dataset.external:
        if not remaining:
            break
        path = (folder / name).absolute()
        if not path.is_file():
            raise Unreadable(
                f"keeps its data in {path}, and that file is missing; set HDF5_EXTFILE_PREFIX to its folder"
            )
        if path.stat().st_size < offset + min(size, remaining):
            raise Damaged(f"{name}, which holds its data, is too short")
        remaining -= min(size, remaining)
        paths.append(path)
    return paths

"""The numbers of one HDF5 dataset, as they are stored."""

import math
from pathlib import Path

import h5py
import numpy as np

from hpcbpx.io.formats import hdf5_objects as objects
from hpcbpx.io.formats.raw import RawArray
from hpcbpx.io.source import (
    Damaged,
    NotAMatrix,
    Reading,
    Source,
    Unreadable,
    cast,
    cuts,
    matrix_shape,
    number_type,
    refuse_if_hollow,
    slabs,
)

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("re_", "im_"), ("real", "imaginary"))
# HDF5 allocates some kilobytes for each chunk that one call touches.
_CHUNKS_PER_CALL = 256


class Hdf5Array(Source):
    def __init__(self, dataset: h5py.Dataset, reading: Reading, dtype: np.dtype | None = None) -> None:
        """`dtype` is the type that the values mean, if the stored one does not say."""
        self._stored = stored = stored_type(dataset)
        self._parts = _complex_parts(stored)
        self.dtype = dtype or (_complex_type(stored) if self._parts else number_type(stored.base))
        if dataset.shape is None:
            raise NotAMatrix("a dataset without a shape")
        # The elements of a vector may be arrays themselves, and are then the rows.
        self.shape = matrix_shape(dataset.shape + stored.shape)
        self.is_vector = dataset.ndim + stored.ndim == 1
        if dataset.chunks or stored.shape:
            self.chunks = matrix_shape((dataset.chunks or (1,) * dataset.ndim) + stored.shape)
        self._dataset = dataset = check_storage(dataset, self.shape, reading)
        self._raw = None if self._parts or stored.shape else _raw_view(dataset)
        # HDF5 would unpack a chunk that is too large for its cache anew for every block.
        self._keeps_chunk = bool(
            self.chunks
            and dataset.id.get_create_plist().get_nfilters()
            and math.prod(self.chunks) * stored.base.itemsize > objects.CHUNK_CACHE_BYTES
        )
        self._kept: tuple[tuple[slice, slice], np.ndarray] | None = None

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        if self._raw:
            self._raw.copy(rows, columns, out)
        elif self._keeps_chunk:
            for part_rows, part_columns, part in slabs(rows, columns, out, self.chunks, 1):
                self._convert(self._from_kept_chunk(part_rows, part_columns), part)
        elif out.dtype == self._stored and out.flags.c_contiguous:
            self._read_directly(rows, columns, out)
        else:
            cells = min(_CHUNKS_PER_CALL * math.prod(self.chunks), 1 << 17) if self.chunks else None
            for slab_rows, slab_columns, part in slabs(rows, columns, out, self.chunks, cells):
                self._convert(self._read(slab_rows, slab_columns), part)

    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        if self._dataset.ndim == 2:
            return self._dataset[rows, columns]
        values = self._dataset[rows] if self._dataset.ndim else self._dataset[()][rows]
        return values.reshape(len(values), -1)[:, columns]

    def _read_directly(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        height, width = self.chunks or self.shape
        across = min(-(-out.shape[1] // width), _CHUNKS_PER_CALL)
        for part_rows, out_rows in cuts(rows, height * (_CHUNKS_PER_CALL // across)):
            for part_columns, out_columns in cuts(columns, width * _CHUNKS_PER_CALL):
                if self.is_vector:
                    self._dataset.read_direct(out[:, 0], part_rows, out_rows)
                else:
                    self._dataset.read_direct(out, (part_rows, part_columns), (out_rows, out_columns))

    def _from_kept_chunk(self, rows: slice, columns: slice) -> np.ndarray:
        height, width = self.chunks or self.shape
        top, left = rows.start - rows.start % height, columns.start - columns.start % width
        place, kept = (slice(top, top + height), slice(left, left + width)), self._kept
        if kept is None or kept[0] != place:
            kept = self._kept = None  # Free the old one first.
            kept = self._kept = place, self._read(*place)
        return kept[1][rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]

    def _convert(self, values: np.ndarray, out: np.ndarray) -> None:
        if self._parts:
            cast(out.real, values[self._parts[0]])
            if out.dtype.kind == "c":
                cast(out.imag, values[self._parts[1]])
        else:
            cast(out, values)


def stored_type(dataset: h5py.Dataset) -> np.dtype:
    try:
        stored = dataset.dtype
    except (TypeError, ValueError):
        stored_as = dataset.id.get_type()
        kind = {h5py.h5t.INTEGER: "integers", h5py.h5t.FLOAT: "floats"}.get(stored_as.get_class(), "values")
        raise Unreadable(
            f"holds {8 * stored_as.get_size()}-bit {kind} that have no exact NumPy type; "
            "save it as int64 or float64"
        ) from None
    if h5py.check_string_dtype(stored):
        raise NotAMatrix("text")
    if h5py.check_ref_dtype(stored):
        raise NotAMatrix("an array of object references")
    if h5py.check_vlen_dtype(stored):
        raise NotAMatrix("an array of lists of varying length")
    return stored


def check_storage(dataset: h5py.Dataset, shape: tuple[int, int], reading: Reading) -> h5py.Dataset:
    """Make sure that the values exist and can be unpacked; return the dataset to read them from.

    HDF5 itself returns the fill value, without complaint, for whatever it cannot find.
    """
    reading.files.add(objects.path_of(dataset))
    _load_filters(dataset)
    if not all(shape):
        return dataset
    if dataset.external:
        return _with_external_files(dataset, reading)
    if dataset.is_virtual:
        stored, expected, unit = _check_virtual_sources(dataset, reading), dataset.size, "cells"
    elif dataset.chunks:
        expected = math.prod(-(-n // chunk) for n, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        stored, unit = dataset.id.get_num_chunks(), "chunks"
    else:
        stored, expected, unit = int(dataset.id.get_storage_size() > 0), 1, "datasets"
    refuse_if_hollow(shape, dataset.dtype.base, stored, expected, unit)
    if stored < expected:
        share = f"{expected - stored} of {expected} {unit}" if stored else "the data"
        reading.note(f"warning: {share} were never written, and read as the dataset's fill value")
    return dataset


def _complex_parts(stored: np.dtype) -> tuple[str, str] | None:
    names = {name.lower(): name for name in stored.names or ()}
    for real, imaginary in _COMPLEX_FIELDS:
        if names.keys() == {real, imaginary} and all(stored[name].kind in "iuf" for name in names.values()):
            return names[real], names[imaginary]
    return None


def _complex_type(stored: np.dtype) -> np.dtype:
    parts = [number_type(stored[index]) for index in (0, 1)]
    if any(part.kind != "f" and part.itemsize == 8 for part in parts):
        raise Unreadable("holds complex 64-bit integers, which have no exact NumPy type; save it as double")
    is_single = all(part.kind == "f" and part.itemsize <= 4 for part in parts)
    return np.dtype(np.complex64 if is_single else np.complex128)


def _raw_view(dataset: h5py.Dataset) -> RawArray | None:
    """Go past HDF5 for contiguous data: it reads 64 KiB, or makes a system call, for each piece of a row."""
    is_contiguous = dataset.id.get_create_plist().get_layout() == h5py.h5d.CONTIGUOUS
    if not is_contiguous or dataset.external or dataset.file.driver != "sec2":
        return None
    if not dataset.id.get_storage_size() or dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype):
        return None
    return RawArray(objects.descriptor_of(dataset), dataset.id.get_offset(), dataset.shape, dataset.dtype)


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


def _find_part(name: str, dataset: h5py.Dataset, prefix_variable: str) -> Path:
    path = objects.find_beside(name, dataset, prefix_variable)
    if path is None:
        beside = objects.path_of(dataset).name
        raise Unreadable(f"keeps its data in {name}, and that file is missing; put it beside {beside}")
    return path


def _with_external_files(dataset: h5py.Dataset, reading: Reading) -> h5py.Dataset:
    """Check raw files that hold the values. HDF5 would look for them in the working directory only."""
    access, missing = (
        h5py.h5p.create(h5py.h5p.DATASET_ACCESS),
        dataset.size * dataset.id.get_type().get_size(),
    )
    for name, offset, size in dataset.external:
        path = _find_part(name, dataset, "HDF5_EXTFILE_PREFIX")
        if path.stat().st_size < offset + min(size, missing):
            raise Damaged(f"{name}, which holds its data, is too short")
        missing -= min(size, missing)
        reading.files.add(path)
        if not Path(name).is_absolute():
            access.set_efile_prefix(bytes(path).removesuffix(bytes(Path(name))))
    file, name = dataset.file, h5py.h5i.get_name(dataset.id)
    dataset.id.close()  # An open dataset keeps the prefix that it was opened with.
    return h5py.Dataset(h5py.h5d.open(file.id, name, access))


def _check_virtual_sources(dataset: h5py.Dataset, reading: Reading, depth: int = 0) -> int:
    """Return the number of cells that have a source."""
    if depth > 8:
        raise Damaged("its virtual sources form a loop")
    cells = 0
    for region, file_name, name, _ in dataset.virtual_sources():
        if "%b" in file_name + name:
            raise Unreadable("is a virtual dataset that grows by a pattern of names; copy it with h5repack")
        file_name, name = file_name.replace("%%", "%"), name.replace("%%", "%")
        path = (
            objects.path_of(dataset)
            if file_name == "."
            else _find_part(file_name, dataset, "HDF5_VDS_PREFIX")
        )
        try:
            with objects.open_file(path) as file:
                source = file.get(name)
                if not isinstance(source, h5py.Dataset):
                    raise Unreadable(f"has no dataset {name}")
                if source.is_virtual:
                    _check_virtual_sources(source, reading, depth + 1)
                _load_filters(source)
                reading.files |= {path, objects.path_of(source)}
        except Unreadable as error:
            raise error if depth else Unreadable(f"keeps its data in {path.name}, which {error}") from None
        is_unlimited = (
            region.get_select_type() == h5py.h5s.SEL_HYPERSLABS
            and region.is_regular_hyperslab()
            and any(h5py.h5s.UNLIMITED in numbers for numbers in region.get_regular_hyperslab())
        )
        cells += dataset.size if is_unlimited else region.get_select_npoints()
    return cells

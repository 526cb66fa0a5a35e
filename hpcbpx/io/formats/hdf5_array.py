"""The numbers of one HDF5 dataset, as they are stored."""

import math

import h5py
import numpy as np

from hpcbpx.io.formats import hdf5_objects as objects
from hpcbpx.io.formats.hdf5_storage import check_storage
from hpcbpx.io.formats.raw import RawArray
from hpcbpx.io.source import (
    NotAMatrix,
    Reading,
    Source,
    Unreadable,
    cast,
    cuts,
    matrix_shape,
    number_type,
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
        check_storage(dataset, self.shape, reading)
        self._dataset = dataset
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

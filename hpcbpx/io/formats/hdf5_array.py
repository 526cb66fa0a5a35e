"""The numbers of one HDF5 dataset, as they are stored."""

import math

import h5py
import numpy as np

from hpcbpx.io.formats import hdf5_objects as objects
from hpcbpx.io.formats.hdf5_storage import StoredCells, is_in_plain_file
from hpcbpx.io.formats.hdf5_virtual import open_cells
from hpcbpx.io.formats.raw import RawArray
from hpcbpx.io.source import (
    NotAMatrix,
    Reading,
    Source,
    Unreadable,
    cast,
    cuts,
    matrix_axes,
    matrix_shape,
    number_type,
    slabs,
)

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("re_", "im_"), ("real", "imaginary"))
# HDF5 allocates some kilobytes for each chunk that one call touches.
_CHUNKS_PER_CALL = 256


class Hdf5Array(Source):
    """A dataset as a matrix. `axes` are those of the dataset's axes that are its rows and columns."""

    def __init__(
        self,
        dataset: h5py.Dataset,
        reading: Reading,
        dtype: np.dtype | None = None,
        part: str = "",
        *,
        lengths: tuple[int, ...] | None = None,
        is_reversed: bool = False,
    ) -> None:
        """`dtype` is the type that the values mean, if the stored one does not say.

        `part` names the dataset within a larger operand. `lengths` is its shape once the caller has padded
        it. `is_reversed` says that its writer shows the axes in the opposite order.
        """
        self._stored = stored = objects.stored_type(dataset)
        self._parts = _complex_parts(stored)
        shape = objects.stated_shape(dataset)
        if shape is None:
            raise NotAMatrix("a dataset without a shape")
        self.dtype = dtype or (
            _complex_type(stored) if self._parts else number_type(stored.base, math.prod(shape))
        )
        if sum(length > 1 for length in shape) > 2 or is_reversed:  # Refuse it before any source is opened.
            matrix_axes((shape + stored.shape)[:: -1 if is_reversed else 1], Reading())
        self.cells = cells = open_cells(dataset, reading, part)
        # The elements of a dataset may be arrays themselves, whose axes then come last.
        self._lengths = cells.shape + stored.shape
        self.axes = matrix_axes((lengths or cells.shape) + stored.shape, reading)
        self.shape = self._as_matrix(self._lengths)
        self.is_vector = len(self.axes) == 1
        if cells.chunks or stored.shape:
            self.chunks = self._as_matrix((cells.chunks or (1,) * len(cells.shape)) + stored.shape)
        is_plain = isinstance(cells, StoredCells) and not self._parts and not stored.shape
        self._raw = _raw_view(dataset, self.shape) if is_plain else None
        # HDF5 would unpack a chunk that is too large for its cache anew for every block.
        self._keeps_chunk = bool(
            self.chunks
            and dataset.id.get_create_plist().get_nfilters()
            and math.prod(self.chunks) * stored.base.itemsize > objects.CHUNK_CACHE_BYTES
        )
        self._kept: tuple[tuple[slice, slice], np.ndarray] | None = None

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        is_direct = out.dtype == self._stored
        if self._raw:
            self._raw.copy(rows, columns, out)
        elif self._keeps_chunk:
            for part_rows, part_columns, part in slabs(rows, columns, out, self.chunks, 1):
                self._convert(self._from_kept_chunk(part_rows, part_columns), part)
        elif is_direct and out.flags.c_contiguous and isinstance(self.cells, StoredCells):
            self._read_directly(self.cells, rows, columns, out)
        else:
            cells = min(_CHUNKS_PER_CALL * math.prod(self.chunks), 1 << 17) if self.chunks else None
            for slab_rows, slab_columns, part in slabs(rows, columns, out, self.chunks, cells):
                if is_direct and part.flags.c_contiguous:
                    spans = self._spans(slab_rows, slab_columns)
                    self.cells.read(spans, part.reshape([len(span) for span in spans]), self._stored)
                else:
                    self._convert(self._read(slab_rows, slab_columns), part)

    def _as_matrix(self, lengths: tuple[int, ...]) -> tuple[int, int]:
        return matrix_shape(tuple(lengths[axis] for axis in self.axes))

    def _spans(self, rows: slice, columns: slice) -> list[range]:
        """A block's indices along each of the dataset's axes."""
        parts = dict(zip(self.axes, (rows, columns), strict=False))
        return [range(length)[parts.get(axis, slice(1))] for axis, length in enumerate(self._lengths)]

    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        spans, rank = self._spans(rows, columns), len(self.cells.shape)
        values = np.empty([len(span) for span in spans[:rank]], self._stored)
        self.cells.read(spans[:rank], values, self._stored)
        values = values[(slice(None),) * rank + tuple(slice(span.start, span.stop) for span in spans[rank:])]
        return values.reshape(self._as_matrix(values.shape))

    def _read_directly(self, cells: StoredCells, rows: slice, columns: slice, out: np.ndarray) -> None:
        height, width = self.chunks or self.shape
        across = min(-(-out.shape[1] // width), _CHUNKS_PER_CALL)
        whole = out.reshape([len(span) for span in self._spans(rows, columns)])
        for part_rows, out_rows in cuts(rows, height * (_CHUNKS_PER_CALL // across)):
            for part_columns, out_columns in cuts(columns, width * _CHUNKS_PER_CALL):
                corner = tuple(span.start for span in self._spans(out_rows, out_columns))
                cells.read_into(self._spans(part_rows, part_columns), whole, self._stored, corner)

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


def _raw_view(dataset: h5py.Dataset, shape: tuple[int, int]) -> RawArray | None:
    """Go past HDF5 for contiguous data: it reads 64 KiB, or makes a system call, for each piece of a row."""
    if not is_in_plain_file(dataset) or dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype):
        return None
    return RawArray(objects.descriptor_of(dataset), dataset.id.get_offset(), shape, dataset.dtype)

"""NumPy's .npz archives, among them those in which SciPy and the package `sparse` save a sparse matrix."""

import math
import os
import struct
import threading
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from hpcbpx.io.formats import npy
from hpcbpx.io.formats.sparse import CompressedRows
from hpcbpx.io.formats.streams import Spool, members, open_zip
from hpcbpx.io.formats.unsorted import UnsortedEntries
from hpcbpx.io.source import (
    SLAB_BYTES,
    Container,
    Damaged,
    Entries,
    NotAMatrix,
    Reading,
    Source,
    Transposed,
    Unreadable,
    as_text,
    cuts,
    format_shape,
    matrix_shape,
    number_type,
    squeezed,
)

_PIECE = 1 << 16
_COLUMN = slice(0, 1)


class NpzFile(Container):
    """An open .npz archive. A sparse one is one matrix, without a name."""

    is_light = True

    def __init__(self, path: Path) -> None:
        self._archive = open_zip(path)
        listed = members(self._archive).items()
        self._members = {name.removesuffix(".npy"): info for name, info in listed if name.endswith(".npy")}
        names = self._members.keys()
        self._is_sparse = names >= {"shape", "data"} and (
            "format" in names or "coords" in names or names == {"shape", "data", "indices", "indptr"}
        )
        self.kind = "sparse .npz" if self._is_sparse else "NumPy .npz"

    def names(self) -> Iterable[str]:
        return [""] if self._is_sparse else self._members

    def open(self, name: str, reading: Reading) -> Source:
        return self._open_sparse(reading) if self._is_sparse else self._member(name, reading)

    def close(self) -> None:
        self._archive.close()

    def _member(self, name: str, reading: Reading, is_flat: bool = False) -> "_Member":
        if name not in self._members:
            raise Damaged(f"its part {name!r} is missing")
        return _Member(self._archive, self._members[name], reading, is_flat)

    def _small(self, name: str) -> np.ndarray:
        with self._archive.open(self._members[name]) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    def _open_sparse(self, reading: Reading) -> Source:
        lengths = tuple(map(int, self._small("shape")))
        if len(lengths) not in (1, 2):
            raise NotAMatrix(
                f"a sparse {len(lengths)}-D array ({format_shape(lengths)})", "save a 2-D slice of it"
            )
        if "fill_value" in self._members and self._small("fill_value") != 0:
            raise Unreadable("is sparse, but its other cells are not zero; save it as a dense array")
        layout = "coo" if "coords" in self._members else "csr"
        if "format" in self._members:
            layout = as_text(self._small("format"))
        elif layout == "csr":
            reading.warn(
                "it does not say whether it is CSR or CSC, and was read as CSR; use scipy.sparse.save_npz"
            )
        reading.note(f"sparse matrix ({layout.upper()})")
        shape, data = matrix_shape(lengths), self._member("data", reading, is_flat=True)
        if layout in ("csr", "csc") and len(data.header.shape) != 1:
            raise Damaged("its values are not a vector")
        source: Source
        if layout in ("csr", "csc"):
            vectors = self._member("indptr", reading), self._member("indices", reading), data
            is_by_rows = layout == "csr" and len(lengths) == 2  # A vector is stored as a row.
            source = CompressedRows(shape if is_by_rows else shape[::-1], *vectors)
            source = source if is_by_rows else Transposed(source)
        elif listing := {"coo": self._listed, "bsr": self._in_blocks, "dia": self._in_diagonals}.get(layout):
            source = UnsortedEntries(shape, data.dtype, data.shape[0], lambda: listing(shape, data, reading))
        else:
            raise Unreadable(f"is sparse in the unknown format {layout!r}; save it as CSR")
        source.is_vector = len(lengths) == 1
        return source

    def _listed(self, shape: tuple[int, int], data: "_Member", reading: Reading) -> Iterator[Entries]:
        if "coords" in self._members:
            both = self._member("coords", reading)
            places = (
                [both]
                if both.is_vector
                else [_Column(Transposed(both), axis) for axis in range(both.shape[0])]
            )
        else:
            places = [self._member(name, reading) for name in ("row", "col")]
        if any(vector.shape != data.shape for vector in places):
            raise Damaged("it has not as many places as values")
        for span, _ in cuts(slice(0, data.shape[0]), _PIECE):
            rows, *columns = (_read(vector, span) for vector in places)
            yield Entries(rows, columns[0] if columns else np.zeros_like(rows), _read(data, span))

    def _in_blocks(self, shape: tuple[int, int], data: "_Member", reading: Reading) -> Iterator[Entries]:
        _, height, width = data.header.shape
        indptr, indices = self._member("indptr", reading), self._member("indices", reading)
        starts = _read(indptr, slice(0, indptr.shape[0]))
        for span, _ in cuts(slice(0, int(starts[-1]) * height * width), _PIECE):
            block, row, column = data.places(span)
            blocks = slice(int(block.min()), int(block.max()) + 1)
            lefts = _read(indices, blocks).astype(np.int64)[block - blocks.start] * width
            yield Entries(
                (np.searchsorted(starts, block, "right") - 1) * height + row,
                lefts + column,
                _read(data, span),
            )

    def _in_diagonals(self, shape: tuple[int, int], data: "_Member", reading: Reading) -> Iterator[Entries]:
        offsets = self._small("offsets")
        for span, _ in cuts(slice(0, data.shape[0]), _PIECE):
            diagonal, columns = data.places(span)
            rows = columns - offsets[diagonal]
            inside = (rows >= 0) & (rows < shape[0]) & (columns < shape[1])
            yield Entries(rows[inside], columns[inside], _read(data, span)[inside])


class _Member(Source):
    """An array of the archive. `is_flat` makes it a vector of its values in their stored order.

    The first read goes through it once, which tests its checksum and unpacks it if it is compressed.
    """

    def __init__(
        self, archive: zipfile.ZipFile, info: zipfile.ZipInfo, reading: Reading, is_flat: bool
    ) -> None:
        self._archive, self._info, self._reading = archive, info, reading
        with archive.open(info) as stream:
            self.header = header = npy.read_header(stream)
        count = math.prod(header.shape)
        self.dtype = number_type(header.stored, count)
        self._seen_as = header._replace(shape=(count,)) if is_flat else header
        lengths = squeezed(self._seen_as.shape, reading)
        self.shape, self.is_vector = matrix_shape(lengths), len(lengths) == 1
        if header.size + count * header.stored.itemsize > info.file_size:
            raise Damaged(f"{info.filename} is too short for {format_shape(header.shape)} values")
        self._values: Source | None = None
        self._lock = threading.Lock()

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        with self._lock:
            self._values = self._values or npy.open_values(self._seen_as, *self._locate(), self._reading)
        self._values.copy(rows, columns, out)

    def places(self, span: slice) -> tuple[np.ndarray, ...]:
        """The indices of some values of a flat member."""
        return np.unravel_index(
            np.arange(span.start, span.stop), self.header.shape, "F" if self.header.by_columns else "C"
        )

    def _locate(self) -> tuple[int, int]:
        """The file that has the plain values, and where they begin."""
        if self._info.compress_type != zipfile.ZIP_STORED:
            self._spool = Spool()
            for index, piece in enumerate(self._pieces()):
                self._spool.write(index * SLAB_BYTES, piece)
            return self._spool.descriptor, self.header.size
        if (checked := f"checksum of {self._info.filename}") not in self._reading.known:
            self._reading.known[checked] = all(self._pieces())
        assert self._archive.fp
        descriptor, start = self._archive.fp.fileno(), self._info.header_offset
        # A member's own header has 30 bytes, which end with the lengths of two more fields.
        return descriptor, start + 30 + sum(
            struct.unpack("<2H", os.pread(descriptor, 4, start + 26))
        ) + self.header.size

    def _pieces(self) -> Iterator[bytes]:
        with self._archive.open(self._info) as stream:
            while piece := stream.read(SLAB_BYTES):
                yield piece


class _Column(Source):
    """One column of a matrix."""

    def __init__(self, matrix: Source, place: int) -> None:
        self.shape, self.dtype = (matrix.shape[0], 1), matrix.dtype
        self._matrix, self._place = matrix, place

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        self._matrix.copy(rows, slice(self._place, self._place + 1), out)


def _read(vector: Source, span: slice) -> np.ndarray:
    return vector.block(span, _COLUMN)[:, 0]

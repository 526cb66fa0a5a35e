"""AnnData's groups: sparse matrices in the old and the new layout, and data frames."""

import h5py
import numpy as np

from hpcbpx.io.formats import hdf5_objects as objects
from hpcbpx.io.formats.frames import SideBySide
from hpcbpx.io.formats.hdf5_array import Hdf5Array
from hpcbpx.io.formats.sparse import CompressedRows
from hpcbpx.io.source import Damaged, NotAMatrix, Reading, Source, Transposed


def encoding(group: h5py.Group) -> str:
    """Return what a group encodes, or "" if it merely holds other objects."""
    if old := objects.text_attribute(group, "h5sparse_format"):
        return f"{old}_matrix"
    new = objects.text_attribute(group, "encoding-type")
    return "" if new in ("anndata", "MuData", "dict", "raw") else new


def open_group(group: h5py.Group, reading: Reading) -> Source:
    kind = encoding(group)
    if kind == "dataframe":
        return _open_frame(group, reading)
    if kind not in ("csr_matrix", "csc_matrix"):
        raise NotAMatrix(f"an AnnData {kind} group")
    shape = group.attrs.get("shape", group.attrs.get("h5sparse_shape", ()))
    if np.shape(shape) != (2,) or not all(part in group for part in ("indptr", "indices", "data")):
        raise Damaged("a sparse group needs a shape, indptr, indices and data")
    starts, indices, values = (
        Hdf5Array(objects.follow(group, part), reading) for part in ("indptr", "indices", "data")
    )
    reading.note(f"AnnData sparse matrix ({kind[:3].upper()}): made dense block by block")
    rows, columns = map(int, shape)
    if kind == "csr_matrix":
        return CompressedRows((rows, columns), starts, indices, values)
    return Transposed(CompressedRows((columns, rows), starts, indices, values))


def _open_frame(group: h5py.Group, reading: Reading) -> Source:
    columns: list[Source] = []
    for name in map(objects.decode, group.attrs.get("column-order", ())):
        column = objects.follow(group, name)
        # Old files store a category as its integer code, with a reference to the labels.
        if isinstance(column, h5py.Group) or "categories" in column.attrs or column.dtype.kind not in "biufc":
            raise NotAMatrix(
                f"an AnnData frame with text, categories or a mask in column {name!r}", "name one column"
            )
        columns.append(Hdf5Array(column, reading))
    if not columns:
        raise NotAMatrix("an AnnData frame without columns")
    reading.note("AnnData frame: its columns in order, without the index")
    return SideBySide(columns, [np.array([place]) for place in range(len(columns))])

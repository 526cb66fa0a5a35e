"""AnnData's groups: sparse matrices in the old and the new layout, data frames, and arrays with a mask."""

import h5py
import numpy as np

from hpcbpx.io.formats import hdf5_objects as objects
from hpcbpx.io.formats.frames import SideBySide
from hpcbpx.io.formats.hdf5_array import Hdf5Array
from hpcbpx.io.formats.missing import Masked
from hpcbpx.io.formats.netcdf4 import open_variable
from hpcbpx.io.formats.sparse import CompressedRows
from hpcbpx.io.source import Damaged, NotAMatrix, Reading, Source, Transposed

_NULLABLE = ("nullable-integer", "nullable-boolean")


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
    if kind in _NULLABLE:
        return _open_nullable(group, reading)
    if kind not in ("csr_matrix", "csc_matrix"):
        raise NotAMatrix(f"an AnnData {kind} group")
    shape = group.attrs.get("shape", group.attrs.get("h5sparse_shape", ()))
    if np.shape(shape) != (2,) or not all(part in group for part in ("indptr", "indices", "data")):
        raise Damaged("a sparse group needs a shape, indptr, indices and data")
    starts, indices = (
        Hdf5Array(objects.follow(group, part), reading, part=part) for part in ("indptr", "indices")
    )
    values = open_variable(objects.follow(group, "data"), reading, "data")
    reading.note(f"AnnData sparse matrix ({kind[:3].upper()}): made dense block by block")
    rows, columns = map(int, shape)
    if kind == "csr_matrix":
        return CompressedRows((rows, columns), starts, indices, values)
    return Transposed(CompressedRows((columns, rows), starts, indices, values))


def _open_nullable(group: h5py.Group, reading: Reading) -> Source:
    if "values" not in group or "mask" not in group:
        raise Damaged("a nullable array needs values and a mask")
    values, mask = (
        Hdf5Array(objects.follow(group, part), reading, part=f"{group.name}/{part}")
        for part in ("values", "mask")
    )
    if values.shape != mask.shape:
        raise Damaged("its values and its mask differ in shape")
    return Masked(values, mask, group.name, reading)


def _open_frame(group: h5py.Group, reading: Reading) -> Source:
    columns: list[Source] = []
    for name in map(objects.decode, group.attrs.get("column-order", ())):
        column = objects.follow(group, name)
        if isinstance(column, h5py.Group) and encoding(column) in _NULLABLE:
            columns.append(_open_nullable(column, reading))
            continue
        # Old files store a category as its integer code, with a reference to the labels.
        if isinstance(column, h5py.Group) or "categories" in column.attrs or column.dtype.kind not in "biufc":
            raise NotAMatrix(
                f"an AnnData frame with text or categories in column {name!r}", "name one column"
            )
        columns.append(open_variable(column, reading, f"column {name!r}"))
    if not columns:
        raise NotAMatrix("an AnnData frame without columns")
    reading.note("AnnData frame: its columns in order, without the index")
    return SideBySide(columns, [np.array([place]) for place in range(len(columns))])

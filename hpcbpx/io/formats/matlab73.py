"""MATLAB v7.3 variables, which are HDF5 objects with their dimensions reversed."""

import h5py
import numpy as np

from hpcbpx.io.formats import hdf5_objects as objects
from hpcbpx.io.formats import matlab
from hpcbpx.io.formats.hdf5_array import Hdf5Array
from hpcbpx.io.formats.sparse import CompressedRows
from hpcbpx.io.source import Damaged, InMemory, Reading, Source, Transposed, matrix_shape


def open_variable(item: h5py.Group | h5py.Dataset, reading: Reading) -> Source:
    kind = objects.text_attribute(item, "MATLAB_class")
    field = next(iter(item), None) if kind == "struct" and isinstance(item, h5py.Group) else None
    dtype = matlab.class_type(kind, f"name a field, such as {item.name}/{field}" if field else "")
    if np.any(item.attrs.get("MATLAB_empty", 0)):  # The dataset holds the dimensions, not values.
        raise matlab.empty_array()
    if isinstance(item, h5py.Group):
        return _open_sparse(item, dtype, reading)
    matrix_shape(item.shape[::-1])
    reading.note("MATLAB v7.3 stores matrices transposed: read as MATLAB shows it")
    return Transposed(_values(item, dtype, reading))


def _values(dataset: h5py.Dataset, dtype: np.dtype, reading: Reading) -> Source:
    return Hdf5Array(dataset, reading, dtype if dtype.kind == "b" else None)


def _open_sparse(group: h5py.Group, dtype: np.dtype, reading: Reading) -> Source:
    if "MATLAB_sparse" not in group.attrs or "jc" not in group:
        raise Damaged("a sparse MATLAB matrix needs a row count and column starts")
    starts = Hdf5Array(group["jc"], reading)
    indices: Source
    values: Source
    if "ir" in group and "data" in group:
        indices, values = Hdf5Array(group["ir"], reading), _values(group["data"], dtype, reading)
    else:  # All zero.
        indices = values = InMemory(np.empty((0, 1), dtype))
    reading.note(matlab.SPARSE_NOTE)
    rows = int(np.asarray(group.attrs["MATLAB_sparse"]).item())
    return Transposed(CompressedRows((starts.shape[0] - 1, rows), starts, indices, values))

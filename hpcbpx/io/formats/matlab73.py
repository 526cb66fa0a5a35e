"""MATLAB v7.3 variables, which are HDF5 objects with their dimensions reversed."""

import h5py
import numpy as np

from hpcbpx.io.formats import hdf5_objects as objects
from hpcbpx.io.formats import matlab
from hpcbpx.io.formats.hdf5_array import Hdf5Array
from hpcbpx.io.formats.sparse import CompressedRows
from hpcbpx.io.source import Damaged, InMemory, Reading, Source, Transposed


def open_variable(item: h5py.Group | h5py.Dataset, reading: Reading) -> Source:
    kind = objects.text_attribute(item, "MATLAB_class")
    field = next(iter(item), None) if kind == "struct" and isinstance(item, h5py.Group) else None
    dtype = matlab.class_type(kind, f"name a field, such as {item.name}/{field}" if field else "")
    if np.any(item.attrs.get("MATLAB_empty", 0)):  # The dataset holds the dimensions, not values.
        raise matlab.empty_array()
    if isinstance(item, h5py.Group):
        return _open_sparse(item, dtype, reading)
    values = _values(item, dtype, reading)
    if values.is_vector and reading.has_extra_axes:  # A column, as MATLAB's squeeze makes it.
        return values
    reading.note("MATLAB v7.3 stores matrices transposed: read as MATLAB shows it")
    return Transposed(values)


def _values(dataset: h5py.Dataset, dtype: np.dtype, reading: Reading, part: str = "") -> Source:
    return Hdf5Array(dataset, reading, dtype if dtype.kind == "b" else None, part, is_reversed=True)


def _open_sparse(group: h5py.Group, dtype: np.dtype, reading: Reading) -> Source:
    if "MATLAB_sparse" not in group.attrs or "jc" not in group:
        raise Damaged("a sparse MATLAB matrix needs a row count and column starts")
    starts = Hdf5Array(objects.follow(group, "jc"), reading, part="jc")
    indices: Source
    values: Source
    if "ir" in group and "data" in group:
        indices = Hdf5Array(objects.follow(group, "ir"), reading, part="ir")
        values = _values(objects.follow(group, "data"), dtype, reading, "data")
    else:  # All zero.
        indices = values = InMemory(np.empty((0, 1), dtype))
    reading.note(matlab.SPARSE_NOTE)
    rows = int(np.asarray(group.attrs["MATLAB_sparse"]).item())
    return Transposed(CompressedRows((starts.shape[0] - 1, rows), starts, indices, values))

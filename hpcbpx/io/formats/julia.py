"""Variables in Julia's JLD2 and JLD files, which are HDF5 datasets with their dimensions reversed."""

import h5py
import numpy as np

from hpcbpx.io.formats.hdf5_array import Hdf5Array
from hpcbpx.io.formats.hdf5_objects import stored_type
from hpcbpx.io.formats.sparse import CompressedRows
from hpcbpx.io.source import (
    InMemory,
    NotAMatrix,
    Reading,
    Source,
    Transposed,
    matrix_shape,
    number_type,
    squeezed,
)

HEADERS = (b"HDF5-based Julia Data Format", b"Julia data file (HDF5)")

_SPARSE_FIELDS = ["m", "n", "colptr", "rowval", "nzval"]


def open_variable(dataset: h5py.Dataset, reading: Reading) -> Source:
    stored = stored_type(dataset)
    if "dimensions" in dataset.attrs and dataset.shape is None:  # An array without elements.
        shape = matrix_shape(squeezed(tuple(dataset.attrs["dimensions"])[::-1], reading))
        if 0 in shape:
            return InMemory(np.empty(shape, number_type(stored)))
    if stored.names and dataset.shape == ():
        fields = [name.removesuffix("_") for name in stored.names]
        if fields == _SPARSE_FIELDS:
            return _open_sparse(dataset, reading)
        raise NotAMatrix(f"a Julia struct (fields {', '.join(fields[:5])})", "save Matrix(x) instead")
    is_boolean = dataset.id.get_type().get_class() == h5py.h5t.BITFIELD and stored.itemsize == 1
    source = Hdf5Array(dataset, reading, np.dtype(bool) if is_boolean else None, is_reversed=True)
    if source.is_vector:
        return source
    reading.note("Julia stores matrices transposed: read as Julia shows it")
    return Transposed(source)


def _open_sparse(dataset: h5py.Dataset, reading: Reading) -> Source:
    rows, columns, *references = dataset[()]
    starts, indices, values = (open_variable(dataset.file[reference], reading) for reference in references)
    reading.note("Julia sparse matrix")
    return Transposed(CompressedRows((int(columns), int(rows)), starts, indices, values, first_index=1))

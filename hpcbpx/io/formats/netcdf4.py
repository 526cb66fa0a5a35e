"""NetCDF-4 variables, which are HDF5 datasets with attributes."""

import h5py
import numpy as np

from hpcbpx.io.formats.hdf5_array import Hdf5Array
from hpcbpx.io.formats.hdf5_objects import text_attribute
from hpcbpx.io.formats.netcdf import ATTRIBUTES, unpacked
from hpcbpx.io.source import NotAMatrix, Reading, Source, matrix_shape


def is_bare_dimension(item: h5py.HLObject) -> bool:
    return text_attribute(item, "NAME").startswith("This is a netCDF dimension but not")


def open_variable(dataset: h5py.Dataset, reading: Reading) -> Source:
    if is_bare_dimension(dataset):
        raise NotAMatrix("a NetCDF dimension")
    is_netcdf = "_NCProperties" in dataset.file.attrs or any(
        mark in dataset.attrs for mark in ("_Netcdf4Dimid", "_Netcdf4Coordinates")
    )
    attributes = {key: dataset.attrs[key] for key in ATTRIBUTES if key in dataset.attrs}
    stored: Source = Hdf5Array(dataset, reading)
    if is_netcdf and None in dataset.maxshape:
        shape = matrix_shape(tuple(_length(dataset, axis) for axis in range(dataset.ndim)))
        if shape != stored.shape:
            stored = _Padded(stored, shape, attributes.get("_FillValue", dataset.fillvalue))
    return unpacked(stored, attributes, is_netcdf, reading)


def _length(dataset: h5py.Dataset, axis: int) -> int:
    """An unlimited dimension is as long as the longest variable along it; the others lag behind."""
    lengths = [dataset.shape[axis]]
    if dataset.maxshape[axis] is None:
        file = dataset.file
        for scale in dataset.dims[axis].values():
            lengths.append(len(scale))
            lengths += [file[user].shape[along] for user, along in scale.attrs.get("REFERENCE_LIST", ())]
    return max(lengths)


class _Padded(Source):
    def __init__(self, stored: Source, shape: tuple[int, int], padding: np.ndarray) -> None:
        self.shape, self.dtype, self.chunks, self.is_vector = (
            shape,
            stored.dtype,
            stored.chunks,
            stored.is_vector,
        )
        self._stored, self._padding = stored, padding

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        out[...] = self._padding
        bottom, right = min(rows.stop, self._stored.shape[0]), min(columns.stop, self._stored.shape[1])
        if bottom > rows.start and right > columns.start:
            written = out[: bottom - rows.start, : right - columns.start]
            self._stored.copy(slice(rows.start, bottom), slice(columns.start, right), written)

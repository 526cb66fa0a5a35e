"""HDF5 datasets with the attributes of NetCDF-4 or of R. A plain dataset is the case with none."""

from typing import Any

import h5py
import numpy as np

from hpcbpx.io.formats import netcdf
from hpcbpx.io.formats.hdf5_array import Hdf5Array
from hpcbpx.io.formats.hdf5_attributes import conventions_of
from hpcbpx.io.formats.hdf5_objects import decode, stated_shape, text_attribute
from hpcbpx.io.formats.hdf5_virtual import VirtualCells
from hpcbpx.io.labels import Labels, from_vector
from hpcbpx.io.scales import MARK
from hpcbpx.io.source import NotAMatrix, Reading, Source, matrix_axes, matrix_shape


def is_bare_dimension(item: h5py.HLObject) -> bool:
    return text_attribute(item, "NAME").startswith("This is a netCDF dimension but not")


def open_variable(dataset: h5py.Dataset, reading: Reading, part: str = "") -> Source:
    """`part` names the dataset within a larger operand."""
    if is_bare_dimension(dataset):
        raise NotAMatrix("a NetCDF dimension")
    attributes = conventions_of(dataset)
    lengths = None
    if netcdf.IS_NETCDF in attributes and not dataset.is_virtual and None in (dataset.maxshape or ()):
        lengths = tuple(_length(dataset, axis) for axis in range(dataset.ndim))
    array = Hdf5Array(dataset, reading, part=part, lengths=lengths)
    stored: Source = array
    if lengths and lengths != dataset.shape:
        reading.warn("it is shorter than its unlimited dimension, so its last cells were never written")
        padding = attributes.get("_FillValue", netcdf.DEFAULT_FILL.get(array.dtype.name, 0))
        shape = matrix_shape(tuple(lengths[axis] for axis in array.axes))
        stored = _Padded(array, shape, np.asarray(padding).astype(array.dtype), all(dataset.shape))
    if isinstance(array.cells, VirtualCells):
        attributes = _with_those_of_sources(attributes, array.cells, dataset.dtype, reading)
    return netcdf.unpacked(stored, attributes, part, reading)


def labels(dataset: h5py.Dataset, axis: int) -> Labels | None:
    """The first dimension scale along an axis of the matrix. NetCDF-4 keeps its coordinates in those."""
    if "DIMENSION_LIST" not in dataset.attrs:
        return None
    axes = matrix_axes((stated_shape(dataset) or ()) + dataset.dtype.shape, Reading())
    if axis >= len(axes) or axes[axis] >= dataset.ndim:
        return None
    dimension = dataset.dims[axes[axis]]
    for scale in dimension.values():
        if is_bare_dimension(scale) or scale.ndim != 1 + (scale.dtype == "S1" and scale.ndim == 2):
            continue
        own_name = text_attribute(scale, "long_name") if MARK in scale.attrs else dimension.label
        name = own_name or decode(scale.name or "").rpartition("/")[2]
        if scale.dtype.kind in "iuf":
            return netcdf.coordinates(name, open_variable(scale, Reading()), scale.attrs)
        return from_vector(name, len(scale), scale.__getitem__)
    return None


def _with_those_of_sources(
    own: dict[str, Any], cells: VirtualCells, dtype: np.dtype, reading: Reading
) -> dict[str, Any]:
    """A virtual dataset takes on each attribute that it lacks and that all of its sources agree on."""
    attributes, sources = dict(own), cells.source_conventions
    holders = {key: label for label, (_, found) in sources.items() for key in found if key not in own}
    for key, label in holders.items():
        value = sources[label][1][key]
        if all(
            stored.name == dtype.name
            and key in found
            and repr(np.ravel(found[key]).tolist()) == repr(np.ravel(value).tolist())
            for stored, found in sources.values()
        ):
            attributes[key] = value
        else:
            reading.warn(
                f"{key} of its source {label} was not applied, because the sources differ in it or in their "
                "types; unpack them first, or give the virtual dataset an attribute that fits them all"
            )
    return attributes


def _length(dataset: h5py.Dataset, axis: int) -> int:
    """An unlimited dimension is as long as the longest variable along it, and others may be shorter."""
    lengths = [dataset.shape[axis]]
    if dataset.maxshape[axis] is None:
        file = dataset.file
        # A coordinate variable is itself the scale of its first dimension.
        for scale in [dataset] if dataset.is_scale and not axis else dataset.dims[axis].values():
            lengths.append(len(scale))
            lengths += [file[user].shape[along] for user, along in scale.attrs.get("REFERENCE_LIST", ())]
    return max(lengths)


class _Padded(Source):
    """A variable that is filled up to the length of its dimensions."""

    def __init__(self, stored: Source, shape: tuple[int, int], padding: np.ndarray, has_cells: bool) -> None:
        self.shape, self.dtype = shape, stored.dtype
        self.chunks, self.is_vector = stored.chunks, stored.is_vector
        self._stored, self._padding = stored, padding
        self._written = stored.shape if has_cells else (0, 0)

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        out[...] = self._padding
        bottom, right = min(rows.stop, self._written[0]), min(columns.stop, self._written[1])
        if bottom > rows.start and right > columns.start:
            written = out[: bottom - rows.start, : right - columns.start]
            self._stored.copy(slice(rows.start, bottom), slice(columns.start, right), written)

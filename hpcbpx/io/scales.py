"""Stores the labels of a result beside it, as HDF5 dimension scales in the form that NetCDF-4 uses."""

import h5py
import numpy as np

from hpcbpx.io.labels import Labels

AxisLabels = tuple[Labels | None, Labels | None]

MARK = "hpcbpx_labels"  # The attribute by which the scales that we wrote are known.
# NetCDF's name for a dimension that has no coordinates.
_BARE = "This is a netCDF dimension but not a netCDF variable.{:10d}"


def attach_scales(group: h5py.Group, leaf: str, labels: AxisLabels) -> None:
    """Give the dataset `leaf` both of its scales or none, since xarray cannot open one that has a single."""
    if labels == (None, None):
        return
    dataset = group[leaf]
    for axis, (along, word) in enumerate(zip(labels, ("rows", "columns"), strict=True)):
        name = f"{leaf}_{word}"
        while group.get(name, getlink=True):
            name += "_"
        if along is None:
            scale = group.create_dataset(name, dataset.shape[axis : axis + 1], np.float32, track_times=False)
            scale.make_scale(_BARE.format(dataset.shape[axis]))
        else:
            scale = group.create_dataset(name, data=_storable(*along.pieces), track_times=False)
            scale.make_scale(name)
            described = {"long_name": along.name, **along.meaning}
            scale.attrs.update({key: _escaped(value) for key, value in described.items() if value})
        scale.attrs[MARK] = word
        dataset.dims[axis].attach_scale(scale)


def detach_scales(dataset: h5py.Dataset) -> None:
    """Prepare to remove a dataset. The scales that we gave it go too, unless another dataset uses them."""
    for dimension in dataset.dims:
        try:
            scales = dimension.values()
        except (OSError, RuntimeError, KeyError, ValueError):  # Someone has removed a scale by hand.
            continue
        for scale in scales:
            dimension.detach_scale(scale)
            if MARK in scale.attrs and not len(scale.attrs.get("REFERENCE_LIST", ())) and scale.name:
                del dataset.file[scale.name]


def _storable(values: np.ndarray) -> np.ndarray:
    if values.dtype == object:
        return np.array([_escaped(value) for value in values], h5py.string_dtype())
    return values.astype(np.float32) if values.dtype == np.float16 else values


def _escaped(value: str) -> str:
    """HDF5's text is UTF-8, and ends at a NUL."""
    return value.replace("\0", r"\x00").encode(errors="backslashreplace").decode()

"""The attributes by which an HDF5 dataset says that its values are packed, or that some are missing."""

from typing import Any

import h5py
import numpy as np

from hpcbpx.io.formats import netcdf
from hpcbpx.io.formats.hdf5_objects import stored_type, text_attribute
from hpcbpx.io.formats.missing import R_NA

_NETCDF_MARKS = ("_Netcdf4Dimid", "_Netcdf4Coordinates")


def conventions_of(dataset: h5py.Dataset) -> dict[str, Any]:
    """What `netcdf.unpacked` needs to know about a dataset. It is empty for a plain one."""
    attributes = dataset.attrs
    found = {key: attributes[key] for key in attributes if netcdf.is_convention(key)}
    if "_NCProperties" in dataset.file.attrs or any(mark in attributes for mark in _NETCDF_MARKS):
        found[netcdf.IS_NETCDF] = True
    if (mark := _na_of_r(dataset)) is not None:
        found[netcdf.NOT_AVAILABLE] = mark
    return found


def _na_of_r(dataset: h5py.Dataset) -> Any:
    """The value that stands for NA, if one of R's packages wrote the dataset."""
    dtype = stored_type(dataset).base
    if "missing-value-placeholder" in dataset.attrs:  # Bioconductor's alabaster
        return dataset.attrs["missing-value-placeholder"]
    members = h5py.check_enum_dtype(dtype) or {}
    if members.keys() == {"FALSE", "TRUE", "NA"}:  # hdf5r's logicals
        return members["NA"]
    if "rhdf5-NA.OK" in dataset.attrs or text_attribute(dataset, "storage.mode") in ("logical", "integer64"):
        if dtype.kind == "i":
            return np.iinfo(dtype).min
        if dtype.kind in "fc":
            return R_NA
    return None

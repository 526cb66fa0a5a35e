"""The index and the column names of a frame or series that pandas stored."""

import re

import h5py
import numpy as np

from hpcbpx.io.formats.frames import pickled, stored_labels
from hpcbpx.io.formats.hdf5_objects import text_attribute
from hpcbpx.io.labels import Labels, from_items, from_vector

_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def labels(group: h5py.Group, axis: int) -> Labels | None:
    kind = text_attribute(group, "pandas_type")
    if kind.startswith("series") and axis:
        return None
    if kind.endswith("_table"):
        return _of_table(group, axis)
    key = "index" if kind == "series" else ("axis1", "axis0")[axis]
    if text_attribute(group, f"{key}_variety") == "multi" or group[key].dtype.kind == "O":
        return from_items("", stored_labels(group, key))
    dataset = group[key]
    return from_vector("", len(dataset), dataset.__getitem__, _time_units(text_attribute(dataset, "kind")))


def _of_table(group: h5py.Group, axis: int) -> Labels:
    table = group["table"]
    [(named_axis, names)] = pickled(group, "non_index_axes")
    # The levels of a MultiIndex are stored like columns.
    levels = pickled(group, "levels") if isinstance(group.attrs.get("levels"), bytes) else []
    if axis == named_axis:
        names = [name for name in names if name not in levels]
        is_numeric = all(isinstance(name, int | float) for name in names)
        return Labels("", [np.array(names)]) if is_numeric else from_items("", names)
    fields = levels or table.dtype.names[0]
    units = {} if levels else _time_units(text_attribute(table, f"{fields}_kind"))
    return from_vector("", len(table), table.fields(fields).__getitem__, units)


def _time_units(kind: str) -> dict[str, str]:
    """pandas keeps dates as integers. These are their units as NetCDF writes them."""
    match = re.fullmatch(r"datetime64(?:\[(\w+).*)?", kind)
    return {"units": f"{_TIME_UNITS[match[1] or 'ns']} since 1970-01-01"} if match else {}

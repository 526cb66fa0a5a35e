"""Operands that a Python program passes as objects.

An open dataset or variable is read with the checks and conventions of its file. Missing cells in it, or in a
frame, become NaN with a warning. An array with masked cells is refused, unless a value is given for them.
"""

import sys
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcbpx.caller import warn
from hpcbpx.errors import InputError
from hpcbpx.io.formats import netcdf
from hpcbpx.io.formats.missing import replacement, type_with_missing
from hpcbpx.io.source import InMemory, NotAMatrix, Reading, Source, naming, squeezed

_SCALARS = (int, float, complex, np.generic)


def as_array(name: str, value: Any, fill: float | None = None) -> np.ndarray:
    """Return the operand `name` with two dimensions, without a copy if it is an array.

    `fill` replaces the cells that are missing or masked.
    """
    if value is None:
        raise InputError(f"{name} is None on rank 0; pass the arrays there")
    reading = Reading(fill, remedy="pass an array in which they are replaced")
    array = _convert(name, value, reading)
    if array.ndim not in (1, 2):
        try:
            array = array.reshape(squeezed(array.shape, reading))
        except NotAMatrix:
            what = f"is a {type(value).__name__}" if array.dtype == object else f"has shape {array.shape}"
            raise InputError(f"{name} {what}; pass a dense array of one or two dimensions") from None
    for message in reading.warnings:
        warn(f"{name}: {message}")
    return array if array.ndim == 2 else array[:, None]


def _convert(name: str, value: Any, reading: Reading) -> np.ndarray:
    if type(value) is np.ndarray:
        return value
    if reading.fill is not None and _is_a(value, "numpy.ma", "MaskedArray") and value.dtype.kind in "biufc":
        dtype = type_with_missing(value.dtype, reading)
        return np.asarray(value.astype(dtype).filled(replacement(dtype, reading)))
    if _is_a(value, "h5py", "Dataset"):
        return _from_dataset(name, value, reading)
    if _is_a(value, "netCDF4", "Variable") or _is_a(value, "scipy.io", "netcdf_variable"):
        return _from_variable(name, value, reading)
    if _is_a(value, "pandas", "DataFrame"):
        return _from_frame(name, value, reading)
    if hasattr(getattr(value, "dtype", None), "numpy_dtype"):
        return _from_column(value, reading)
    if _is_a(value, "netCDF4._netCDF4", "_Variable"):  # One that spans the files of an MFDataset.
        return _plain_array(name, value[:])
    if isinstance(value, list | tuple | deque):
        return _from_list(name, list(value), reading)
    array = _plain_array(name, value)
    attributes = getattr(value, "attrs", None)
    if isinstance(attributes, Mapping) and array.dtype.kind in "iuf":
        # As in xarray, h5netcdf and Zarr. Limits and factors are left alone: they may have been applied.
        marks = {key: attributes[key] for key in netcdf.MARKS if key in attributes}
        if marks:
            return _unpacked(name, array, marks, reading)
    return array


def _is_a(value: Any, module: str, class_name: str) -> bool:
    """An object cannot be of a class whose module the program never imported."""
    return isinstance(value, getattr(sys.modules.get(module), class_name, ()))


def _plain_array(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asanyarray(value)  # numpy.asarray would drop a mask.
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array: {error}") from None
    for mask in (getattr(array, "mask", None), getattr(value, "mask", None)):
        if isinstance(mask, np.ndarray | np.bool_) and mask.dtype == bool and mask.any():
            raise InputError(f"{name} has masked entries; choose their value with .filled(value)")
    return np.asarray(array)


def _from_list(name: str, items: list[Any], reading: Reading) -> np.ndarray:
    array = _plain_array(name, _with_plain_items(name, items, reading))
    if array.dtype.kind == "f" and _are_integers(items):
        raise InputError(
            f"{name} has integers that fit no one type, and would be rounded; reduce them or pass floats"
        )
    return array


def _with_plain_items(name: str, item: Any, reading: Reading, depth: int = 0) -> Any:
    """Convert whatever in a nested list may have missing cells, which NumPy would pass over."""
    if not isinstance(item, list | tuple):
        if isinstance(item, _SCALARS):
            return item
        array = _convert(name, item, reading)
        is_stretched = getattr(item, "ndim", None) == 1 and array.ndim == 2  # A vector became a column.
        return array[:, 0] if is_stretched else array
    if depth > 8 or all(issubclass(kind, _SCALARS) for kind in set(map(type, item))):
        return item
    return [_with_plain_items(name, inner, reading, depth + 1) for inner in item]


def _are_integers(nested: list[Any] | tuple[Any, ...]) -> bool:
    return bool(nested) and all(
        _are_integers(item) if isinstance(item, list | tuple) else isinstance(item, int | np.integer)
        for item in nested
    )


def _from_dataset(name: str, dataset: Any, reading: Reading) -> np.ndarray:
    from hpcbpx.io.formats.netcdf4 import open_variable

    if not dataset:
        raise InputError(f"{name} is a dataset of a file that is closed; keep the file open during the call")
    reading.has_missing.clear()  # It may be about another dataset of the same list.
    with naming(name):
        return _whole(open_variable(dataset, reading))


def _from_variable(name: str, variable: Any, reading: Reading) -> np.ndarray:
    """Take the cells as they are stored, so that they mean the same as when the command names the file."""
    with naming(name):
        if _is_a(variable, "scipy.io", "netcdf_variable"):
            cells, names = variable.data, list(vars(variable))
        elif not variable.scale:  # The program asks for the packed values.
            return _plain_array(name, variable[...])
        else:
            is_masking, names = variable.mask, variable.ncattrs()
            variable.set_auto_maskandscale(False)
            try:
                cells = np.asarray(variable[...])
            finally:
                variable.set_auto_scale(True)
                variable.set_auto_mask(is_masking)
    attributes = {key: getattr(variable, key) for key in names if netcdf.is_convention(key)}
    return _unpacked(name, cells, attributes | {netcdf.IS_NETCDF: True}, reading)


def _unpacked(name: str, cells: np.ndarray, attributes: dict[str, Any], reading: Reading) -> np.ndarray:
    with naming(name):
        stored = InMemory(cells.reshape(squeezed(cells.shape, reading)))
        return _whole(netcdf.unpacked(stored, attributes, name, reading))


def _whole(source: Source) -> np.ndarray:
    return source.block(slice(0, source.shape[0]), slice(0, source.shape[1]))


def _from_frame(name: str, frame: Any, reading: Reading) -> np.ndarray:
    """The columns take a common type, as they do in a stored frame."""
    types = set(frame.dtypes)
    if len(types) <= 1 and all(isinstance(kind, np.dtype) and kind.kind in "biufc" for kind in types):
        return np.asarray(frame)
    columns = []
    for label, series in frame.items():
        columns.append(_from_column(series, reading))
        if columns[-1].dtype.kind not in "biufc":
            raise InputError(
                f"{name} has {series.dtype} in column {label!r}, not numbers; "
                "pass frame.select_dtypes(['number', 'bool'])"
            )
    array = np.empty(frame.shape, np.result_type(*{column.dtype for column in columns}), order="F")
    for place, column in enumerate(columns):
        array[:, place] = column
        if (
            column.dtype.kind in "iu"
            and array.dtype.kind not in "iu"
            and (abs(array[:, place]) > 2**53).any()
        ):
            reading.warn(f"its columns were converted to {array.dtype}, which rounds integers beyond 2⁵³")
    return array


def _from_column(column: Any, reading: Reading) -> np.ndarray:
    """A pandas series, index or array, whose type may be a nullable one."""
    if column.dtype == object:
        column = column.convert_dtypes()
    dtype = getattr(column.dtype, "numpy_dtype", None)
    if dtype is None or dtype.kind not in "biufc":
        return np.asarray(column)
    if not column.isna().any():
        return np.asarray(column.to_numpy(dtype))
    dtype = dtype if dtype.kind in "fc" else np.dtype(np.float64)
    return np.asarray(column.to_numpy(dtype, na_value=replacement(dtype, reading)))

"""NetCDF's conventions for packed and missing values, in any version of its files."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcbpx.io.formats.hdf5_objects import as_text
from hpcbpx.io.source import Reading, Source, Unreadable, cast, slabs

_MARKS = ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")
ATTRIBUTES = ("scale_factor", "add_offset", "_Unsigned", *_MARKS, *_LIMITS)

# What a cell holds that was never written, unless _FillValue says otherwise. Bytes have no such value.
_DEFAULT_FILL = {
    "int16": -(2**15) + 1,
    "uint16": 2**16 - 1,
    "int32": -(2**31) + 1,
    "uint32": 2**32 - 1,
    "int64": -(2**63) + 2,
    "uint64": 2**64 - 2,
    "float32": 15 * 2.0**119,
    "float64": 15 * 2.0**119,
}


def unpacked(stored: Source, attributes: Mapping[str, Any], is_netcdf: bool, reading: Reading) -> Source:
    """Apply those of `ATTRIBUTES` that a variable has."""
    if stored.dtype.kind not in "iuf" or not (attributes or is_netcdf):
        return stored
    return Unpacked(stored, attributes, is_netcdf, reading)


class Unpacked(Source):
    def __init__(
        self, stored: Source, attributes: Mapping[str, Any], is_netcdf: bool, reading: Reading
    ) -> None:
        self.shape, self.chunks, self.is_vector = stored.shape, stored.chunks, stored.is_vector
        self._stored, self._reading, self._packed = stored, reading, stored.dtype
        applied = []
        if stored.dtype.kind == "i" and as_text(attributes.get("_Unsigned")).lower() == "true":
            self._packed = np.dtype(f"u{stored.dtype.itemsize}")
            applied.append("_Unsigned")
        numbers = {key: _numbers(key, value) for key, value in attributes.items() if key != "_Unsigned"}
        numbers = {key: value for key, value in numbers.items() if value.size}
        for key in ("scale_factor", "add_offset"):
            if len(np.unique(numbers.get(key, []))) > 1:
                raise Unreadable(
                    f"has {numbers[key].size} values of {key}, and nothing says which cells each is for; "
                    "unpack it first"
                )
        self._scale, self._offset = (numbers.get(key, [None])[0] for key in ("scale_factor", "add_offset"))
        factors = [factor for factor in (self._scale, self._offset) if factor is not None]

        self._marks = [mark for key in _MARKS if key in numbers for mark in self._as_packed(numbers[key])]
        if is_netcdf and "_FillValue" not in numbers and stored.dtype.name in _DEFAULT_FILL:
            self._marks += list(self._as_packed(np.array([_DEFAULT_FILL[stored.dtype.name]], stored.dtype)))
        limits = {key: numbers[key] for key in _LIMITS if key in numbers}
        # Limits are in packed units, unless they are floats where the cells are packed integers.
        is_packed = bool(factors) and self._packed.kind != "f"
        self._limits_unpacked = is_packed and any(limit.dtype.kind == "f" for limit in limits.values())
        if not self._limits_unpacked:
            limits = {key: self._as_packed(limit) for key, limit in limits.items()}
        self._least = limits.get("valid_range", limits.get("valid_min", [None]))[0]
        self._greatest = limits.get("valid_range", limits.get("valid_max", [None]))[-1]

        reading.uses_fill = bool(self._marks or limits)
        self.dtype = self._choose_type(factors, any(key in numbers for key in _MARKS + _LIMITS))
        if applied := applied + list(numbers):
            change = f"; {stored.dtype} became {self.dtype}" if self.dtype != stored.dtype else ""
            reading.note(f"NetCDF conventions applied: {', '.join(applied)}{change}")

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        for slab_rows, slab_columns, part in slabs(rows, columns, out, self.chunks):
            with np.errstate(over="ignore", invalid="ignore"):  # Missing cells may hold anything.
                cast(part, self._unpack(self._stored.block(slab_rows, slab_columns).view(self._packed)))

    def _as_packed(self, numbers: np.ndarray) -> np.ndarray:
        """An attribute's values as they compare with the cells."""
        if self._packed.kind == "f":
            with np.errstate(over="ignore"):
                return numbers.astype(self._packed)
        if self._packed != self._stored.dtype and numbers.dtype.kind == "i":
            return numbers.astype(self._packed)
        return numbers

    def _choose_type(self, factors: list[np.generic], declares_missing: bool) -> np.dtype:
        if factors:
            common = np.result_type(self._packed, *(factor.dtype for factor in factors))
            return np.promote_types(common, np.float32) if common.kind == "f" else np.dtype(np.float64)
        if self._packed.kind == "f" or not self._reading.uses_fill:
            return self._packed
        fill, limits = self._reading.fill, np.iinfo(self._packed)
        if fill is None:
            return np.dtype(np.float64) if declares_missing else self._packed
        is_held = float(fill).is_integer() and limits.min <= fill <= limits.max
        return self._packed if is_held else np.dtype(np.float64)

    def _unpack(self, packed: np.ndarray) -> np.ndarray:
        missing = np.zeros(packed.shape, bool)
        for mark in self._marks:
            missing |= np.isnan(packed) if np.isnan(mark) else packed == mark
        values = packed.astype(self.dtype)
        if self._scale is not None:
            values *= self._scale
        if self._offset is not None:
            values += self._offset
        limited = values if self._limits_unpacked else packed
        if self._least is not None:
            missing |= limited < self._least
        if self._greatest is not None:
            missing |= limited > self._greatest
        is_widened = self._scale is None and self._offset is None and packed.dtype != self.dtype
        if is_widened and packed.itemsize == 8 and ((values.astype(packed.dtype) != packed) & ~missing).any():
            raise Unreadable("has integers that float64 would round; give a whole --fill VALUE to keep them")
        if missing.any():
            values[missing] = self._replacement()
        return values

    def _replacement(self) -> float:
        fill = self._reading.fill
        if fill is not None:
            if self.dtype.kind == "f" and float(np.finfo(self.dtype).max) < abs(fill) < np.inf:
                raise Unreadable(
                    f"is read as {self.dtype}, which cannot hold {fill:g}; give a smaller --fill"
                )
            self._reading.note(f"missing cells were read as {fill:g}")
            return fill
        if self.dtype.kind != "f":
            raise Unreadable(f"has cells that were never written ({self._marks[0]}); give --fill VALUE")
        self._reading.note("warning: missing cells were read as NaN; give --fill VALUE to replace them")
        return np.nan


def _numbers(key: str, value: Any) -> np.ndarray:
    """An attribute as a vector; some writers store numbers as text."""
    numbers = np.ravel(value)
    if numbers.dtype.kind in "iuf":
        return numbers.astype(numbers.dtype.newbyteorder("="))
    try:
        return np.array(as_text(value).replace(",", " ").split(), float)
    except ValueError:
        if key in ("scale_factor", "add_offset"):
            raise Unreadable(f"has the {key} {as_text(value)!r}, which is not a number; correct it") from None
        return np.empty(0)  # Such as "none": it marks no cell.

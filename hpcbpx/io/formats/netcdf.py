"""NetCDF's attributes for packed and missing values, as appendix A of its user guide defines them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcbpx.io.formats.missing import WithMissing, equal_to, type_with_missing
from hpcbpx.io.labels import Labels, from_vector
from hpcbpx.io.source import Reading, Source, Unreadable, as_text

_FACTORS = ("scale_factor", "add_offset")
MARKS = ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_SIGNS = ("_Unsigned", "signedness")
# Names that other programs give to a mark. Their meaning is not fixed, so they only lead to a warning.
_LIKE_A_MARK = re.compile(r"_?(?:(?:code)?(?:fill|missing|bad|no_?data)[_ ]?values?|no_?data)", re.IGNORECASE)

# Two facts that a reader may add to the attributes: the variable is in a NetCDF file, and R's mark for NA.
IS_NETCDF = "NetCDF's default fill"
NOT_AVAILABLE = "R's NA"

# What a cell holds that was never written, unless _FillValue says otherwise.
DEFAULT_FILL = {
    "int8": -(2**7) + 1,
    "uint8": 2**8 - 1,
    "int16": -(2**15) + 1,
    "uint16": 2**16 - 1,
    "int32": -(2**31) + 1,
    "uint32": 2**32 - 1,
    "int64": -(2**63) + 2,
    "uint64": 2**64 - 2,
    "float32": 15 * 2.0**119,
    "float64": 15 * 2.0**119,
}


def is_convention(attribute: Any) -> bool:
    """Whether `unpacked` has a use for the attribute of this name."""
    known = _FACTORS + MARKS + _LIMITS + _SIGNS
    return isinstance(attribute, str) and (attribute in known or bool(_LIKE_A_MARK.fullmatch(attribute)))


def unpacked(stored: Source, attributes: Mapping[str, Any], name: str, reading: Reading) -> Source:
    """Apply the attributes of the variable `name`."""
    if stored.dtype.kind == "b" or not attributes:
        return stored
    return Unpacked(stored, attributes, name, reading)


def coordinates(name: str, vector: Source, attributes: Mapping[str, Any]) -> Labels:
    """The labels that a coordinate variable of numbers gives."""
    return from_vector(name, vector.shape[0], lambda span: vector.block(span, slice(0, 1))[:, 0], attributes)


class Unpacked(WithMissing):
    """A variable's values, from the cells as they are stored, which NetCDF calls packed."""

    def __init__(self, stored: Source, attributes: Mapping[str, Any], name: str, reading: Reading) -> None:
        super().__init__(stored, reading)
        numbers = _numeric_attributes(attributes, reading)
        self._scale, self._offset = (_factor(key, numbers) for key in _FACTORS)
        factors = [factor for factor in (self._scale, self._offset) if factor is not None]
        least, greatest = _limits(numbers) if stored.dtype.kind != "c" else (None, None)
        limits = [limit for limit in (least, greatest) if limit is not None]
        # Limits should be packed. Yet many files have floats on packed integers, and mean unpacked values.
        self._limits_unpacked = (
            bool(factors) and stored.dtype.kind in "iu" and any(limit.dtype.kind == "f" for limit in limits)
        )
        packed_limits = (None, None) if self._limits_unpacked else (least, greatest)
        self._packed = _meant_type(stored.dtype, attributes, *packed_limits)
        self._least, self._greatest = self._comparable(least, -1), self._comparable(greatest, 1)

        self._marks = [mark for key in (*MARKS, NOT_AVAILABLE) for mark in self._marks_in(numbers.get(key))]
        # Values that may or may not stand for missing cells, each with what it is.
        self._suspects = [
            (mark, f"the value of its attribute {key}")
            for key in numbers
            if key not in MARKS and _LIKE_A_MARK.fullmatch(key)
            for mark in self._marks_in(numbers[key])
            if not np.isnan(mark) and mark not in self._marks
        ]
        if IS_NETCDF in attributes and "_FillValue" not in numbers and stored.dtype.name in DEFAULT_FILL:
            (default,) = self._marks_in(np.array([DEFAULT_FILL[stored.dtype.name]], stored.dtype))
            # The guide lets bytes have any value. A change of sign makes the default an everyday value.
            if stored.dtype.itemsize > 1 and self._packed == stored.dtype:
                self._marks.append(default)
            else:
                self._suspects.append((default, "which NetCDF also leaves in unwritten cells"))

        reading.uses_fill |= bool(self._marks or limits)
        self._exact = _unpacked_type(self._packed, factors)
        if limits or any(key in numbers for key in MARKS):
            self.dtype = type_with_missing(self._exact, reading)
        elif NOT_AVAILABLE in numbers:  # R marks every dataset, whether or not it has an NA.
            self.dtype = self._type_by_search(self._exact, name)
        else:  # Only the default fill can be met. Without a fill value, that is an error among integers.
            is_filled = self._marks and reading.fill is not None
            self.dtype = type_with_missing(self._exact, reading) if is_filled else self._exact
        applied = [key for key in _SIGNS if key in attributes and self._packed != stored.dtype]
        if applied := applied + [key for key in _FACTORS + MARKS + _LIMITS if key in numbers]:
            units = " (limits taken as unpacked values)" if self._limits_unpacked else ""
            change = f"; {stored.dtype} became {self.dtype}" if self.dtype != stored.dtype else ""
            reading.note(f"NetCDF conventions applied: {', '.join(applied)}{units}{change}")

    def _decode(self, rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        packed = self._stored.block(rows, columns).view(self._packed)
        missing = np.zeros(packed.shape, bool)
        for mark in self._marks:
            missing |= equal_to(packed, mark)
        is_scaled = self._scale is not None or self._offset is not None
        values = packed.astype(self._exact) if is_scaled else packed
        if self._scale is not None:
            values *= self._scale
        if self._offset is not None:
            values += self._offset
        limited = values if self._limits_unpacked else packed
        if self._least is not None:
            missing |= limited < self._least
        if self._greatest is not None:
            missing |= limited > self._greatest
        for mark, what in self._suspects:
            if ((packed == mark) & ~missing).any():
                self._reading.warn(
                    f"cells that hold {mark}, {what}, were read as numbers; "
                    "if they are missing, give that value as _FillValue"
                )
        return values, missing

    def _marks_in(self, numbers: np.ndarray | None) -> list[Any]:
        if numbers is None:
            return []
        marks = [self._as_packed(number) for number in numbers]
        if numbers.dtype == np.float32 and self._packed == np.float64:
            # The cells may hold 1e20 itself, where the attribute could only come near it.
            marks += [np.float64(str(number)) for number in numbers]
        return marks

    def _comparable(self, limit: Any, side: int) -> Any:
        """A limit as it compares with the cells. `side` is -1 for the lower one, and 1 for the upper one."""
        if limit is None:
            return None
        if self._limits_unpacked:  # A cell that lies on the limit must not be lost to rounding.
            size = max(abs(float(limit)), abs(float(self._offset or 0)))
            is_single = any(isinstance(x, np.float32) for x in (limit, self._scale, self._offset))
            return float(limit) + side * 2 * size * float(np.finfo("f4" if is_single else "f8").eps)
        if side < 0 and self._packed.kind == "u" and limit.itemsize > self._packed.itemsize:
            return limit  # Its type could have held the unsigned value, so a negative one is meant as such.
        return self._as_packed(limit)

    def _as_packed(self, number: Any) -> Any:
        stored = self._stored.dtype
        if stored.kind in "fc":
            with np.errstate(over="ignore", invalid="ignore"):
                return number if np.isnan(number) else number.astype(stored)
        if not float(number).is_integer() or not np.iinfo(stored).min <= int(number) <= np.iinfo(stored).max:
            return number
        return stored.type(int(number)).view(self._packed)


def _numeric_attributes(attributes: Mapping[str, Any], reading: Reading) -> dict[str, np.ndarray]:
    """Each attribute as a vector that is not empty. Some writers store numbers as text."""
    found = {}
    for key in (key for key in attributes if key not in (*_SIGNS, IS_NETCDF)):
        numbers = np.ravel(attributes[key])
        if numbers.dtype.kind not in "iufc":
            text = " ".join(map(as_text, numbers))
            try:  # CDL, NetCDF's text form, ends a number with a letter for its type: -999.f
                numbers = np.array(re.sub(r"(?<=[\d.])[bsfdlBSFDL]\b|,", " ", text).split(), float)
            except ValueError:
                if key in _FACTORS:
                    raise Unreadable(f"has the {key} {text!r}, which is not a number; correct it") from None
                if key in MARKS + _LIMITS and re.search(r"\d", text):  # A word such as "none" marks no cell.
                    reading.warn(f"its {key}, {text[:60]!r}, is not a number, and was not applied")
                continue
        if key == "valid_range" and numbers.size not in (0, 2):
            reading.warn("its valid_range is not two numbers, and was not applied")
        elif numbers.size:
            found[key] = numbers.astype(numbers.dtype.newbyteorder("="))
    return found


def _factor(key: str, numbers: Mapping[str, np.ndarray]) -> Any:
    if len(np.unique(numbers.get(key, []))) > 1:
        raise Unreadable(
            f"has {numbers[key].size} values of {key}, and nothing says which cells each is for; "
            "unpack it first"
        )
    return numbers[key][0] if key in numbers else None


def _limits(numbers: Mapping[str, Any]) -> tuple[Any, Any]:
    if "valid_range" in numbers:
        return numbers["valid_range"][0], numbers["valid_range"][1]
    return numbers.get("valid_min", [None])[0], numbers.get("valid_max", [None])[0]


def _meant_type(stored: np.dtype, attributes: Mapping[str, Any], least: Any, greatest: Any) -> np.dtype:
    """Classic NetCDF has only signed integers, so attributes say which ones are meant as unsigned."""
    if stored.kind not in "iu":
        return stored
    signed, unsigned = np.dtype(f"i{stored.itemsize}"), np.dtype(f"u{stored.itemsize}")
    for key in _SIGNS:
        word = as_text(attributes.get(key)).strip(" \0").lower()
        if word in ("true", "unsigned", "false", "signed"):
            return unsigned if word in ("true", "unsigned") else signed
    if stored.kind == "u" or greatest is None or (least is not None and least < 0):
        return stored
    # The range of unsigned bytes is written as 0 to 255 in a wider type, or as 0 to -1 in their own.
    is_wrapped = least is not None and greatest < 0 and greatest.dtype == stored
    return (
        unsigned if is_wrapped or np.iinfo(signed).max < greatest.item() <= np.iinfo(unsigned).max else stored
    )


def _unpacked_type(packed: np.dtype, factors: list[np.generic]) -> np.dtype:
    if not factors:
        return packed
    common = np.result_type(packed, *(factor.dtype for factor in factors))
    return np.promote_types(common, np.float32) if common.kind in "fc" else np.dtype(np.float64)

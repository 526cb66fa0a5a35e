"""The options of one product, shared by the command and the Python API."""

import dataclasses
import difflib
import math
import numbers
import operator
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, cast

from hpcbpx.errors import InputError
from hpcbpx.sizes import parse_size

SCHEMES = ("mojette", "array", "product", "polynomial", "matdot", "replication", "dynamic", "uncoded")
CHOICES = {
    "scheme": SCHEMES,
    "layout": ("strips", "grid"),
    "encode_on": ("auto", "nodes", "master"),
    "relay": ("auto", "on", "off"),
    "statistic": ("covariance", "correlation", "cosine", "relationship"),
}
MOST_TOLERATED = 8


@dataclass(frozen=True)
class Options:
    """How one product is computed. docs/api.md describes each field."""

    tolerate: int | None = None
    scheme: str = "mojette"
    code: str | None = None
    layout: str = "strips"
    encode_on: str = "auto"
    no_transpose: bool = False
    conjugate: bool = False
    modulus: int | None = None
    memory: int | None = None
    straggle: tuple[tuple[int, float], ...] = ()
    timeout: float = 300.0
    """Seconds without any answer after which the job fails; 0 is no limit."""
    relay: str = "auto"
    groups: int | str = "auto"
    center: bool = False
    statistic: str | None = None
    fill: float | str | None = None

    @property
    def transforms(self) -> bool:
        """Whether the operands are changed as they are read, by what a survey of them finds."""
        return self.center or self.statistic is not None or self.fill == "mean"

    @property
    def missing_value(self) -> float | None:
        """What a file's missing cells are read as. A transform that deals with them looks for NaN."""
        if self.fill == "mean" or (self.fill is None and self.statistic == "relationship"):
            return math.nan
        return cast(float | None, self.fill)

    def updated(self, given: Mapping[str, Any]) -> "Options":
        """Return these options with those that a user gave, checked. None keeps a value."""
        names = [field.name for field in dataclasses.fields(self)]
        for name in given.keys() - names:
            close = difflib.get_close_matches(name, names, 1)
            hint = f"did you mean {close[0]}?" if close else f"the options are {', '.join(names)}"
            raise InputError(f"there is no option {name!r}; {hint}")
        changes = {name: _checked(name, value) for name, value in given.items() if value is not None}
        options = dataclasses.replace(self, **changes)
        if options.scheme not in ("mojette", "array"):
            if options.code is not None:
                raise InputError(f"a code applies to the mojette and array schemes, not to {options.scheme}")
            if options.layout == "grid" and options.scheme not in ("product", "polynomial"):
                raise InputError(
                    f"the grid layout applies to the mojette and array schemes, not to {options.scheme}"
                )
        if options.transforms and options.modulus:
            raise InputError("centring, statistics and means need fractions, so they cannot have a modulus")
        if options.statistic == "relationship" and (options.center or options.fill == "mean"):
            raise InputError(
                "the relationship matrix centres each variant and leaves missing genotypes out by itself; "
                f"drop {'center' if options.center else 'fill'}"
            )
        return options


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def _checked(name: str, value: Any) -> Any:
    if name in CHOICES:
        if not isinstance(value, str) or value not in CHOICES[name]:
            raise InputError(f"{name} must be one of {', '.join(CHOICES[name])}, not {value!r}")
        return value
    match name:
        case "tolerate":
            return whole_number(name, value, 0)
        case "groups":
            if isinstance(value, str):
                if not (value == "auto" or (value.isdecimal() and int(value))):
                    raise InputError(f"groups must be auto or a whole number of at least 1, not {value!r}")
                return value if value == "auto" else int(value)
            return whole_number(name, value, 1)
        case "modulus":
            return whole_number(name, value, 2)
        case "memory":
            return parse_size(value) if isinstance(value, str) else whole_number(name, value, 0)
        case "code":
            if not isinstance(value, str | os.PathLike):
                raise InputError(f"code must be a name or a path, not {value!r}")
            return os.fspath(value)
        case "timeout":
            if not isinstance(value, numbers.Real) or not 0 <= cast(float, value) < 1e30:
                raise InputError(f"timeout must be a number of seconds, or 0 for no limit, not {value!r}")
            return float(value)
        case "fill":
            if isinstance(value, str) and value == "mean":
                return value
            if not isinstance(value, numbers.Real):
                raise InputError(f"fill must be a number or 'mean', not {value!r}")
            return float(value)
        case "straggle":
            return _speeds(value)
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _speeds(value: Any) -> tuple[tuple[int, float], ...]:
    """Accepts {node: speed}, "node:speed", or a list of such texts or of pairs."""
    if isinstance(value, Mapping):
        value = value.items()
    speeds = {}
    for entry in value if isinstance(value, Iterable) and not isinstance(value, str) else [value]:
        try:
            first, second = entry.split(":") if isinstance(entry, str) else entry
            node = int(first) if isinstance(first, str) else operator.index(first)
            speed = float(second)
        except (TypeError, ValueError):
            node = -1
        if node < 0 or not 0 <= speed <= 1:
            raise InputError(
                f"straggle takes NODE:SPEED with a speed from 0 to 1, such as 2:0.2, not {entry!r}"
            )
        speeds[node] = speed
    return tuple(sorted(speeds.items()))

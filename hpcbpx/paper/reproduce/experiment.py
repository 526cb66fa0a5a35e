"""Experiment files: the parameters of one table or figure, and the values that the paper prints."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar

from hpcbpx.errors import InputError
from hpcbpx.sizes import format_size
from hpcbpx.tomltext import parse_toml

VERSION = 1
_MOST_BYTES = 1 << 20

Table = dict[str, Any]
T = TypeVar("T")


@dataclass(frozen=True)
class Experiment:
    """The content of one experiment file."""

    title: str
    parameters: Table
    """What all rows and panels share."""
    rows: list[Table]
    panels: list[Table]


def load(path: Path) -> Experiment:
    try:
        with path.open("rb") as file:
            text = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if len(text) > _MOST_BYTES:
        raise InputError(f"an experiment file has at most {format_size(_MOST_BYTES)}; split it")
    content = parse_toml(text, parse_float=Decimal)  # Decimal keeps the digits that the paper prints.
    if content.pop("version", None) != VERSION:
        raise InputError(f"this release reads experiments that say 'version = {VERSION}'")
    return call(_experiment, content)


def _experiment(title: object, parameters: object = None, row: object = (), panel: object = ()) -> Experiment:
    if not (row or panel):
        raise InputError("there is nothing to do; add a [[row]] or a [[panel]]")
    return Experiment(
        str(title),
        as_table("parameters", parameters),
        [as_table("row", entry) for entry in as_list("row", row)] if row else [],
        [as_table("panel", entry) for entry in as_list("panel", panel)] if panel else [],
    )


def call(function: Callable[..., T], keys: Table) -> T:
    """Pass a table as keywords, so that a signature defines which keys a file may and must have."""
    try:
        inspect.signature(function).bind(**keys)
    except TypeError as error:
        raise InputError(f"wrong keys: {error}") from None
    return function(**keys)


def choose(name: str, value: object, choices: Mapping[str, T]) -> T:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return choices[value]


def as_table(name: str, value: object) -> Table:
    if not isinstance(value, dict | None):
        raise InputError(f"{name} must be a table, not {value!r}")
    return value or {}


def as_list(name: str, value: object) -> list[Any]:
    if not isinstance(value, list) or not value:
        raise InputError(f"{name} must be a list of at least one entry, not {value!r}")
    return value

"""Operands that a Python program passes as objects."""

from typing import Any

import numpy as np

from hpcbpx.errors import InputError


def as_array(name: str, value: Any) -> np.ndarray:
    if value is None:
        raise InputError(f"{name} is None on rank 0; pass the arrays there")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; choose their value with .filled(value)")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array: {error}") from None
    if array.dtype.kind == "f" and isinstance(value, list | tuple) and _are_integers(value):
        raise InputError(
            f"{name} has integers that fit no one type, and would be rounded; reduce them or pass floats"
        )
    if array.ndim not in (1, 2):
        what = f"is a {type(value).__name__}" if array.dtype == object else f"has shape {array.shape}"
        raise InputError(f"{name} {what}; pass a dense array of one or two dimensions")
    return array if array.ndim == 2 else array[:, None]


def _are_integers(nested: list[Any] | tuple[Any, ...]) -> bool:
    return bool(nested) and all(
        _are_integers(item) if isinstance(item, list | tuple) else isinstance(item, int | np.integer)
        for item in nested
    )

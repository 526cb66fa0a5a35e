"""Checks of the numbers that the bounds and the model take, from a command line or a file."""

from decimal import Decimal, InvalidOperation
from fractions import Fraction

from hpcbpx.errors import InputError

# Within 1e-50 to 1e50, no product in the model leaves the range of a float.
_LARGEST = 10**50
_MOST_DIGITS = 200


def _read(value: object) -> Fraction | None:
    """Read 12, 0.1, 1e6 or 1/3 exactly."""
    try:
        parts = [Decimal(part) for part in str(value).split("/", 1)]
    except InvalidOperation:
        return None
    # Expanding an exponent such as 1e999999999 would take hours.
    if not all(part.is_finite() and abs(part.adjusted()) <= _MOST_DIGITS for part in parts):
        return None
    if len(parts) == 1:
        return Fraction(parts[0])
    return Fraction(parts[0]) / Fraction(parts[1]) if parts[1] else None


def count(name: str, value: object, least: int = 1, most: int = _LARGEST) -> int:
    number = _read(value)
    if number is None or number.denominator != 1 or not least <= number <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:g}, not {str(value)!r}")
    return int(number)


def positive(name: str, value: object) -> Fraction:
    number = _read(value)
    if number is None or not Fraction(1, _LARGEST) <= number <= _LARGEST:
        raise InputError(
            f"{name} must be a positive number from {1 / _LARGEST:g} to {_LARGEST:g}, not {str(value)!r}"
        )
    return number


def non_negative(name: str, value: object) -> Fraction:
    number = _read(value)
    if number is None or not 0 <= number <= _LARGEST:
        raise InputError(
            f"{name} must be a number from 0 to {_LARGEST:g}, such as 0.25 or 1/3, not {str(value)!r}"
        )
    return number

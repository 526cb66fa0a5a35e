"""Chooses the arithmetic for a pair of operand types."""

import numbers

import numpy as np

from hpcbpx.errors import InputError
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.binary import BinaryField
from hpcbpx.numerics.floats import Floats
from hpcbpx.numerics.integers import Integers
from hpcbpx.numerics.prime import PrimeField, is_prime
from hpcbpx.numerics.sums import Sums, slots_in

_LARGEST_ITEM = {"b": 1, "i": 8, "u": 8, "f": 8, "c": 16}


def arithmetic_for(a: np.dtype, b: np.dtype, modulus: int | None) -> Arithmetic:
    """Return the arithmetic in which operands of types `a` and `b` are multiplied."""
    a, b = np.dtype(a), np.dtype(b)
    if modulus is not None:
        _check_modulus(modulus)
    for name, dtype in (("A", a), ("B", b)):
        if dtype.itemsize > _LARGEST_ITEM.get(dtype.kind, -1):
            raise InputError(
                f"{name} has type {dtype}, which cannot be multiplied; "
                "convert it to booleans, integers, or real or complex floats of at most double precision"
            )
        if modulus is not None and dtype.kind in "fc":
            raise InputError(
                f"a modulus needs integer operands, but {name} has type {dtype}; "
                "convert it to integers or leave the modulus out"
            )
    if a.kind in "fc" or b.kind in "fc":
        return Floats(np.promote_types(np.promote_types(a, b), np.float32))
    if modulus is None:
        return Integers()
    return BinaryField() if modulus == 2 else PrimeField(int(modulus))


def always_needs_kernels(modulus: int | None) -> bool:
    """Most arithmetics need the compiled kernels only to encode and decode. GF(2) multiplies with them."""
    return modulus == 2


def warm_up(rank: int = 0) -> None:
    """Load or compile the kernels, so that a node is not taken for a straggler while it does so."""
    floats = (Floats(np.dtype(np.float64)), Floats(np.dtype(np.float32)))
    primes = map(PrimeField, (251, 65521, 2**31 - 1))  # one for each width of residue
    kinds = (*floats, Integers(), *primes, BinaryField())
    # Ranks begin at different kernels, so each compiles one and finds the others in the cache.
    first = rank % len(kinds)
    for arithmetic in (*kinds[first:], *kinds[:first]):
        operand = arithmetic.convert(np.zeros((1, 1), np.int64))
        symbol = np.empty((1, 1), arithmetic.symbol_type)
        arithmetic.multiply(operand, operand, symbol)
        for array in (operand, symbol):
            arithmetic.run_sums(Sums.of([(0, [])]), slots_in(array, np.array([0, 1, 0, 1])), array.dtype)


def _check_modulus(modulus: object) -> None:
    if not (isinstance(modulus, numbers.Integral) and int(modulus) < 2**31 and is_prime(int(modulus))):
        raise InputError(
            f"the modulus must be a prime below 2^31, and {modulus!r} is not; "
            "choose one such as 2, 65537 or 2147483647"
        )

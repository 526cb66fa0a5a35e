"""Arithmetics to test, and what Python's own integers make of the same data."""

import numpy as np
import pytest

from hpcbpx.numerics.select import arithmetic_for

INTEGER_TYPES = ["?", "i1", "u1", "i2", ">u2", "i4", "u4", "i8", ">i8", "u8", ">u8"]
MODULI = [None, 2, 3, 251, 65521, 65537, 2**31 - 1]
each_modulus = pytest.mark.parametrize("modulus", MODULI)


def exact(modulus):
    return arithmetic_for(np.dtype(int), np.dtype(int), modulus)


def reduced(values, modulus):
    """Python integers as residues, or wrapped into int64."""
    return (values % modulus if modulus else (values + 2**63) % 2**64 - 2**63).astype(np.int64)


def true_product(a, b):
    a, b = (x.astype(object) * 1 for x in (a, b))
    return a.T @ b


def product(arithmetic, a, b):
    out = np.full((a.shape[1], b.shape[1]), 77, arithmetic.symbol_type)
    arithmetic.multiply(a, b, out)
    return out


def integers(rng, shape, dtype, bits=64):
    """Random values of at most `bits` bits, many of them at the ends of their range."""
    dtype = np.dtype(dtype)
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    low, high = max(low, -(2**bits)), min(high, 2**bits)
    values = rng.integers(low, high, shape, dtype.newbyteorder("="), endpoint=True)
    values[rng.random(shape) < 0.2] = low
    values[rng.random(shape) < 0.2] = high
    return values.astype(dtype)


def layouts(block):
    """The same values in several arrangements in memory."""
    yield block
    yield np.asfortranarray(block)
    yield block[::-1, ::-1].copy()[::-1, ::-1]
    yield np.repeat(block, 2, axis=1)[:, ::2]
    yield np.hstack([block, block]).astype(block.dtype)[:, block.shape[1] :]
    yield block.astype(block.dtype.newbyteorder())
    yield np.frombuffer(b"x" + block.tobytes(), block.dtype, offset=1).reshape(block.shape)

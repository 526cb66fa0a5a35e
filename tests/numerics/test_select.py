import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest

from hpcbpx.errors import InputError
from hpcbpx.numerics.select import arithmetic_for


@pytest.mark.parametrize(
    ("a", "b", "result"),
    [
        ("f2", "f2", "f4"),
        ("f2", "i1", "f4"),
        ("f4", "i2", "f4"),
        ("f4", "i4", "f8"),
        (">f8", ">f8", "f8"),
        ("c8", "f8", "c16"),
        ("?", "c8", "c8"),
        ("?", "?", "i8"),
        ("u8", "i8", "i8"),
    ],
)
def test_result_types(a, b, result):
    arithmetic = arithmetic_for(np.dtype(a), np.dtype(b), None)
    assert arithmetic.result_type == np.dtype(result)
    assert arithmetic.exact == (result == "i8")


@pytest.mark.parametrize("dtype", ["O", "U3", "S1", "m8[s]", "M8[s]", "V8", "i4,i4", "g", "G"])
def test_other_types_are_refused(dtype):
    if dtype in "gG" and np.dtype("g").itemsize == 8:
        pytest.skip("long double is double here")
    with pytest.raises(InputError, match="B has type"):
        arithmetic_for(np.dtype(float), np.dtype(dtype), None)


@pytest.mark.parametrize("modulus", [-3, 0, 1, 4, 561, 46337**2, 2**31 + 11, 10**30, 7.0, "7", True])
def test_a_modulus_is_a_small_prime(modulus):
    with pytest.raises(InputError, match="must be a prime"):
        arithmetic_for(np.dtype(int), np.dtype(int), modulus)


@pytest.mark.parametrize("dtype", ["f8", "c8"])
def test_a_modulus_needs_integers(dtype):
    with pytest.raises(InputError, match="needs integer operands, but A"):
        arithmetic_for(np.dtype(dtype), np.dtype(int), 7)


def test_arithmetics_are_values():
    kinds = [("f4", None), ("f8", None), ("i8", None), ("i8", 2), ("i8", 3), ("i8", np.int32(65537))]
    arithmetics = [arithmetic_for(np.dtype(dtype), np.dtype(dtype), modulus) for dtype, modulus in kinds]
    copies = pickle.loads(pickle.dumps(arithmetics))
    assert copies == arithmetics
    assert len({*arithmetics, *copies}) == len(kinds)
    for copy, (_, modulus) in zip(copies, kinds, strict=True):
        assert copy.modulus == modulus
        with pytest.raises(dataclasses.FrozenInstanceError):
            copy.exact = None


def test_only_sums_import_numba():
    script = """
import sys
import numpy as np
from hpcbpx.numerics import jit, overflow, select

for a in (np.ones((300, 2)), np.ones((300, 2), int)):
    arithmetic = select.arithmetic_for(a.dtype, a.dtype, None)
    c = np.empty((2, 2), a.dtype)
    arithmetic.multiply(arithmetic.convert(a), a, c)
    arithmetic.add(c, c)
    arithmetic.probe_symbol(c, arithmetic.draw_probes(np.random.default_rng(), 2))
assert not {"numba", "scipy"} & set(sys.modules)
select.warm_up()
assert len(sys.modules["hpcbpx.numerics.sum_kernels"]._run.signatures) == 7
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=100)

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcbpx.numerics.overflow import FitCheck
from tests.numerics.oracle import INTEGER_TYPES, integers, reduced, true_product


def fits(a, b):
    check = FitCheck(b.shape[1], np.random.default_rng(0))
    for rows in (slice(0, 1), slice(1, None)):
        check.add(a[rows], b[rows])
    return check.fits(reduced(true_product(a, b), None))


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.tuples(st.integers(0, 20), st.integers(1, 5), st.integers(1, 5)),
    st.tuples(*[st.tuples(st.sampled_from(INTEGER_TYPES), st.integers(20, 64))] * 2),
)
def test_the_verdict_agrees_with_python_integers(shape, kinds):
    rng = np.random.default_rng(shape)
    a, b = (integers(rng, (shape[0], width), *kind) for width, kind in zip(shape[1:], kinds, strict=True))
    true = true_product(a, b)
    assert fits(a, b) == (true.min() >= -(2**63) and true.max() < 2**63)


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        ([2**62, 2**62 - 1], [1, 1], True),
        ([2**62, 2**62], [1, 1], False),
        ([2**62, 2**62], [-1, -1], True),
        ([-(2**63), 1], [1, -1], False),
        ([2**62, 2**62, 5], [2**62, -(2**62), 1], True),
        ([2**32], [2**32], False),
        ([2**32 * (2**31 - 1)], [2**32], False),
        (np.array([2**64 - 1], np.uint64), [1], False),
        (np.array([2**64 - 1, 2**64 - 4], np.uint64), [1, -1], True),
    ],
)
def test_the_edges_of_int64(a, b, expected):
    assert fits(np.array(a)[:, None], np.array(b)[:, None]) == expected


def test_one_entry_that_wraps_among_many_tiles():
    a, b = np.ones((2, 400), np.int64), np.ones((2, 700), np.int64)
    a[0, 399] = 2**40
    assert fits(a, b)
    b[0, 650] = 2**23
    assert not fits(a, b)

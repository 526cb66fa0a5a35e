"""Products by table look-up."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcbpx.numerics.tabulated import TabulatedFloats, look_up, tabulated_for


def few_valued(rng, shape, shares=(0.05, 0.5, 0.3, 0.15)):
    levels = rng.standard_normal((shape[0], 4)) * [0, 1, 1, 1]
    return np.take_along_axis(levels, rng.choice(4, shape, p=shares), axis=1)


def assert_product(out, a, b):
    norms = np.outer(np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0))
    assert (abs(out - a.T @ b) <= 1e-14 * norms).all()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(1, 100),
    st.integers(1, 90),
    st.integers(1, 50),
    st.sampled_from([(0.05, 0.5, 0.3, 0.15), (0, 0.97, 0.02, 0.01), (0.5, 0.5, 0, 0), (1, 0, 0, 0)]),
)
def test_it_is_the_product(depth, height, width, shares):
    rng = np.random.default_rng(depth)
    a, b = few_valued(rng, (depth, height + 2), shares)[:, 2:], rng.random((depth, width + 1))[:, 1:]
    room = np.full((width + 1, height + 1), np.nan)
    assert look_up(a, b, room[:-1, :-1].T, 1)
    assert_product(room[:-1, :-1].T, a, b)
    assert np.isnan(room).sum() == width + height + 1


@pytest.mark.parametrize("shape", [(4000, 20, 20), (40, 1300, 700)])
def test_threads_share_the_tasks(shape):
    rng = np.random.default_rng(0)
    a, b, out = few_valued(rng, shape[:2]), rng.random(shape[::2]), np.empty(shape[1:])
    assert look_up(a, b, out, 3)
    assert_product(out, a, b)


@pytest.mark.parametrize("width", [1, 17, 1301])
def test_a_gram_matrix_is_mirrored_from_its_upper_half(width):
    a, out = few_valued(np.random.default_rng(0), (40, width)), np.empty((width, width))
    assert look_up(a, a, out, 2)
    assert_product(out, a, a)


def test_a_fifth_value_anywhere_sends_the_block_another_way():
    rng = np.random.default_rng(0)
    a, b, out = few_valued(rng, (2000, 330)), few_valued(rng, (2000, 320)), np.empty((330, 320))
    for spoiled, other in ((a, b), (b, a)):
        spoiled[-1, -1] = 7
        assert not look_up(spoiled, other, np.empty((spoiled.shape[1], other.shape[1])), 1)
        TabulatedFloats(a.dtype).multiply_in_threads(a, b, out, 2)
        assert_product(out, a, b)


def test_it_is_chosen_for_large_products_of_such_doubles_only():
    rng = np.random.default_rng(0)
    few, many = few_valued(rng, (50, 50)), rng.random((50, 50))
    assert tabulated_for(many, few, 10**12)
    assert not tabulated_for(many, many, 10**12)
    assert not tabulated_for(few, few, 10**9)
    assert not tabulated_for(few.astype("f4"), few.astype("f4"), 10**12)

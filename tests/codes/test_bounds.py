import itertools
import math
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcbpx.codes import bounds

seeded = settings(derandomize=True, deadline=None)
overheads = st.fractions(0, 4, max_denominator=12)


def has_room(n, k, b, sigma, eps):
    """The proof of Theorem III.1, counted symbol by symbol."""
    low_degrees = [1] * (n - k + 1) + list(range(2, sigma))
    others = n * b * (1 + eps) - len(low_degrees)
    return k * b * (n - k + 1) <= sum(low_degrees) + sigma * others


@pytest.mark.parametrize(
    ("k", "b", "sigma", "new", "classical"),
    [
        (2, 2, 2, 5, 5),
        (3, 3, 2, 5, 5),
        (3, 2, 2, 4, 4),
        (5, 3, 4, 11, 12),
        (8, 2, 7, 17, 19),
        (10, 20, 7, 27, 28),
        (48, 20, 7, 54, 54),
        (1000, 20, 7, 1006, 1006),
        (3, 20, 7, None, None),
        (1, 1, 1, None, None),
    ],
)
def test_bounds_without_overhead(k, b, sigma, new, classical):
    assert bounds.max_length(k, b, sigma) == new
    assert bounds.max_length_classical(k, b, sigma) == classical


@pytest.mark.parametrize(
    ("k", "b", "eps", "n"),
    [(100, 100, 3, 137), (10000, 100, 3, 10027), (40, 100, 4, 308), (40, 100, 5, None)],
)
def test_bound_with_overhead(k, b, eps, n):
    assert bounds.max_length(k, b, 7, eps) == n


@seeded
@given(st.integers(1, 40), st.integers(1, 30), st.integers(1, 9), overheads)
def test_bound_is_the_last_length_with_room(k, b, sigma, eps):
    sigma = min(sigma, k * b)
    n = bounds.max_length(k, b, sigma, eps)
    if n is None:
        assert has_room(k + 5000, k, b, sigma, eps)
    elif n < 10**5:
        assert has_room(n, k, b, sigma, eps)
        assert not has_room(n + 1, k, b, sigma, eps)


@seeded
@given(st.integers(2, 10**30), st.integers(1, 10**30), st.integers(1, 50), overheads)
def test_bound_equals_the_form_in_the_theorem_at_any_size(k, b, sigma, eps):
    scaled = sigma * (1 + eps)
    denominator = b * (k - scaled) + sigma - 1
    numerator = b * (k * (scaled - sigma) + (sigma - 1) * scaled) - (sigma - 1) * (Fraction(3 * sigma, 2) - 1)
    expected = k + sigma - 1 + math.floor(numerator / denominator) if denominator > 0 else None
    assert bounds.max_length(k, b, sigma, eps) == expected


def test_new_bound_tightens_the_classical_one_and_has_its_limit_in_b():
    for k, sigma in itertools.combinations(range(30, 0, -1), 2):
        assert bounds.max_length(k, 3, sigma) <= bounds.max_length_classical(k, 3, sigma)
        assert bounds.max_length_large_b(k, sigma) == bounds.max_length(k, 10**9, sigma)
    assert bounds.max_length_large_b(7, 7) is None


def test_limit_in_k():
    assert bounds.max_length_large_k(10**9, 7, 3) == bounds.max_length(10**9, 100, 7, 3)


@seeded
@given(st.integers(8, 300), st.integers(0, 60), st.integers(1, 30), st.integers(1, 7))
def test_least_overhead_is_the_first_with_room(k, t, b, sigma):
    eps = bounds.least_overhead(k + t, k, b, sigma)
    assert has_room(k + t, k, b, sigma, eps)
    assert eps == 0 or not has_room(k + t, k, b, sigma, eps - Fraction(1, 10**12))


def test_pattern_bound_is_the_last_length_that_meets_the_inequality():
    for k, b in itertools.product(range(2, 25), (1, 2, 5, 40)):
        allowed = [n for n in range(k, 4 * b + 40) if math.comb(n, k) <= (n - k + 1) * k * b]
        assert allowed == list(range(k, bounds.max_length_by_patterns(k, b) + 1))
    assert bounds.max_length_by_patterns(1, 5) is None
    assert bounds.max_length_by_patterns(2, 10**40) == 4 * 10**40
    assert bounds.max_length_by_patterns(10**40, 100) == 10**40 + 1

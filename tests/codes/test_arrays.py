from itertools import combinations

import pytest

from hpcbpx.codes import arrays
from hpcbpx.codes.factorisation import has_factorisation, perfect_factorisation
from tests.codes.oracle import is_exact


@pytest.mark.parametrize("n", range(3, 35, 2))
def test_any_two_factors_form_one_cycle(n):
    assert has_factorisation(n)
    factors = perfect_factorisation(n)
    edges = sorted(tuple(sorted(edge)) for factor in factors for edge in factor)
    assert edges == list(combinations(range(n + 1), 2))
    partners = [dict(factor) | {v: u for u, v in factor} for factor in factors]
    for first, second in combinations(partners, 2):
        vertex, seen = 0, set()
        while vertex not in seen:
            seen |= {vertex, first[vertex]}
            vertex = second[first[vertex]]
        assert len(seen) == n + 1


@pytest.mark.parametrize(
    ("family", "sizes", "shape"),
    [
        (arrays.trivial, (1, 4), lambda k: (k, k, 1, 1)),
        (arrays.repetition, (1, 4), lambda n: (n, 1, 1, 1)),
        (arrays.parity, (1, 2, 3, 12), lambda k: (k + 1, k, 1, k)),
        (arrays.chain, (2, 3, 12), lambda k: (k + 1, k, 1, 2)),
        (arrays.p1f, range(3, 35, 2), lambda n: (n, 2, n // 2, 2)),
        (arrays.b_code, [*range(3, 18), 26], lambda n: (n, n - 2, n // 2, n - 2)),
        (arrays.x_code, (3, 5, 7, 11, 13), lambda p: (p, p - 2, p, p - 2)),
    ],
)
def test_families_are_exact(family, sizes, shape):
    for size in sizes:
        code = family(size)
        sigma = max(len(symbol) for column in code.columns for symbol in column)
        assert (code.n, code.k, code.b, sigma) == shape(size)
        assert is_exact(code), size


@pytest.mark.parametrize("code", arrays.EXAMPLES + arrays.SMALL, ids=lambda code: code.name)
def test_fixed_codes_are_exact_also_punctured_and_stacked(code):
    assert is_exact(code)
    assert is_exact(arrays.punctured(code, code.n - 1))
    assert is_exact(arrays.stacked(code, 3))


@pytest.mark.parametrize("size", [4, 6, 9])
def test_the_oracle_refuses_x_codes_of_composite_length(size):
    assert not is_exact(arrays.x_code(size))


def test_stacking_keeps_a_block_in_its_line():
    assert arrays.stacked(arrays.parity(2), 2).columns == (((0,), (1,)), ((2,), (3,)), ((0, 2), (1, 3)))

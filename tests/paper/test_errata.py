"""Evidence for the errata in docs/paper.md. Those of single printed cells are redone by test_paper.py."""

import math
from fractions import Fraction
from itertools import combinations

import pytest

from hpcbpx.codes import bounds, mojette
from hpcbpx.codes.families import FIXED
from hpcbpx.paper.closed_forms import corrected_latency, printed_latency
from hpcbpx.paper.latency import expected_latency
from tests.paper.systems import system


def peels(columns, blocks):
    known, symbols = set(), [set(symbol) for column in columns for symbol in column]
    while found := {min(symbol - known) for symbol in symbols if len(symbol - known) == 1}:
        known |= found
    return len(known) == blocks


def any_peel(needed, k, b, directions):
    columns = [mojette.projection(k, b, direction) for direction in directions]
    return all(peels(subset, k * b) for subset in combinations(columns, needed))


def test_any_two_nodes_of_example_one_decode():
    assert all(peels(pair, 4) for pair in combinations(FIXED["example1"].columns, 2))


def test_the_limit_in_b_needs_zero_overhead():
    assert bounds.max_length_large_b(9, 3) == 11
    assert bounds.max_length(9, 10**6, 3, Fraction(1, 10**5)) == 12


def test_the_limit_in_k_is_no_bound_at_a_finite_k():
    example = FIXED["example1"]
    assert bounds.max_length_large_k(example.k, 2, 0) == 3 < example.n


def test_short_codes_exist_below_the_claimed_least_length():
    n, k, b = 6, 2, 100
    rate = k / n
    assert math.sqrt(4 * b * (1 - 2 * rate) / (rate**2 * (2 - rate))) > 26
    assert any_peel(k, k, b, mojette.first_construction(n))


def test_the_first_construction_has_degree_k_even_for_small_b():
    n, k, b = 9, 4, 4
    assert min(math.ceil(b / math.ceil((n - 1) / 2)), k) == 1
    assert max(len(s) for d in mojette.first_construction(n) for s in mojette.projection(k, b, d)) == k


def test_the_first_overhead_formula_can_be_exceeded():
    n, k, b = 6, 3, 10
    assert mojette.worst_overhead(k, b, mojette.first_construction(n), k) > (k - 1) * (2 * n - k) / (4 * b)


def test_the_second_overhead_theorem_has_the_wrong_sign_in_an_exponent():
    n, k, b, needed = 16, 12, 10000, 6

    def theorem(q):
        return needed / (k * b) * ((k - 1) * (n - needed / 2) + (b - 1) * q + 1) - 1

    assert theorem(1 / 2) < 0
    assert theorem(2) == pytest.approx(
        mojette.worst_overhead(k, b, mojette.second_construction(n, 1), needed)
    )


def test_the_second_construction_needs_fewer_nodes_than_k_and_beats_its_printed_bound():
    n, k, b = 12, 4, 100
    directions = mojette.second_construction(n, qe=1)
    assert any_peel(2, k, b, directions)
    assert bounds.max_length_large_k(k, 2, mojette.worst_overhead(k, b, directions, 2)) < 6
    assert bounds.max_length(k, b, 2, mojette.mean_overhead(k, b, directions, k)) is None


def test_the_second_overhead_vanishes_when_q_divides_k():
    directions = mojette.second_construction(16, qe=2)
    for k in range(4, 17):
        vanishes = mojette.worst_overhead(k, 10**9, directions, math.ceil(k / 4)) < 1e-6
        assert vanishes == (k % 4 == 0)


def test_table_six_needs_the_harmonic_number_of_rho():
    subject, in_table = system("polynomial"), 4924.9
    assert printed_latency(subject).encode == pytest.approx(0.87 * in_table, rel=0.007)
    assert corrected_latency(subject).encode == pytest.approx(in_table, rel=0.007)


@pytest.mark.parametrize(("scheme", "in_table"), [("amds", 51.5), ("asym-amds", 49.6)])
def test_the_array_theorems_contradict_table_six(scheme, in_table):
    assert printed_latency(system(scheme)).cluster > 1e10 * in_table
    assert corrected_latency(system(scheme)).cluster == pytest.approx(in_table, rel=0.1)


def test_the_uncoded_scheme_wins_in_the_stated_model():
    size = {"n": 1006, "k": 1000, "b": 20, "c": 100, "rho": 100}
    coded = [expected_latency(system(scheme, **size)).total for scheme in ("polynomial", "matdot", "amds")]
    assert 10 * expected_latency(system("uncoded", **size)).total < min(coded)


def test_the_exact_codes_of_the_numerical_section_cannot_exist():
    for k, b in [(100, 100), (1000, 100), (10000, 100), (1000, 20)]:
        assert bounds.max_length_by_patterns(k, b) <= k + 2 < bounds.max_length_classical(k, b, 7)


@pytest.mark.parametrize("code", FIXED.values(), ids=FIXED)
def test_codes_that_exist_meet_every_bound(code):
    sigma = max(len(symbol) for column in code.columns for symbol in column)
    assert code.n <= bounds.max_length_by_patterns(code.k, code.b)
    assert code.n <= bounds.max_length(code.k, code.b, sigma)

from fractions import Fraction
from itertools import combinations, product
from math import gcd

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcbpx.codes import mojette
from hpcbpx.codes.catalogue import MojetteForm
from hpcbpx.codes.code import Code
from hpcbpx.codes.summary import summarise_code, summarise_mojette
from hpcbpx.errors import InputError
from tests.codes.oracle import peels, true_tolerance

DIRECTIONS = [(1, 0)] + [(p, q) for p in range(-3, 4) for q in range(1, 4) if gcd(p, q) == 1]
direction_sets = st.lists(st.sampled_from(DIRECTIONS), unique=True, min_size=1, max_size=5)
seeded = settings(derandomize=True, deadline=None, max_examples=200)


def test_constructions():
    assert mojette.first_construction(5) == ((0, 1), (1, 1), (-1, 1), (2, 1), (-2, 1))
    assert mojette.second_construction(5, 2) == ((1, 4), (-1, 4), (3, 4), (-3, 4), (5, 4))


def test_bins_of_a_known_grid():
    code = mojette.mojette_code(3, 4, [(-1, 1), (0, 1), (1, 1)], systematic=False)
    sums = [[sum(block + 1 for block in symbol) for symbol in column] for column in code.columns]
    assert sums == [[4, 11, 21, 18, 15, 9], [24, 21, 18, 15], [12, 19, 21, 18, 7, 1]]


def test_systematic_code_starts_with_its_lines():
    code = mojette.mojette_code(2, 2, [(0, 1)], systematic=True)
    assert code.columns == (((0,), (1,)), ((2,), (3,)), ((1, 3), (0, 2)))


def test_closed_forms_match_enumeration():
    for k, b, (p, q) in product(range(1, 7), range(1, 7), [*DIRECTIONS, (-1, 0), (2, -3)]):
        positions = [z * q + line * p for line in range(k) for z in range(b)]
        _, counts = np.unique(positions, return_counts=True)
        assert mojette.bins(k, b, (p, q)) == max(positions) - min(positions) + 1
        assert mojette.nonempty_bins(k, b, (p, q)) == len(counts) == len(mojette.projection(k, b, (p, q)))
        assert mojette.degree(k, b, (p, q)) == counts.max()


@seeded
@given(st.integers(1, 7), st.integers(1, 8), direction_sets)
def test_katz_decides_peeling_and_tolerance(k, b, directions):
    bare = Code("", k, b, tuple(mojette.projection(k, b, direction) for direction in directions), 0)
    assert mojette.katz(k, b, directions) == peels(bare, range(bare.n))
    if peels(bare, range(bare.n)):
        assert mojette.mojette_code(k, b, directions, systematic=False).tolerance == true_tolerance(bare)
    else:
        with pytest.raises(InputError, match="Katz"):
            mojette.mojette_code(k, b, directions, systematic=False)


@seeded
@given(st.integers(1, 5), st.integers(1, 7), direction_sets)
def test_systematic_tolerance_and_summary(k, b, directions):
    form = MojetteForm(k, b, tuple(directions[:4]), systematic=True)
    code = form.build()
    assert code.tolerance == true_tolerance(code)
    assert summarise_mojette(form) == summarise_code(code)


@pytest.mark.parametrize(
    ("n", "k", "b", "qe", "needed", "worst", "mean"),
    [
        (3, 3, 4, None, 3, "1/3", "1/3"),
        (5, 3, 10, None, 3, "1/3", "0.24"),
        (6, 4, 20, None, 4, "0.3", "0.225"),
        (8, 6, 100, None, 6, "0.125", "0.1"),
        (12, 9, 10000, None, 9, "17/5625", "0.0024"),
        (4, 4, 10, 1, 2, "0.4", "0.25"),
        (6, 8, 100, 2, 2, "0.08", "0.045"),
        (5, 6, 50, 1, 3, "13/75", "0.12"),
        (6, 7, 100, 1, 4, "48/175", "0.24"),
    ],
)
def test_overheads(n, k, b, qe, needed, worst, mean):
    directions = mojette.second_construction(n, qe) if qe else mojette.first_construction(n)
    assert mojette.projections_needed(k, b, directions) == needed
    assert all(mojette.katz(k, b, subset) for subset in combinations(directions, needed))
    assert mojette.worst_overhead(k, b, directions, needed) == Fraction(worst)
    assert mojette.mean_overhead(k, b, directions, needed) == Fraction(mean)


def test_short_lines_need_fewer_projections_than_lines():
    assert mojette.projections_needed(9, 2, mojette.first_construction(4)) == 3


@pytest.mark.parametrize(
    ("directions", "message"),
    [([(2, 2)], "coprime"), ([(0, 0)], "coprime"), ([(1, 1), (-1, -1)], "opposite")],
)
def test_bad_directions(directions, message):
    with pytest.raises(InputError, match=message):
        mojette.mojette_code(1, 4, directions, systematic=True)

from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcbpx.codes import arrays
from hpcbpx.codes.checks import Losses, node_tolerance, processor_threshold
from hpcbpx.codes.code import Code
from tests.codes.oracle import true_tolerance, unsolved


@pytest.mark.parametrize(
    ("code", "stalls"),
    [
        (arrays.EXAMPLES[0], {4: 85, 5: 30, 6: 5, 7: 0}),
        (arrays.EXAMPLES[1], {9: 3085, 10: 855, 11: 137, 12: 10, 13: 0}),
    ],
)
def test_stalled_processor_sets_of_the_examples(code, stalls):
    losses = Losses(code, processors=True)
    for size, stalled in stalls.items():
        survey = losses.survey(code.n * code.b - size)
        assert (survey.tried - survey.peeled, survey.sampled) == (stalled, False)
    assert processor_threshold(code) == (max(stalls), max(stalls))


symbols = st.sets(st.integers(0, 3), min_size=1, max_size=3).map(lambda blocks: tuple(sorted(blocks)))


@settings(derandomize=True, deadline=None, max_examples=80)
@given(st.lists(st.lists(symbols, min_size=1, max_size=2).map(tuple), max_size=5), st.integers(1, 400))
def test_bounds_agree_with_brute_force(extra, effort):
    code = Code("", 2, 2, (((0,), (0, 1)), ((1, 2), (2, 3)), *extra), 0)
    tolerance = true_tolerance(code)
    assert node_tolerance(code) == (tolerance, tolerance)
    proven, at_most = node_tolerance(code, effort)
    assert proven <= tolerance <= at_most

    cells = [symbol for column in code.columns for symbol in column]
    threshold = next(
        size
        for size in range(len(cells) + 1)
        if not any(unsolved(subset, range(4)) for subset in combinations(cells, size))
    )
    assert processor_threshold(code) == (threshold, threshold)


def test_a_sample_is_marked_repeatable_and_proves_nothing():
    code = arrays.x_code(13)
    survey = Losses(code, effort=5000).survey(2)
    assert survey.sampled
    assert 0 < survey.peeled == survey.tried < survey.patterns == 78
    assert survey == Losses(code, effort=5000).survey(2)
    assert node_tolerance(code, effort=5000)[0] < 2

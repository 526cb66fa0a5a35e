import math

import numpy as np
import pytest

from hpcbpx.simulate.stragglers import modelled


def drawn(text, nodes=8, seed=0):
    stragglers = modelled(text, nodes, 600, seed)
    speeds, ends = (np.array([[own[i] for own in day] for day in stragglers.bad_days]) for i in (0, 1))
    return stragglers, speeds, ends


def test_shifted_exponential_nodes():
    delays = 1 / drawn("exponential:0.5")[1] - 1
    assert delays.min() >= 0
    assert (delays.mean(), delays.std()) == pytest.approx((0.5, 0.5), rel=0.06)


def test_heavy_tailed_nodes():
    times = 1 / drawn("pareto:2")[1]
    assert [(times > x).mean() for x in (1, 2, 4)] == pytest.approx([1, 1 / 4, 1 / 16], rel=0.15)


@pytest.mark.parametrize("chance", [1e-6, 0.1, 1.0])
def test_fail_stop_days_all_have_a_failure_and_are_weighted_for_it(chance):
    stragglers, _, ends = drawn(f"fail-stop:{chance}")
    failures = (ends < math.inf).sum(axis=1)
    assert failures.min() >= 1
    assert stragglers.chance == pytest.approx(1 - (1 - chance) ** 8)
    assert stragglers.chance * failures.mean() == pytest.approx(8 * chance, rel=0.06)


def test_days_follow_the_seed_and_worsen():
    first, again, other = (modelled("exponential", 6, 5, seed).bad_days for seed in (1, 1, 2))
    assert first == again != other
    slowest = [min(own.speed for own in day) for day in first]
    assert slowest == sorted(slowest, reverse=True)

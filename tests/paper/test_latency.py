import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from hpcbpx.paper import montecarlo
from hpcbpx.paper.closed_forms import corrected_latency, printed_latency
from hpcbpx.paper.latency import expected_latency, expected_wait
from hpcbpx.paper.system import SCHEMES, Wait, obstacle, traffic, traffic_overhead
from tests.paper.systems import system


def harmonic(m):
    return sum(Fraction(1, j) for j in range(1, m + 1))


def exact_wait(n, k, b):
    """Inclusion and exclusion turn an order statistic into maxima, whose means are harmonic numbers."""
    return sum(
        (-1) ** (j - k) * math.comb(j - 1, k - 1) * math.comb(n, j) * harmonic(j * b) for j in range(k, n + 1)
    )


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 15), st.integers(0, 15), st.integers(1, 12))
def test_wait_equals_the_rational_value(k, t, b):
    assert expected_wait(Wait(k + t, k, b)) == pytest.approx(float(exact_wait(k + t, k, b)), rel=1e-13)


@pytest.mark.parametrize(("n", "k", "size"), [(137, 100, 400), (10006, 10000, 100), (9, 4, Fraction(7, 3))])
def test_wait_equals_the_integral_of_its_tail(n, k, size):
    tail, _ = integrate.quad(
        lambda x: stats.binom.cdf(k - 1, n, (1 - math.exp(-x)) ** float(size)), 0, 60, points=range(1, 20)
    )
    assert expected_wait(Wait(n, k, size)) == pytest.approx(tail, rel=1e-9)


@pytest.mark.parametrize("m", [10**15, 10**30, 10**50, 10**100])
def test_huge_waits_keep_their_digits(m):
    slowest = math.log(m) + np.euler_gamma
    for wait, expected in [
        (Wait(m, m, 1), slowest),
        (Wait(1, 1, m), slowest),
        (Wait(m, m - 6, 1), slowest - float(harmonic(6))),
        (Wait(m, m, m), slowest + math.log(m)),
        (Wait(m, 3, 1), 3 / m),
        (Wait(2 * m, m, 1), math.log(2)),
        (Wait(4 * m, m, 2), math.log(2)),
    ]:
        assert expected_wait(wait) == pytest.approx(expected, rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("scheme", "encode", "cluster", "decode"),
    [
        ("uncoded", 0, 9.787606, 0),
        ("polynomial", 4931.13, 1.3090, 1526.68),
        ("matdot", 4931.13, 1.4632, 101041.95),
        ("amds", 0, 51.5697, 125.978),
        ("asym-amds", 0, 49.9370, 503.911),
    ],
)
def test_expected_latency(scheme, encode, cluster, decode):
    assert expected_latency(system(scheme)) == pytest.approx((encode, cluster, decode), rel=5e-5)
    faster = expected_latency(system(scheme, mu=4, c=100))
    assert faster == pytest.approx((encode / 8, cluster / 4, decode / 8), rel=5e-5)


def test_printed_forms_are_the_theorems():
    n, k, b, mu = 137, 100, 100, 2
    master = math.log(50) / (50 * 50 * mu)
    encode, tail = 2 * n * b**2 * master, math.log(n / (n - k))
    theorems = {
        "uncoded": (0, math.log(k * b) / mu, 0),
        "polynomial": (encode, tail / mu, k * b * math.log(k * b) ** 2 * master),
        "matdot": (
            encode,
            b / mu * math.log(n / (n - k / b - 1)),
            k * b * (k + b) * math.log(k + b) ** 2 * master,
        ),
        "amds": (0, (2 * math.log(b) + b * math.sqrt(2 * tail)) / mu, 2 * k * b * master),
        "asym-amds": (0, (2 * math.log(400) + 400 * math.sqrt(2 * tail)) / mu, 2 * k * 400 * master),
    }
    for scheme, theorem in theorems.items():
        assert printed_latency(system(scheme, n=n, sigma=2, mu=mu)) == pytest.approx(theorem, rel=1e-12)


@pytest.mark.parametrize(
    ("scheme", "error"),
    [("uncoded", 0.06), ("polynomial", 1e-3), ("matdot", 1e-3), ("amds", 0.06), ("asym-amds", 0.07)],
)
def test_corrected_forms_approximate_the_model(scheme, error):
    corrected, exact = corrected_latency(system(scheme)), expected_latency(system(scheme))
    assert (corrected.encode, corrected.decode) == pytest.approx((exact.encode, exact.decode))
    assert corrected.cluster == pytest.approx(exact.cluster, rel=error)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("size", [{"n": 5, "k": 3, "b": 3}, {"n": 10027, "k": 10000, "eps": "1/3"}])
def test_simulation_agrees_within_its_standard_error(scheme, size):
    subject = system(scheme, mu=3, **size)
    estimates = montecarlo.simulate(subject, trials=10000, seed=1)
    for phase, expected in expected_latency(subject).phases().items():
        assert abs(estimates[phase].mean - expected) <= 4 * estimates[phase].standard_error <= 0.03 * expected


def test_standard_error_is_the_scatter_between_seeds():
    subject = system("amds", n=5, k=3, b=3)
    runs = [montecarlo.simulate(subject, trials=100, seed=seed)["total"] for seed in range(300)]
    means, errors = np.array(runs).T
    assert means.std() == pytest.approx(errors.mean(), rel=0.15)
    assert montecarlo.simulate(subject, trials=100, seed=7)["total"] == runs[7]


@pytest.mark.parametrize("wait", [Wait(106, 100, 20), Wait(30, 2, 1), Wait(1, 1, 50)])
def test_the_shortcut_has_the_distribution_of_the_processors(wait):
    rng = np.random.default_rng(0)
    samples = montecarlo.draw_processors(wait, 3000, rng), montecarlo.draw_order_statistic(wait, 3000, rng)
    assert stats.ks_2samp(*samples).pvalue > 0.01


def test_traffic():
    subjects = {scheme: system(scheme, n=5, k=3, b=2, sigma=2, eps="1/2") for scheme in SCHEMES}
    assert {scheme: traffic(subject, depth=10) for scheme, subject in subjects.items()} == {
        "uncoded": (120, 6),
        "polynomial": (200, 6),
        "matdot": (200, 24),
        "amds": (400, 6),
        "asym-amds": (600, 9),
    }
    assert traffic_overhead(subjects["uncoded"]) == 0
    assert traffic_overhead(subjects["asym-amds"]) == Fraction(9, 2)


def test_obstacles():
    assert "at most n = 102" in obstacle(system("amds"))
    assert "at most n = 102" in obstacle(system("asym-amds", eps=0))
    assert "at most n = 137" in obstacle(system("asym-amds", n=138))
    assert "at most n = 5" in obstacle(system("amds", n=6, k=2, b=2, sigma=2))
    assert "cannot sum" in obstacle(system("amds", n=3, k=2, b=2))
    assert obstacle(system("amds", n=5, k=2, b=2, sigma=2)) is None
    assert obstacle(system("asym-amds")) is None
    assert obstacle(system("polynomial", n=10**6)) is None

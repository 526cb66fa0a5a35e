"""Why some printed values differ from ours. An erratum counts only if redoing it gives the printed value."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

from hpcbpx.codes.bounds import max_length
from hpcbpx.codes.code import Code
from hpcbpx.paper.latency import expected_latency
from hpcbpx.paper.reproduce.quantities import Value, gain_over_polynomial
from hpcbpx.paper.system import System, traffic_overhead


class Erratum(NamedTuple):
    """A mistake in the paper, and how to reproduce its effect."""

    text: str
    subject: type
    redo: Callable[[Any], Value]
    """The value that the paper's way gives."""


def _amds_overhead(system: System) -> Value:
    n = max_length(system.k, system.b, system.sigma, system.eps) or system.n
    return traffic_overhead(replace(system, n=n)) + 2


def _total_without_sigma(system: System) -> Value:
    latency = expected_latency(system)
    return latency.decode + latency.cluster / system.sigma


ERRATA = {
    "label": Erratum(
        "The label repeats k in the place of t. Any two nodes decode, so the code is [5,2,3,2].",
        Code,
        lambda code: code.k,
    ),
    "ratio-sum": Erratum(
        "The cell adds the two directions' traffic ratios. The polynomial and MatDot rows take 1 from each "
        "ratio first, and so do we.",
        System,
        lambda system: traffic_overhead(system) + 2,
    ),
    "wrong-n": Erratum(
        "The cell adds the two directions' traffic ratios without taking 1 from each, and uses the n of the "
        "other schemes in place of k + 6.",
        System,
        _amds_overhead,
    ),
    "serial-uncoded": Erratum(
        "The printed time is kb/mu, that of one processor. The stated model spreads the product over kb "
        "processors, and then beats every coded scheme here.",
        System,
        lambda system: system.k * system.b / system.mu,
    ),
    "missing-sigma": Erratum(
        "The printed time fits a cluster time that lacks the factor sigma. The cause is not certain: it is "
        "also within three standard errors of a run of 10,000 trials.",
        System,
        _total_without_sigma,
    ),
    "unstated-eps": Erratum(
        "The paper gives no eps. We take the least that its bound allows; a tenfold gain needs eps near 0, "
        "which the bound rules out.",
        System,
        lambda system: gain_over_polynomial(replace(system, eps=Fraction(0))),
    ),
}

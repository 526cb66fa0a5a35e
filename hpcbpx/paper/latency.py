"""The exact expected latency in the paper's model (Section IV-A). Transfers take no time.

A processor with w dot products takes w·X, where X is one exponential draw. The master shares a phase
among its rho processors and waits for the slowest.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcbpx.paper.system import System, Wait, workload


class Latency(NamedTuple):
    """The expected time of each phase."""

    encode: float
    cluster: float
    decode: float

    @property
    def total(self) -> float:
        return self.encode + self.cluster + self.decode

    def phases(self) -> dict[str, float]:
        return {**self._asdict(), "total": self.total}


def slowest_of(size: float, log_quantile: NDArray[np.float64]) -> NDArray[np.float64]:
    """The quantile function of the largest of `size` unit exponentials: -ln(1 - u^(1/size))."""
    exponent = log_quantile / size
    # Each form keeps its digits on one side of 1/2 only.
    near_one = -np.log(-np.expm1(exponent))
    near_zero = -np.log1p(-np.exp(np.minimum(exponent, -0.5)))
    return np.where(exponent > -0.5, near_one, near_zero)


def expected_wait(wait: Wait) -> float:
    """The mean of a wait on unit exponentials, to about 14 digits and in constant time.

    The quantile u at which the wait ends is Beta(needed, groups - needed + 1). Its log-odds have a
    smooth bell for a density at every size, on which the trapezoid rule converges geometrically.
    """
    before, after = float(wait.needed), float(wait.groups - wait.needed + 1)
    fewer, both = min(before, after), before + after
    offsets = np.linspace(-50, 50, 1001) * math.sqrt(1 / before + 1 / after)
    log_density = fewer * offsets - both * np.log1p(fewer / both * np.expm1(offsets))
    log_odds = math.log(before / after) + (offsets if before <= after else -offsets)
    times = slowest_of(float(wait.size), -np.logaddexp(0, -log_odds))
    return float(np.average(times, weights=np.exp(log_density - log_density.max())))


def master_wait(system: System) -> Wait:
    return Wait(1, 1, system.rho)


def expected_latency(system: System) -> Latency:
    work = workload(system)
    per_operation = expected_wait(master_wait(system)) / (system.c * system.rho * system.mu)
    cluster = work.per_processor * expected_wait(work.wait) / system.mu
    return Latency(work.encode * per_operation, cluster, work.decode * per_operation)

"""A seeded simulation of the latency model. It uses no expectation or integral of `latency`."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcbpx.paper.latency import master_wait, slowest_of
from hpcbpx.paper.system import System, Wait, workload

MOST_TRIALS = 10**6
_MOST_DRAWS = 2 * 10**7
_DRAWS_PER_BATCH = 10**6


class Estimate(NamedTuple):
    """The mean of some trials, with its standard error."""

    mean: float
    standard_error: float


def simulate(system: System, trials: int, seed: int) -> dict[str, Estimate]:
    """Estimate each phase and the total from at least two trials."""
    rng = np.random.default_rng(seed)
    work = workload(system)
    master_rate = system.c * system.rho * system.mu
    times = {
        "encode": work.encode / master_rate * sample_wait(master_wait(system), trials, rng),
        "cluster": work.per_processor / system.mu * sample_wait(work.wait, trials, rng),
        "decode": work.decode / master_rate * sample_wait(master_wait(system), trials, rng),
    }
    times["total"] = times["encode"] + times["cluster"] + times["decode"]
    return {phase: _estimate(samples) for phase, samples in times.items()}


def sample_wait(wait: Wait, trials: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Draw every processor's time where that is quick, and otherwise the order statistic itself."""
    processors = wait.groups * wait.size
    if wait.size.denominator == 1 and processors <= _DRAWS_PER_BATCH and processors * trials <= _MOST_DRAWS:
        return draw_processors(wait, trials, rng)
    return draw_order_statistic(wait, trials, rng)


def draw_processors(wait: Wait, trials: int, rng: np.random.Generator) -> NDArray[np.float64]:
    batch = max(1, _DRAWS_PER_BATCH // int(wait.groups * wait.size))
    samples = np.empty(trials)
    for start in range(0, trials, batch):
        shape = (min(batch, trials - start), wait.groups, int(wait.size))
        finishes = rng.standard_exponential(shape).max(axis=2)
        samples[start : start + batch] = np.partition(finishes, wait.needed - 1, axis=1)[:, wait.needed - 1]
    return samples


def draw_order_statistic(wait: Wait, trials: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """The same distribution in constant time: the gaps between sorted uniforms are scaled exponentials."""
    before = rng.standard_gamma(float(wait.needed), trials)
    after = rng.standard_gamma(float(wait.groups - wait.needed + 1), trials)
    return slowest_of(float(wait.size), -np.log1p(after / before))


def _estimate(samples: NDArray[np.float64]) -> Estimate:
    # Scaled first, because the squares of huge times overflow.
    scale = float(samples.max()) or 1.0
    scaled = samples / scale
    return Estimate(scale * float(scaled.mean()), scale * float(scaled.std(ddof=1)) / math.sqrt(len(samples)))

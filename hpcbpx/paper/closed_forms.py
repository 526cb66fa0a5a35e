"""Theorems IV.1 to IV.4, as the paper prints them and with their slips mended.

Both are asymptotic approximations of `latency.expected_latency`. MatDot takes the paper's upper bound
(the lower one lacks the factor b in the cluster time), and Theorem IV.4 takes nodes of equal size.
"""

import math

from hpcbpx.errors import InputError
from hpcbpx.paper.latency import Latency, expected_wait, master_wait
from hpcbpx.paper.system import ARRAY_SCHEMES, System, workload


def printed_latency(system: System) -> Latency:
    if system.scheme in ARRAY_SCHEMES:
        try:
            cluster = _array_cluster(system, spread=float(system.node_size) ** (system.sigma - 1))
        except OverflowError:
            cluster = math.inf
    elif system.scheme == "matdot":
        # ln(n / (n - k/b - 1)) waits for one processor more than the k + b - 1 of its proof.
        cluster = system.b * _log_wait(system.n * system.b, system.k + system.b)
    else:
        cluster = _single_cluster(system)
    return _assemble(system, math.log(system.rho), cluster)


def corrected_latency(system: System) -> Latency:
    """With the harmonic number of rho for ln rho, and sigma for b^(sigma - 1)."""
    if system.scheme in ARRAY_SCHEMES:
        cluster = _array_cluster(system, spread=system.sigma)
    elif system.scheme == "matdot":
        cluster = system.b * _log_wait(system.n * system.b, system.k + system.b - 1)
    else:
        cluster = _single_cluster(system)
    return _assemble(system, expected_wait(master_wait(system)), cluster)


def _log_wait(workers: int, needed: int) -> float:
    """ln(workers / (workers - needed)), the paper's estimate of an order statistic."""
    if needed >= workers:
        raise InputError("the closed form diverges without spare processors; raise n or use the exact form")
    return math.log1p(needed / (workers - needed))


def _single_cluster(system: System) -> float:
    """The cluster time where a processor does one dot product."""
    return math.log(system.k * system.b) if system.scheme == "uncoded" else _log_wait(system.n, system.k)


def _array_cluster(system: System, spread: float) -> float:
    return system.sigma * math.log(system.node_size) + spread * math.sqrt(2 * _log_wait(system.n, system.k))


def _assemble(system: System, slowest_master: float, cluster: float) -> Latency:
    work = workload(system)
    per_operation = slowest_master / (system.c * system.rho * system.mu)
    latency = Latency(work.encode * per_operation, cluster / system.mu, work.decode * per_operation)
    if not math.isfinite(latency.total):
        raise InputError("the printed term b^(sigma - 1) overflows a float; use the corrected or exact form")
    return latency

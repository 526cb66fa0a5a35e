"""What each scheme of the paper's Section IV computes and sends. Work is counted in dot products."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from hpcbpx.codes import bounds
from hpcbpx.codes.bounds import Rational
from hpcbpx.errors import InputError
from hpcbpx.paper.parameters import count, non_negative, positive

SCHEMES = ("uncoded", "polynomial", "matdot", "amds", "asym-amds")
ARRAY_SCHEMES = ("amds", "asym-amds")


class Wait(NamedTuple):
    """A wait for the first `needed` of `groups` groups, each as slow as the slowest of its `size` members."""

    groups: int
    needed: int
    size: Rational


class Workload(NamedTuple):
    """The master's and each processor's work in dot products, and whom the master waits for."""

    encode: float
    decode: float
    per_processor: int
    wait: Wait


class Traffic(NamedTuple):
    """Field elements sent in each direction."""

    to_workers: Rational
    to_master: Rational


@dataclass(frozen=True)
class System:
    """A k×b product on n nodes of b processors, each of which does mu dot products per unit of time.

    The master has rho processors that are c times as fast. Only the array codes use the degree sigma,
    and only the asymptotic one the overhead eps. The code need not exist: see `obstacle`.
    """

    scheme: str
    n: int
    k: int
    b: int
    sigma: int
    eps: Fraction
    c: float
    rho: int
    mu: float

    @classmethod
    def checked(
        cls,
        *,
        scheme: object,
        k: object,
        b: object,
        c: object,
        rho: object,
        mu: object,
        n: object = None,
        sigma: object = None,
        eps: object = 0,
    ) -> "System":
        """Build a system from a user's numbers, or their text."""
        if scheme not in SCHEMES:
            raise InputError(f"there is no scheme {scheme!r}; choose from {', '.join(SCHEMES)}")
        if n is None and scheme != "uncoded":
            raise InputError(f"{scheme} needs the number of nodes; give -n")
        if sigma is None and scheme in ARRAY_SCHEMES:
            raise InputError(f"{scheme} needs the largest degree of a symbol; give --sigma")
        needed = count("k", k)
        nodes = needed if n is None else count("n", n)
        if nodes < needed:
            raise InputError(f"n = {nodes} nodes are fewer than the k = {needed} needed; raise n or lower k")
        return cls(
            scheme=str(scheme),
            n=needed if scheme == "uncoded" else nodes,
            k=needed,
            b=count("b", b),
            sigma=1 if sigma is None else count("sigma", sigma),
            eps=non_negative("eps", eps),
            c=float(positive("c", c)),
            rho=count("rho", rho),
            mu=float(positive("mu", mu)),
        )

    @property
    def t(self) -> int:
        return self.n - self.k

    @property
    def overhead(self) -> Rational:
        return self.eps if self.scheme == "asym-amds" else 0

    @property
    def node_size(self) -> Rational:
        """The paper's b′: the mean number of symbols, and of processors, on a node."""
        return (1 + self.overhead) * self.b


def workload(system: System) -> Workload:
    n, k, b, sigma = system.n, system.k, system.b, system.sigma
    if system.scheme in ARRAY_SCHEMES:
        return Workload(0, float(sigma * k * system.node_size), sigma, Wait(n, k, system.node_size))
    if system.scheme == "polynomial":
        return Workload(2 * n * b * b, k * b * math.log(k * b) ** 2, 1, Wait(n * b, k * b, 1))
    if system.scheme == "matdot":
        # An outer product counts as b dot products, as in Table VI.
        decode = k * b * (k + b) * math.log(k + b) ** 2
        return Workload(2 * n * b * b, decode, b, Wait(n * b, k + b - 1, 1))
    return Workload(0, 0, 1, Wait(k * b, k * b, 1))


def traffic(system: System, depth: int) -> Traffic:
    """Table IV, for vectors of length `depth` (the paper's s). It is the worst case for array codes."""
    vector_pairs = system.sigma if system.scheme in ARRAY_SCHEMES else 1
    copies = system.k + system.b - 1 if system.scheme == "matdot" else 1
    return Traffic(
        2 * depth * vector_pairs * system.n * system.node_size, copies * system.k * system.node_size
    )


def traffic_overhead(system: System) -> Fraction:
    """The traffic beyond the uncoded scheme's, relative to it, summed over both directions."""
    to_workers, to_master = traffic(system, depth=1)
    entries = system.k * system.b
    return Fraction(to_workers, 2 * entries) - 1 + Fraction(to_master, entries) - 1


def obstacle(system: System) -> str | None:
    """Say why no array code has these parameters. None does not promise that one does."""
    if system.scheme not in ARRAY_SCHEMES:
        return None
    n, k, b = system.n, system.k, system.b
    if system.sigma > k * b:
        return f"a symbol cannot sum sigma = {system.sigma} of only k·b = {k * b} blocks"
    longest = bounds.max_length(k, b, system.sigma, system.overhead)
    by_patterns = None if system.overhead else bounds.max_length_by_patterns(k, b)
    if by_patterns is not None and n > by_patterns and (longest is None or by_patterns < longest):
        return f"without overhead, C(n, t) <= (t + 1)·k·b must hold, which allows at most n = {by_patterns}"
    if longest is not None and n > longest:
        return f"the block-length bound allows at most n = {longest}"
    return None

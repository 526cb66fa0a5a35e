"""The data of Figures 3 to 5. The keywords of each function are the keys of its kind of panel."""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import product
from typing import Any

from hpcbpx.codes import bounds, mojette
from hpcbpx.errors import InputError
from hpcbpx.paper.latency import expected_latency
from hpcbpx.paper.parameters import count, positive
from hpcbpx.paper.reproduce.errata import ERRATA
from hpcbpx.paper.reproduce.experiment import as_list, choose
from hpcbpx.paper.reproduce.quantities import Value, build_system
from hpcbpx.paper.system import SCHEMES, traffic_overhead

NAMES = dict(zip(SCHEMES, ("uncoded", "polynomial", "MatDot", "AMDS", "asymptotic AMDS"), strict=True))
_TIME = "expected total time"
_MOST_PROJECTIONS = 10**6


@dataclass
class Curve:
    """One line of a plot."""

    label: str
    series: int | None
    """Chooses the colour. None is a gray line of reference."""
    dashed: bool = False
    points: list[tuple[float, float]] = field(default_factory=list)

    def add(self, x: Value, y: Value | None) -> None:
        """None leaves a gap."""
        self.points.append((float(x), math.nan if y is None else float(y)))


@dataclass(frozen=True)
class Plot:
    """A panel of curves, with its labels and scales."""

    title: str
    x_label: str
    y_label: str
    curves: list[Curve]
    log_x: bool = True
    log_y: bool = True


def _mojette_overhead(n: int, k: int, b: int, qe: int) -> Fraction:
    directions = mojette.second_construction(count("k / rate", n, most=_MOST_PROJECTIONS), qe)
    return mojette.worst_overhead(k, b, directions, mojette.projections_needed(k, b, directions))


def _rate(value: object) -> Fraction:
    rate = positive("a rate", value)
    if rate > 1:
        raise InputError(f"a rate is at most 1, not {value}")
    return rate


def length_bounds(*, k: Any, b: Any, sigma: Any, qe: Any, rate: Any) -> Plot:
    """Figure 3a, drawn as n - k, because the curves of n itself lie on top of each other."""
    b, qe, rate = count("b", b), count("qe", qe), _rate(rate)
    labels = ("classical bound", "limit for large k", "Theorem III.1, while finite")
    curves = [Curve(f"needed for rate {rate}", None, dashed=True)]
    curves += [Curve(label, series) for series, label in enumerate(labels)]
    for lines in (count("k", value) for value in as_list("k", k)):
        n = math.ceil(lines / rate)
        eps = _mojette_overhead(n, lines, b, qe)
        degree = mojette.degree(lines, b, (1, 2**qe)) if sigma == "mojette" else count("sigma", sigma)
        lengths = (
            n,
            bounds.max_length_classical(lines, b, degree),
            bounds.max_length_large_k(lines, degree, eps),
            bounds.max_length(lines, b, degree, eps),
        )
        for curve, length in zip(curves, lengths, strict=True):
            curve.add(lines, None if length is None else length - lines)
    title = f"σ = ⌈k/{2**qe}⌉, the construction's own degree" if sigma == "mojette" else f"σ = {sigma}"
    return Plot(f"Length bounds, {title}", "nodes needed, k", "spare nodes, n − k", curves)


def lowest_rates(*, k: Any, b: Any, sigma: Any, qe: Any, rates: Any) -> Plot:
    """Figure 3b. An assumed rate is not excluded where a curve lies below the diagonal."""
    b, sigma, qe = count("b", b), count("sigma", sigma), count("qe", qe)
    assumed = [_rate(rate) for rate in as_list("rates", rates)]
    diagonal = [(float(rate), float(rate)) for rate in assumed]
    curves = []
    for series, lines in enumerate(count("k", value) for value in as_list("k", k)):
        asymptotic = Curve(f"asymptotic, k = {lines}", series)
        classical = Curve(f"classical, k = {lines}", series, dashed=True)
        longest = bounds.max_length_classical(lines, b, sigma)
        for rate in assumed:
            eps = _mojette_overhead(math.ceil(lines / rate), lines, b, qe)
            asymptotic.add(rate, Fraction(lines, bounds.max_length_large_k(lines, sigma, eps)))
            classical.add(rate, Fraction(lines, longest) if longest else None)
        curves += [asymptotic, classical]
    curves.append(Curve("lowest = assumed", None, dashed=True, points=diagonal))
    return Plot(f"Lowest rate, σ = {sigma}", "assumed rate k/n", "lowest rate allowed", curves, False, False)


def latency(*, schemes: Any, over: Any, values: Any, **keys: Any) -> Plot:
    """Figures 4a, 4b and 5a."""
    varied, x_label = choose(
        "over", over, {"k": (["k"], "nodes needed, k"), "master": (["c", "rho"], "master's power, c = ρ")}
    )
    curves = []
    for scheme in as_list("schemes", schemes):
        curve = Curve(choose("a scheme", scheme, NAMES), SCHEMES.index(scheme))
        serial = Curve("uncoded, serial (paper)", curve.series, dashed=True)
        for value in as_list("values", values):
            system = build_system(keys | dict.fromkeys(varied, value) | {"scheme": scheme})
            curve.add(getattr(system, varied[0]), expected_latency(system).total)
            serial.add(getattr(system, varied[0]), ERRATA["serial-uncoded"].redo(system))
        curves += [curve, serial] if scheme == "uncoded" else [curve]
    fixed = f"c = {system.c:g}, ρ = {system.rho}" if over == "k" else f"k = {system.k}"
    spare = f"n = k + {keys['n']}" if str(keys.get("n")).endswith("%") else f"σ = {system.sigma}"
    return Plot(f"b = {system.b}, {spare}, {fixed}", x_label, _TIME, curves)


def trade_off(*, k: Any, b: Any, eps: Any, **keys: Any) -> Plot:
    """Figure 5b: n is at the bound of Theorem III.1, and points without a bound are left out."""
    curves = []
    for (position, size), (series, overhead) in product(
        enumerate(as_list("b", b)), enumerate(as_list("eps", eps))
    ):
        curve = Curve(f"ε = {overhead}, b = {size}", series, dashed=position % 2 == 1)
        for lines in as_list("k", k):
            point = keys | {"scheme": "asym-amds", "n": lines, "k": lines, "b": size, "eps": overhead}
            system = build_system(point)
            if n := bounds.max_length(system.k, system.b, system.sigma, system.eps):
                system = build_system(point | {"n": n})
                curve.add(traffic_overhead(system), expected_latency(system).total)
        curves.append(curve)
    title = f"Asymptotic AMDS, k from {k[-1]} (top) to {k[0]}"
    return Plot(title, "traffic overhead over uncoded", _TIME, curves)

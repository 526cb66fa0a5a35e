"""Models of stragglers. Each gives some bad days, which are runs with slow or failing nodes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpcbpx.errors import InputError
from hpcbpx.simulate.case import Day, NodeSpeed

_DRAWS = 600
_MODELS = {
    "exponential": (
        0.25,
        100.0,
        "shifted-exponential nodes: work takes 1 + X times as long, X has mean {:g}",
    ),
    "pareto": (3.0, 100.0, "heavy-tailed nodes: work takes X times as long, X is Pareto with index {:g}"),
    "fail-stop": (0.05, 1.0, "fail-stop nodes: each dies during the run with probability {:g}"),
}
_SLOWEST = 1e-3


@dataclass(frozen=True)
class Stragglers:
    """The stragglers that a prediction expects, as a set of bad days."""

    description: str
    bad_days: tuple[Day, ...]
    """Equally likely, from the mildest to the worst."""
    chance: float = 1.0
    """The probability that a day is bad."""


def modelled(text: str, nodes: int, count: int, seed: int) -> Stragglers:
    """`text` is ``none`` or MODEL[:NUMBER]. The days are evenly spaced quantiles of many random ones."""
    if text == "none":
        return Stragglers("none", (), 0.0)
    name, value = _parse(text)
    rng, size, chance = np.random.default_rng(seed), (max(_DRAWS, count), nodes), 1.0
    speeds, ends = np.ones(size), np.full(size, math.inf)
    if name == "exponential":
        speeds = 1 / (1 + rng.exponential(value, size))
    elif name == "pareto":
        speeds = np.maximum(rng.random(size) ** (1 / value), _SLOWEST)
    else:
        # Only days with a failure are drawn, however rare: the first node to fail, then those after it.
        odds = value * (1 - value) ** np.arange(nodes)
        chance = min(float(odds.sum()), 1.0)
        first = rng.choice(nodes, (size[0], 1), p=odds / odds.sum())
        failing = (np.arange(nodes) == first) | ((np.arange(nodes) > first) & (rng.random(size) < value))
        ends[failing] = rng.random(size)[failing]
    outputs = speeds * np.minimum(ends, 1)
    severity = (1 - outputs).sum(axis=1) if name == "fail-stop" else -outputs.min(axis=1)
    picked = np.argsort(severity)[((np.arange(count) + 0.5) * size[0] / count).astype(int)]
    days = tuple(tuple(map(NodeSpeed, speeds[day].tolist(), ends[day].tolist())) for day in picked)
    return Stragglers(_MODELS[name][2].format(value), days, chance)


def given(
    speeds: Mapping[int, float], nodes: int, description: str, links: Mapping[int, float] | None = None
) -> Stragglers:
    """One day, on which the nodes and links that are not named run at full speed."""
    if beyond := [node for node in speeds if node >= nodes]:
        raise InputError(f"cannot make node {beyond[0]} straggle: the nodes are 0 to {nodes - 1}")
    day = tuple(NodeSpeed(speeds.get(node, 1.0), link=(links or {}).get(node, 1.0)) for node in range(nodes))
    if not any(own.speed for own in day):
        raise InputError("every node has speed 0, so nothing can finish; leave one running")
    return Stragglers(description, (day,))


def _parse(text: str) -> tuple[str, float]:
    name, colon, number = text.partition(":")
    if name not in _MODELS:
        raise InputError(
            f"--stragglers takes exponential[:MEAN], pareto[:INDEX], fail-stop[:CHANCE] or none, not {text!r}"
        )
    default, most, _ = _MODELS[name]
    try:
        value = float(number) if colon else default
    except ValueError:
        value = math.nan
    if not 0 < value <= most:
        raise InputError(f"--stragglers {name} takes a number above 0 and up to {most:g}, not {number!r}")
    return name, value

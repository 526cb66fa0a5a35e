"""What the rows of an experiment are about, and our value of each quantity that the paper prints."""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import combinations
from typing import Any

import numpy as np

from hpcbpx.codes import bounds
from hpcbpx.codes.checks import processor_threshold
from hpcbpx.codes.code import Code
from hpcbpx.codes.families import FIXED
from hpcbpx.codes.grid import is_gray
from hpcbpx.errors import InputError
from hpcbpx.paper.latency import expected_latency
from hpcbpx.paper.parameters import count, non_negative
from hpcbpx.paper.reproduce.experiment import Table, call, choose
from hpcbpx.paper.system import System, traffic, traffic_overhead

Value = float | Fraction
Quantities = dict[str, Value]


def build_system(keys: Table) -> System:
    """Like `System.checked`, but n may name a bound or be a percentage above k, and eps may be "least"."""
    rule, least = keys.get("n"), keys.get("eps") == "least"
    stand_ins = {"eps": 0} if least else {}
    if isinstance(rule, str):
        stand_ins["n"] = keys.get("k", 1)
    system = call(System.checked, keys | stand_ins)
    if isinstance(rule, str):
        system = replace(system, n=system.k if system.scheme == "uncoded" else _nodes(rule, system))
    if least:
        system = replace(system, eps=bounds.least_overhead(system.n, system.k, system.b, system.sigma))
    return system


def _nodes(rule: str, system: System) -> int:
    k, b, sigma = system.k, system.b, system.sigma
    if rule.endswith("%"):
        return k + math.ceil(k * non_negative("n", rule[:-1]) / 100)
    longest = {
        "classical": bounds.max_length_classical(k, b, sigma),
        "asymptotic": bounds.max_length(k, b, sigma, system.eps),
    }
    n = choose("n, unless a number or a percentage,", rule, longest)
    if n is None or n < k:
        raise InputError(f"the {rule} bound gives no n at k = {k}; raise k or give n as a number")
    return n


def measure(keys: Table) -> tuple[Any, Quantities]:
    """Return the subject of a row, which is a system unless the row names an example, and its quantities."""
    if "example" not in keys:
        depth = count("depth", keys.get("depth", 1))
        system = build_system({key: value for key, value in keys.items() if key != "depth"})
        return system, _of_system(system, depth)
    if keys["example"] == "polynomial":
        return None, call(_of_polynomial_example, keys)
    code = choose("example, unless polynomial,", keys["example"], FIXED)
    return code, _of_code(code)


def gain_over_polynomial(system: System) -> float:
    return expected_latency(replace(system, scheme="polynomial")).total / expected_latency(system).total


def _of_system(system: System, depth: int) -> Quantities:
    return {
        "n": system.n,
        "t": system.t,
        **expected_latency(system).phases(),
        **traffic(system, depth)._asdict(),
        "overhead": traffic_overhead(system),
        "gain_over_polynomial": gain_over_polynomial(system),
    }


def _of_code(code: Code) -> Quantities:
    symbols = [symbol for column in code.columns for symbol in column]
    return {
        "n": code.n,
        "k": code.k,
        "t": code.tolerance,
        "b": code.b,
        "sigma": max(map(len, symbols)),
        "threshold": processor_threshold(code)[1],
        "gray_share": Fraction(sum(is_gray(symbol, code.b) for symbol in symbols), len(symbols)),
    }


def _of_polynomial_example(example: str, processors: object) -> Quantities:
    """Processor j multiplies a1 + j·a2 by b1 + j²·b2."""
    weights = [np.kron([1, j], [1, j * j]) for j in range(1, count("processors", processors, 4, 16) + 1)]
    sufficient = (
        size
        for size in range(1, len(weights) + 1)
        if all(np.linalg.matrix_rank(np.array(subset)) == 4 for subset in combinations(weights, size))
    )
    return {"threshold": next(sufficient)}

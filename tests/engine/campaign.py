"""One seeded case of the simulated fault campaign: a cluster, its faults, and a few products in a row."""

import dataclasses
import math
import random
from unittest import mock

import numpy as np

from hpcbpx.engine.arrays import ArrayMatrix
from hpcbpx.engine.product import Product
from hpcbpx.options import Options
from hpcbpx.scheduler import settings
from hpcbpx.simulate.virtual import Behaviour, Machine, virtual_coordinator, virtual_layout
from tests.engine.virtual import checking_invariants, multiply, run
from tests.oracle import assert_product, random_matrix

FIELDS = [(dtype, None) for dtype in ("f8", "f8", "f4", "c8", "c16", "i8")] + [("i4", 2), ("i8", 2**31 - 1)]
SCHEMES = ["mojette"] * 6 + ["array", "product", "polynomial", "matdot", "replication", "dynamic"]


def spoil(answer):
    if answer.size:
        answer[answer.size // 2] = answer[answer.size // 2] ^ 1 if answer.dtype.kind in "iu" else 1e30


def draw_behaviours(draw, layout):
    """Any faults at all, except that one rank stays honest and never freezes for good."""
    survivor, share = draw.choice(layout.workers), draw.choice([0.15, 0.3, 0.7])
    behaviours = {}
    for rank in layout.workers:
        speed = draw.choice([1, 1, 1, draw.uniform(0.05, 1)])
        moment = draw.choice([0, 10 ** draw.uniform(-4.7, -1.5)])
        kind = draw.choice(["dead", "dead", "paused", "corrupt"]) if draw.random() < share else "healthy"
        if kind == "paused":
            behaviours[rank] = Behaviour(speed, moment, moment + 10 ** draw.uniform(-3.5, 0))
        elif kind == "healthy" or rank == survivor:
            behaviours[rank] = Behaviour(speed)
        else:
            behaviours[rank] = Behaviour(speed, moment) if kind == "dead" else Behaviour(speed, corrupt=spoil)
    for node in layout.nodes:
        link = draw.choice([1, 1, 1, 1, 10 ** draw.uniform(-2, -0.3)])
        behaviours |= {rank: dataclasses.replace(behaviours[rank], link=link) for rank in node.ranks}
    return behaviours


def draw_options(draw, nodes, dtype, modulus):
    scheme = draw.choice(SCHEMES)
    if scheme in ("polynomial", "matdot") and dtype[0] == "i" and modulus in (None, 2):
        scheme = "mojette"
    return {
        "scheme": scheme,
        "tolerate": draw.randint(0, min(nodes - 1, 4 if scheme == "mojette" else 2)),
        "layout": "grid"
        if scheme in ("mojette", "array") and nodes < 6 and draw.random() < 0.15
        else "strips",
        "modulus": modulus,
        "encode_on": draw.choice(["auto", "nodes", "nodes", "master"]),
        "relay": draw.choice(["on", "off"]),
        "memory": draw.choice([None, None, None, "400K"]),
    }


def run_case(seed):
    """The pieces are small, so slices must be too. Their odd sizes cut through rows and numbers."""
    draw = random.Random(seed)
    size = draw.choice([1001, 10_001, settings.SLICE_BYTES])
    with mock.patch.multiple(settings, SLICE_BYTES=size, SLICE_SECONDS=0, LEAST_MEASURED_BYTES=size // 16):
        return run_products(draw, np.random.default_rng(seed))


def run_products(draw, rng):
    sizes = [draw.choice([1, 1, 1, 2, 3]) for _ in range(draw.choice([1, 2, 3, 3, 4, 4, 5, 6, 7, 9]))]
    layout = virtual_layout(sizes, 16 << 20)
    if draw.random() < 0.2:
        layout = dataclasses.replace(layout, master_window=0)
    machine = Machine(flops=10 ** draw.uniform(7.5, 10), bandwidth=10 ** draw.uniform(7.5, 10))
    coordinator = checking_invariants(virtual_coordinator(layout, machine, draw_behaviours(draw, layout)))
    dtype, modulus = draw.choice(FIELDS)
    options = draw_options(draw, len(sizes), dtype, modulus)

    def matrix(depth):
        values = random_matrix(rng, (depth, math.ceil(90 * draw.random() ** 1.5)), dtype)
        if dtype[0] != "i" and draw.random() < 0.4:
            values *= 10.0 ** rng.uniform(-8, 8, values.shape[1]) * (rng.random(values.shape[1]) > 0.1)
        return values

    a = matrix(draw.choice([1, 7, 40, 130]))
    resident = {} if draw.random() < 0.25 else None
    if resident is not None:
        Product(
            coordinator, ArrayMatrix(a), ArrayMatrix(a[:, :1]), Options().updated(options), resident
        ).preload()
    for _ in range(draw.choice([1, 1, 2, 3])):
        if resident is None:
            a = matrix(len(a))
            b = a if draw.random() < 0.15 else matrix(len(a))
            c, report = multiply(coordinator, a, b, **options)
        else:
            b = matrix(len(a))
            c, report = run(
                Product(coordinator, ArrayMatrix(a), ArrayMatrix(b), Options().updated(options), resident)
            )
        assert_product(c, a, b, modulus)
    return report

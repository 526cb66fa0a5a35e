"""Operands that stay on the nodes from one round or product to the next."""

import dataclasses

import numpy as np
import pytest

from hpcbpx.engine.arrays import ArrayMatrix, ArraySink
from hpcbpx.engine.product import Product
from hpcbpx.options import Options
from hpcbpx.simulate.virtual import Machine, virtual_coordinator, virtual_layout
from tests.engine.virtual import cluster, run
from tests.oracle import assert_product, random_matrix


def one_host(memory):
    layout = dataclasses.replace(virtual_layout([2], memory), master_window=0)
    return virtual_coordinator(layout, Machine(), {})


def load(coordinator, a, **options):
    """Returns a function that multiplies by the resident `a`."""
    kept, chosen = {}, Options().updated(options)
    Product(coordinator, ArrayMatrix(a), ArrayMatrix(a[:, :1]), chosen, kept).preload()
    return lambda b: run(Product(coordinator, ArrayMatrix(a), ArrayMatrix(b), chosen, kept))


def test_a_resumed_job_whose_tiles_are_split_along_the_depth_only_in_part():
    class Checkpoint(ArraySink):
        def begin(self, tile):
            return 16, 16

    rng = np.random.default_rng(0)
    a, b = (random_matrix(rng, (70_000, width), "f4") for width in (16, 24))
    sink = Checkpoint((16, 24), a.dtype)
    Product(one_host(256 << 20), ArrayMatrix(a), ArrayMatrix(b), Options()).run(sink)
    assert_product(sink.array, a, b)


@pytest.mark.parametrize("scheme", ["matdot", "polynomial"])
def test_a_resident_matrix_is_encoded_once_whatever_the_width_of_b(scheme):
    rng, coordinator = np.random.default_rng(0), cluster(4, dead=[2])
    a = random_matrix(rng, (20, 30), "f8")
    times = load(coordinator, a, scheme=scheme)
    held = []
    for width in range(20, 60):
        b = random_matrix(rng, (20, width), "f8")
        assert_product(times(b)[0], a, b)
        held.append(sum(len(arena.held) for arena in coordinator.scheduler.state.arenas))
    assert held[-1] == held[10] > 0


@pytest.mark.parametrize("shared", [True, False], ids=["shared with the master", "in pieces"])
@pytest.mark.parametrize("seed", range(6))
def test_resident_matrices_that_crowd_a_node_make_way(seed, shared):
    rng = np.random.default_rng(seed)
    layout = virtual_layout([2], 200 << 10)
    layout = dataclasses.replace(layout, master_budget=8 << 20, master_window=0 if shared else None)
    coordinator = virtual_coordinator(layout, Machine(), {})

    def matrix():
        return random_matrix(rng, (60, rng.integers(1, 130)), "f8")

    residents = [(a, load(coordinator, a, timeout=1)) for a in (matrix() for _ in range(4))]
    for index in rng.integers(0, 4, 10):
        (a, times), b = residents[index], matrix()
        assert np.allclose(times(b)[0], a.T @ b)


@pytest.mark.parametrize("dead", [[], [1]])
def test_a_deep_resident_matrix_stays_and_each_node_gets_only_its_rows_of_b(dead):
    rng = np.random.default_rng(0)
    a = random_matrix(rng, (70_000, 16), "f4")
    times = load(cluster(4, dead=dead), a, tolerate=1)
    for width in (1, 20, 5):
        b = random_matrix(rng, (70_000, width), "f4")
        c, report = times(b)
        assert_product(c, a, b)
        assert report["reassigned_fraction"] == 0
        assert report["recovered_fraction"] >= 0.24 * len(dead)
        assert report["bytes_sent"] + report["bytes_relayed"] < 1.6 * b.nbytes


@pytest.mark.parametrize(("depth", "columns"), [(8192, 256), (1024, 4000)], ids=["deep", "wide"])
def test_b_is_cut_into_rounds_before_a_resident_matrix_is(depth, columns):
    rng = np.random.default_rng(0)
    a, b = (random_matrix(rng, (depth, width), "f8") for width in (256, columns))
    times = load(cluster([2] * 4, memory=128 << 20), a, tolerate=1)
    times(b)
    c, report = times(b)
    assert np.allclose(c, a.T @ b)
    assert report["rounds"] > 1
    copies_of_b = 1 if report["code"].startswith("depth") else 4
    assert report["bytes_sent"] + report["bytes_relayed"] < copies_of_b * b.nbytes + a.nbytes / 2

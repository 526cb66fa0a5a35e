"""Operands that stay on the nodes from one round or product to the next."""

import dataclasses

import numpy as np
import pytest

from hpcbpx.options import Options
from hpcbpx.runtime.arrays import ArrayMatrix, ArraySink
from hpcbpx.runtime.drivers.virtual import Machine, virtual_coordinator, virtual_layout
from hpcbpx.runtime.product import Product
from tests.oracle import assert_product, random_matrix
from tests.runtime.virtual import cluster, run


def one_host(memory):
    layout = dataclasses.replace(virtual_layout([2], memory), master_window=0)
    return virtual_coordinator(layout, Machine(), {})


def load(coordinator, a, **options):
    """Returns a function that multiplies by the resident `a`."""
    shelf, chosen = {}, Options().updated(options)
    Product(coordinator, ArrayMatrix(a), ArrayMatrix(a[:, :1]), chosen, shelf).preload()
    return lambda b: run(Product(coordinator, ArrayMatrix(a), ArrayMatrix(b), chosen, shelf))


def test_a_resumed_job_whose_tiles_are_split_along_the_depth_only_in_part():
    class Checkpoint(ArraySink):
        def begin(self, tile):
            return 16, 16

    rng = np.random.default_rng(0)
    a, b = (random_matrix(rng, (70_000, width), "f4") for width in (16, 24))
    sink = Checkpoint((16, 24), a.dtype)
    Product(one_host(256 << 20), ArrayMatrix(a), ArrayMatrix(b), Options()).run(sink)
    assert_product(sink.array, a, b)

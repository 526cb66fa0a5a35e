"""AᵀA is exactly symmetric, and AᴴA exactly Hermitian."""

import numpy as np
import pytest

from hpcbpx.engine.arrays import ArrayMatrix, ArraySink
from hpcbpx.engine.product import Product
from hpcbpx.options import Options
from tests.engine.test_schemes import CODED, name
from tests.engine.virtual import cluster, multiply
from tests.oracle import assert_product, random_matrix

KINDS = pytest.mark.parametrize(("dtype", "conjugate"), [("f4", False), ("c16", False), ("c16", True)])


def assert_symmetric_product(coordinator, a, conjugate, **options):
    c, report = multiply(coordinator, a, a, conjugate=conjugate, **options)
    expected = (a.conj() if conjugate else a).T @ a
    assert np.abs(c - expected).max() < 1e-5 * np.abs(expected).max()
    assert np.array_equal(c, c.conj().T if conjugate else c.T)
    return report


@KINDS
@pytest.mark.parametrize("options", CODED, ids=name)
def test_after_decoding(options, dtype, conjugate):
    a = random_matrix(np.random.default_rng(0), (30, 61), dtype)
    report = assert_symmetric_product(cluster(5, dead=[1]), a, conjugate, tolerate=2, **options)
    assert report["recovered_fraction"] > 0


@KINDS
@pytest.mark.parametrize(
    ("shape", "sizes", "memory"),
    [
        ((3, 1100), [1, 1], None),
        ((200, 150), [2, 1, 1], "500K"),
        ((36_000, 30), [1, 1], None),
        ((9, 600), [3], None),
    ],
    ids=["bands", "tiles", "deep", "one node"],
)
def test_every_way_of_cutting_the_product(shape, sizes, memory, dtype, conjugate):
    a = random_matrix(np.random.default_rng(0), shape, dtype)
    assert_symmetric_product(
        cluster(sizes, dead=[1] * (len(sizes) > 1), memory=1 << 28), a, conjugate, memory=memory
    )


def test_a_checkpoint_that_has_a_tile_but_not_its_mirror_image_is_completed():
    a = random_matrix(np.random.default_rng(0), (10, 32), "c16")

    class Checkpoint(ArraySink):
        def begin(self, tile):
            self.array[:16], self.array[16:] = a[:, :16].conj().T @ a, np.nan
            return 16, 16

        done = ((0, 16, 0, 32),)

    sink, matrix = Checkpoint((32, 32), a.dtype), ArrayMatrix(a)
    Product(cluster(2), matrix, matrix, Options(conjugate=True)).run(sink)
    assert_product(sink.array, a.conj(), a)

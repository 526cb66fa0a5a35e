"""Finished rows of C reach the sink while the rest is computed."""

import numpy as np
import pytest

from hpcbpx.engine.arrays import ArrayMatrix, ArraySink, copy_block
from hpcbpx.engine.product import Product
from hpcbpx.options import Options
from hpcbpx.plan import placement
from hpcbpx.plan.schemes import make_plan
from hpcbpx.simulate.virtual import Behaviour
from tests.engine.campaign import spoil
from tests.engine.virtual import cluster


@pytest.fixture(autouse=True)
def small_bands(monkeypatch):
    monkeypatch.setattr(placement, "_BAND_HEIGHT", 100)
    monkeypatch.setattr(placement, "_LEAST_BAND_ENTRIES", 1)
    make_plan.cache_clear()
    yield
    make_plan.cache_clear()


class Recorder(ArraySink):
    def __init__(self, shape, dtype, pause):
        super().__init__(shape, dtype)
        self.early, self.pause = [], pause

    def write_ahead(self, rows, columns, first_rows):
        self.early.append((slice(rows.start, rows.start + len(first_rows)), columns, first_rows.copy()))
        self.pause()


def record(coordinator, a, b, pause=lambda: None, **options):
    """Returns how many rows each call brought, having checked that they were final."""
    left = ArrayMatrix(a)
    product = Product(coordinator, left, left if b is a else ArrayMatrix(b), Options().updated(options))
    sink = Recorder((a.shape[1], b.shape[1]), product.arithmetic.result_type, pause)
    product.run(sink)
    np.testing.assert_allclose(sink.array, a.T @ b, rtol=1e-9)
    for rows, columns, values in sink.early:
        np.testing.assert_array_equal(values, sink.array[rows, columns])
    return sorted({len(values) for *_, values in sink.early})


def operands(depth=8, rows=400, columns=900):
    rng = np.random.default_rng(0)
    return rng.uniform(1, 2, (depth, rows)), rng.uniform(1, 2, (depth, columns))


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_lone_node_delivers_band_by_band(ranks):
    assert record(cluster([ranks]), *operands(depth=600)) == [100, 200, 300]


def test_rows_of_a_gram_matrix_include_their_mirrored_part():
    a, _ = operands(rows=1600)
    assert record(cluster([2], memory=1 << 30), a, a) == [533, 1067]


def test_rows_that_fail_verification_are_not_written():
    faulty = {1: Behaviour(corrupt=spoil)}
    assert record(cluster([2], faulty), *operands())


@pytest.mark.parametrize("awkward", [np.nan, 1e200])
def test_nothing_is_written_that_conditioning_will_change(awkward):
    a, b = operands()
    b[0, 0] = awkward
    assert record(cluster([2]), a, b) == []


def test_sums_over_a_part_of_the_depth_are_not_written():
    assert record(cluster([2]), *operands(3000, 200, 20), memory="8M") == []


def test_a_slow_disk_is_not_taken_for_silent_nodes():
    coordinator = cluster([2])
    link, receive = coordinator.link, coordinator.link.receive

    def first_look(until):
        """MPI moves a large answer only while it is called, so one that waits is not there at once."""
        link.receive = receive
        return receive(until) if until > link.now() else None

    def pause():
        link.spend(60)
        link.receive = first_look

    assert record(coordinator, *operands(depth=600), pause=pause, timeout=5)


@pytest.mark.parametrize("shape", [(64, 64), (256, 513), (700, 255), (1, 300)])
def test_a_transposed_block_is_copied_and_cast(shape):
    source = np.arange(shape[0] * shape[1], dtype=">i4").reshape(shape)
    target = np.zeros(shape[::-1])
    copy_block(target, source.T)
    assert (target == source.T).all()

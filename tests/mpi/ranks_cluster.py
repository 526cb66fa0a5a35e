import functools
import inspect
from unittest import mock

import numpy as np
import pytest

import hpcbpx
from tests.api.forms import FORMS, SHAPES
from tests.api.misuse import check_interrupts_anywhere, check_threads
from tests.oracle import assert_product, random_matrix

pytestmark = pytest.mark.mpi


def on_master(ranks_per_node):
    """The test runs on rank 0, in a cluster whose other ranks serve it."""

    def decorate(test):
        @functools.wraps(test)
        def on_every_rank(comm):
            with hpcbpx.Cluster(comm, ranks_per_node=ranks_per_node) as cluster:
                assert (cluster is None) == (comm.rank > 0)
                if cluster is not None:
                    test(cluster, np.random.default_rng(comm.size))

        on_every_rank.__signature__ = inspect.signature(on_every_rank, follow_wrapped=False)
        return on_every_rank

    return decorate


def assert_decoded(cluster):
    assert cluster.report["recovered_fraction"] > 0
    assert cluster.report["reassigned_fraction"] == 0


def check_forms_and_shapes(cluster, rng):
    for form in FORMS.values():
        for dtype in ("float64", "complex64", "int32"):
            a, b = (form(random_matrix(rng, (23, columns), dtype)) for columns in (67, 19))
            assert_product(cluster.multiply(a, b), a, b)
            assert_product(cluster.multiply(a, a), a, a)
    for depth, rows, columns in SHAPES:
        a, b = rng.standard_normal((depth, rows)), rng.standard_normal((depth, columns))
        assert_product(cluster.multiply(a, b), a, b)


test_forms_and_shapes_on_one_shared_window = on_master(None)(check_forms_and_shapes)
test_forms_and_shapes_on_nodes_of_two_ranks = on_master(2)(check_forms_and_shapes)


@pytest.mark.mpi(min_size=4)
@on_master(1)
def test_every_shape_without_a_node(cluster, rng):
    for depth, rows, columns in SHAPES:
        a, b = rng.standard_normal((depth, rows)), rng.standard_normal((depth, columns))
        assert_product(cluster.multiply(a, b, tolerate=1, straggle={0: 0}), a, b)
        assert cluster.report["reassigned_fraction"] == 0


@pytest.mark.mpi(min_size=4)
@on_master(1)
def test_decoding_keeps_scales_zeros_and_nans_in_their_columns(cluster, rng):
    a, b = rng.standard_normal((40, 300)) * np.logspace(-8, 8, 300), rng.standard_normal((40, 80))
    a[:, 17], a[3, 5], a[4, 250], b[7, 2] = 0, np.nan, np.inf, -np.inf
    c = cluster.multiply(a, b, tolerate=2, straggle={0: 0, 2: 0})
    assert_decoded(cluster)
    with np.errstate(invalid="ignore"):
        expected = a.T @ b
    marked = ~np.isfinite(expected)
    np.testing.assert_array_equal(c[marked], expected[marked])
    rows, columns = np.isfinite(a).all(axis=0), np.isfinite(b).all(axis=0)
    assert_product(c[np.ix_(rows, columns)], a[:, rows], b[:, columns])


@pytest.mark.mpi(min_size=4)
@on_master(1)
def test_late_answers_do_not_enter_later_products(cluster, rng):
    """The shapes are equal, so a late answer would fit. A silent node wakes in the next product."""
    for drill in ({0: 0}, {}, {1: 0.001}, {2: 0}, {}, {0: 0.01, 1: 0.01}, {}):
        a, b = rng.standard_normal((50, 200)), rng.standard_normal((50, 120))
        assert_product(cluster.multiply(a, b, tolerate=1, straggle=drill), a, b)
        assert "faulty" not in [node["state"] for node in cluster.report["node_details"]]
        if 0 in drill.values():
            assert cluster.report["recovered_fraction"] > 0


@on_master(None)
def test_cluster_outlives_a_bad_argument(cluster, rng):
    a = rng.standard_normal((9, 30))
    with pytest.raises(hpcbpx.InputError, match="shapes do not match"):
        cluster.multiply(a, a.T)
    assert_product(cluster.multiply(a, a.T, no_transpose=True), a.T, a.T)


def check_residents(cluster, rng):
    first, second = rng.standard_normal((60, 250)), random_matrix(rng, (60, 90), np.int16)
    changing = first.copy()
    with cluster.load(changing) as resident, cluster.load(second) as other:
        changing[:] = 0
        for columns in (1, 7, 300):
            b = random_matrix(rng, (60, columns), np.int16)
            assert_product(resident.multiply(b), first, b)
            assert_product(other.multiply(b), second, b)
            assert_product(cluster.multiply(b, b), b, b)
    with pytest.raises(hpcbpx.InputError, match="closed"):
        resident.multiply(b)


test_residents_on_one_shared_window = on_master(None)(check_residents)
test_residents_on_nodes_of_two_ranks = on_master(2)(check_residents)


@pytest.mark.mpi(min_size=4)
@on_master(1)
def test_resident_is_not_sent_again_and_is_decoded(cluster, rng):
    a = rng.standard_normal((200, 600))
    with cluster.load(a, tolerate=1) as resident:
        for node in (0, 1):
            b = rng.standard_normal((200, 2))
            assert_product(resident.multiply(b, straggle={node: 0}), a, b)
            assert cluster.report["recovered_fraction"] > 0
            assert cluster.report["bytes_sent"] < a.nbytes / 4


@pytest.mark.mpi(min_size=4)
@on_master(1)
def test_master_blocks_in_waitany_only_without_a_deadline_and_on_its_own_core(cluster, rng):
    from hpcbpx.transport.mpi_link import MasterLink
    from hpcbpx.transport.traffic import Traffic

    # A master that still gets the pages of C does not block, and might not be done with that in time.
    nothing_to_prepare = mock.patch.object(MasterLink, "unprepared", mock.PropertyMock(return_value=None))
    # Enough batches to keep all ranks busy: while one has none, the master keeps a timer of its own.
    a, b = (rng.integers(-9, 9, (600, columns)).astype(np.float32) for columns in (4000, 1000))
    exact = a.T @ b
    for timeout, own_core, blocks in [(0, True, True), (0, False, False), (60, True, False)]:
        cluster._nodes.products.coordinator.link.own_core = own_core
        watched = mock.patch.object(Traffic, "block", autospec=True, side_effect=Traffic.block)
        with nothing_to_prepare, watched as block:
            assert abs(cluster.multiply(a, b, timeout=timeout) - exact).max() < 0.5
        assert block.called == blocks


@pytest.mark.mpi(min_size=4)
@on_master(1)
def test_master_gets_the_pages_of_the_result_while_it_waits(cluster, rng):
    from mpi4py import MPI

    from hpcbpx.transport import mpi_link

    a = rng.standard_normal((50, 1000))
    with mock.patch.object(mpi_link.MasterLink, "unprepared", mock.PropertyMock(return_value=None)) as told:
        c = cluster.multiply(a, a + 1)
    assert any(call.args and np.shares_memory(call.args[0], c) for call in told.call_args_list)

    # A master with no workers is sure to have time.
    link = mpi_link.MasterLink(MPI.COMM_SELF, None, False, {}, workers=[])
    link.unprepared = c
    with mock.patch.object(mpi_link, "populate", side_effect=mpi_link.populate) as populate:
        while link.unprepared is not None:
            assert link.receive(link.now() + 0.01) is None
    link.let_go()
    assert sum(call.args[0].nbytes for call in populate.call_args_list) == c.nbytes
    assert np.allclose(c, a.T @ (a + 1))


@on_master(1)
def test_threads_take_turns(cluster, rng):
    check_threads(cluster)


@on_master(1)
def test_cluster_outlives_ctrl_c_at_any_moment(cluster, rng):
    check_interrupts_anywhere(cluster, times=5)


@pytest.mark.mpi(min_size=2)
@on_master(None)
def test_second_cluster_on_the_same_workers_is_refused(cluster, rng):
    from mpi4py import MPI

    a = rng.standard_normal((9, 30))
    with pytest.raises(hpcbpx.InputError, match="still open"), hpcbpx.Cluster():
        pass
    with pytest.raises(hpcbpx.InputError, match="still open"):
        hpcbpx.multiply(a, a, comm=MPI.COMM_WORLD)
    assert_product(hpcbpx.multiply(a, a, comm=MPI.COMM_SELF), a, a)
    assert_product(cluster.multiply(a, a), a, a)

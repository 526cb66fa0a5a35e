from unittest import mock

import numpy as np
import pytest

import hpcbpx
from tests.oracle import assert_product, random_matrix

pytestmark = pytest.mark.mpi


def operands(seed=0):
    rng = np.random.default_rng(seed)
    return random_matrix(rng, (31, 101), float), random_matrix(rng, (31, 43), float)


@pytest.mark.parametrize("ranks_per_node", [None, 1, 2])
def test_arrays_on_rank_0_only(comm, ranks_per_node):
    a, b = (None, None) if comm.rank else operands()
    c = hpcbpx.multiply(a, b, comm=comm, ranks_per_node=ranks_per_node)
    if comm.rank:
        assert c is None
    else:
        assert_product(c, a, b)


@pytest.mark.mpi(min_size=4)
def test_calls_in_a_row_with_a_different_straggler_in_each(comm):
    for node, speed in enumerate([0, 0.01, 0]):
        a, b = operands(node)
        c = hpcbpx.multiply(a, b, comm=comm, ranks_per_node=1, tolerate=1, straggle={node: speed})
        if comm.rank == 0:
            assert_product(c, a, b)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"no_transpose": True}, "shapes do not match"),
        ({"tolerate": 8}, "tolerate"),
        ({"tolerat": 1}, "mean"),
    ],
)
def test_rank_0s_mistake_is_raised_on_every_rank(comm, options, message):
    with pytest.raises(hpcbpx.InputError, match=message):
        hpcbpx.multiply(*operands(), comm=comm, **({} if comm.rank else options))


@pytest.mark.mpi(min_size=2)
def test_failed_run_is_raised_on_every_rank(comm):
    failing = mock.patch("hpcbpx.worker.compute._multiply", side_effect=ZeroDivisionError("planted"))
    with failing, pytest.raises(hpcbpx.RunError, match="ZeroDivisionError: planted"):
        hpcbpx.multiply(*operands(), comm=comm, scheme="uncoded")


def test_two_halves_of_the_world_multiply_apart(comm):
    half = comm.Split(comm.rank % 2)
    a, b = operands(comm.rank % 2)
    c = hpcbpx.multiply(a, b, comm=half, ranks_per_node=1)
    if half.rank == 0:
        assert_product(c, a, b)
    half.Free()


@pytest.mark.mpi(min_size=2)
def test_the_programs_own_messages_are_left_alone(comm):
    pending = comm.irecv()
    hpcbpx.multiply(*operands(), comm=comm)
    comm.send(comm.rank, (comm.rank + 1) % comm.size)
    assert pending.wait() == (comm.rank - 1) % comm.size

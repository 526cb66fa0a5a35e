"""Fails on purpose, to show that this does not hang."""

import pytest


@pytest.mark.mpi
def test_fails_before_a_collective(comm):
    assert comm.rank != 1
    comm.Barrier()

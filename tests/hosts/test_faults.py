"""Links are cut and processes killed, across hosts and under a plain mpiexec."""

import os
from signal import SIGKILL, SIGSTOP

import pytest

from hpcbpx.host.launcher import mpi_library
from tests.hosts.problem import lasting
from tests.hosts.sandbox import LIMIT_SECONDS, wait_for
from tests.transports import library_of


def names_as_lost(problem, node):
    return any("lost" in line and node in line for line in problem.log().splitlines())


def test_a_cut_link_is_survived(network, transport, problem):
    job = network.multiply(transport, (1, 1, 1, 1), problem, *lasting(3))
    network.after_first_round(problem, lambda: network.cut("birch"))
    wait_for((problem.directory / "report.json").exists, "the result")
    problem.assert_decoded_without(2)
    if library_of(transport) == "openmpi":  # Its mpiexec waits for every host.
        network.mend("birch")
    assert job.wait(LIMIT_SECONDS) == 0
    assert names_as_lost(problem, "node 1 (birch)")
    network.mend("birch")
    network.assert_nothing_left(problem)


def test_a_killed_and_a_frozen_rank_are_survived(network, every_transport, problem):
    def strike():
        for rank, number in ((1, SIGKILL), (3, SIGSTOP)):
            os.kill(network.rank(rank, problem.directory)[-1], number)

    job = network.multiply(every_transport, (1, 1, 1, 1), problem, "--tolerate=2", *lasting(3))
    network.after_first_round(problem, strike)
    assert job.wait(LIMIT_SECONDS) == 0
    problem.assert_decoded_without(1)
    assert names_as_lost(problem, "node 0 (ash)")
    assert names_as_lost(problem, "node 2 (cedar)")
    # Open MPI 4 offers no quiet way to end a job.
    assert "abort" not in problem.log().lower() or mpi_library().startswith("Open MPI 4")
    network.assert_nothing_left(problem)


@pytest.mark.parametrize("victim", ["launcher", "master", "holder"])
def test_no_rank_outlives_a_killed_job(network, transport, problem, victim):
    def strike():
        os.kill(network.rank(2, problem.directory)[-1], SIGSTOP)
        network.kill(problem, victim)

    # Without a code, the frozen rank keeps the job from finishing before it is ended.
    job = network.multiply(transport, (2, 1), problem, "--scheme=uncoded", *lasting(2))
    network.after_first_round(problem, strike)
    assert job.wait(LIMIT_SECONDS) != 0
    network.assert_nothing_left(problem)
    assert not problem.output.exists()
    assert problem.rounds_recorded() >= 1

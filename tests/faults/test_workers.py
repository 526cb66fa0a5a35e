"""Workers freeze, die and lie under a plain mpiexec."""

import signal

import pytest

from hpcbpx.host.launcher import mpi_library
from tests.faults.jobs import SIGNALS, WITHOUT_CROSS_PROCESS_COPY, Multiplication, sabotaged

ONE_RANK_NODES = ("--ranks-per-node=1", "--tolerate=1")
IN_ROUNDS = "--memory=16M"
frozen_or_killed = pytest.mark.parametrize("number", SIGNALS.values(), ids=SIGNALS)


def lost_ranks(report):
    return [rank for node in report["node_details"] for rank in node["lost_ranks"]]


def names_as_lost(job, words):
    return any("lost" in line and words in line for line in job.output.splitlines())


@frozen_or_killed
def test_a_lost_node_is_decoded(problem, number):
    with Multiplication(problem.directory, 4, *ONE_RANK_NODES, IN_ROUNDS) as job:
        job.await_rounds(1)
        job.strike(2, number)
        report = problem.assert_solved(job)
        assert names_as_lost(job, "node 1")
    assert lost_ranks(report) == [2]
    assert report["recovered_fraction"] > 0.15
    assert report["reassigned_fraction"] == 0


def test_a_node_outlives_its_first_or_another_rank(problem):
    with Multiplication(problem.directory, 5, "--ranks-per-node=2", "--tolerate=0", IN_ROUNDS) as job:
        job.await_rounds(1)
        job.strike(1, signal.SIGKILL)
        job.strike(4, signal.SIGSTOP)
        report = problem.assert_solved(job)
        assert names_as_lost(job, "rank 1 of node 0")
        assert names_as_lost(job, "rank 4 of node 1")
    assert lost_ranks(report) == [1, 4]


@pytest.mark.parametrize("env", [{}, WITHOUT_CROSS_PROCESS_COPY], ids=["default", "no_cross_process_copy"])
def test_ranks_lost_in_mid_transfer(problem, env):
    freeze = ["in_transfer", signal.SIGSTOP, "receive", 0]
    acts = {1: freeze, 2: freeze, 3: ["in_transfer", signal.SIGKILL, "send", 0]}
    options = ("--ranks-per-node=1", "--tolerate=2")
    with Multiplication(problem.directory, 4, *options, command=sabotaged(acts), env=env) as job:
        job.await_set_up()
        # Rank 2 waits, lest it finish the job alone before rank 3 has sent anything.
        assert job.wait_until(lambda: job.output.count("saboteur: signal") == 3, 0.02), job.output
        job.survey()  # a saboteur loads MPI before it forks, so an early look finds its holder
        assert job.wait_until(lambda: job.rank(2).status() == "stopped"), job.output
        job.strike(2, signal.SIGCONT)
        report = problem.assert_solved(job)
    assert lost_ranks(report) == [1, 3]
    assert report["recovered_fraction"] > 0.4


@pytest.mark.parametrize(
    ("number", "moment"),
    [(signal.SIGSTOP, "start"), (signal.SIGSTOP, "end"), (signal.SIGKILL, "exit")],
    ids=["frozen_before_finalize", "frozen_at_its_end", "killed_after_it"],
)
def test_a_rank_lost_while_it_leaves(problem, number, moment):
    with Multiplication(problem.directory, 2, command=sabotaged({1: ["on_leaving", number, moment]})) as job:
        job.await_set_up()
        report = problem.assert_solved(job)
        assert f"saboteur: signal {number}" in job.output or lost_ranks(report) == [1]


def test_a_master_that_gives_up_on_finalize_too_late_keeps_its_status(problem):
    with Multiplication(problem.directory, 2, command=sabotaged({0: ["slow_to_leave", 2]})) as job:
        problem.assert_solved(job)


@pytest.mark.skipif(not str(mpi_library()).startswith("Open MPI"), reason="only its launcher may crash then")
def test_no_worker_waits_in_finalize_while_the_job_is_ended_by_force(problem):
    command = sabotaged({1: ["on_leaving", signal.SIGSTOP, "start"]})
    with Multiplication(problem.directory, 3, *ONE_RANK_NODES, command=command) as job:
        job.await_set_up()
        job.strike(2, signal.SIGSTOP)
        assert lost_ranks(problem.assert_solved(job)) == [2]
        assert "saboteur" not in job.output


def test_more_than_t_nodes_lost(problem):
    with Multiplication(problem.directory, 4, *ONE_RANK_NODES, IN_ROUNDS) as job:
        job.await_rounds(1)
        job.strike(1, signal.SIGKILL)
        job.strike(3, signal.SIGSTOP)
        report = problem.assert_solved(job)
        assert names_as_lost(job, "node 0")
        assert names_as_lost(job, "node 2")
    assert report["reassigned_fraction"] > 0


def test_a_node_that_returns_wrong_numbers_is_named(problem):
    # The entries of C are about 30, and the columns' norms too.
    acts = {2: ["wrong_numbers", 1e-6, 0]}
    with Multiplication(problem.directory, 4, *ONE_RANK_NODES, IN_ROUNDS, command=sabotaged(acts)) as job:
        job.await_set_up()
        report = problem.assert_solved(job)
        assert "wrong numbers, which were replaced: node 1" in job.output
    assert [node["state"] == "faulty" for node in report["node_details"]] == [False, True, False]
    assert report["recovered_fraction"] > 0.15


def test_timeout_names_the_silent_nodes(problem):
    with Multiplication(problem.directory, 2, IN_ROUNDS, "--timeout=5") as job:
        job.await_rounds(1)
        job.strike(1, signal.SIGSTOP)
        problem.assert_failed(job)
        assert "no node has answered for 5 s; still waiting for results from node 0" in job.output


@pytest.mark.parametrize(
    "act",
    [["at_start", signal.SIGKILL], ["in_set_up", signal.SIGSTOP]],
    ids=["killed_at_start", "frozen_later"],
)
def test_a_rank_that_never_completes_set_up(problem, act):
    with Multiplication(problem.directory, 2, "--timeout=3", command=sabotaged({1: act})) as job:
        job.survey_to_the_end()
        problem.assert_failed(job)
        assert "set-up did not finish in 3 s: still waiting for" in job.output

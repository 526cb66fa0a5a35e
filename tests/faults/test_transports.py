"""Failures inside MPI and inside workers, and the transports that a library does not choose by itself."""

import json
import os
import signal
import sys
from pathlib import Path

import pytest

from tests.faults.jobs import Multiplication, sabotaged
from tests.launching import run, succeeded
from tests.transports import the_other_transport

IN_ROUNDS_ON_THREE_NODES = ("--ranks-per-node=1", "--tolerate=1", "--memory=16M")


@pytest.fixture(scope="module")
def seen():
    done = succeeded(run([sys.executable, Path(__file__).with_name("ranks_link.py")], ranks=4))
    return json.loads(next(line for line in done.stdout.splitlines() if line.startswith("{")))


def test_a_worker_says_that_it_leaves_only_when_it_needs_the_master_no_more(seen):
    assert seen["at the stop"] == [None, [2, 3]]


def test_a_failed_or_unreachable_worker_gives_one_last_reply(seen):
    assert seen["replies"] == [[1, -1, "FAILED"], [2, -1, "FAILED"], [3, 0, "DONE"], [3, 1, "DONE"]]
    assert "in out_of_memory" in seen["reasons"]["1"]
    assert seen["reasons"]["1"].endswith("MemoryError: no room for the orders")
    assert seen["reasons"]["2"].startswith("MPI cannot reach it")


def test_a_shared_window_is_synchronised_around_each_message(seen):
    assert seen["piece"] == [[0, 1, 2], [3, 4, 5]]
    assert seen["master"] == ["sync", "send"] * 3 + ["sync"] * 3
    assert seen["worker"][:8] == ["receive", "sync", "sync", "send"] * 2


def test_a_window_is_no_larger_than_the_budget(seen):
    assert seen["window"] == pytest.approx(1 << 20, abs=1 << 16)


def test_a_healthy_job_frees_its_window(problem):
    with Multiplication(problem.directory, 3, env=the_other_transport()) as job:
        problem.assert_solved(job)
        assert "MPI_Finalize" not in job.output


@pytest.mark.parametrize("ending", ["", "comm.rank or MPI.Finalize()"], ids=["at_exit", "by_one_rank"])
def test_a_healthy_program_frees_its_windows(ending):
    program = (
        "from mpi4py import MPI; import hpcbpx; comm = MPI.COMM_WORLD\n"
        "for comm in (comm.Dup(), comm, comm): c = hpcbpx.multiply([[2.0]], [[3.0]], comm=comm)\n"
        f"assert comm.rank or c == 6\n{ending}"
    )
    assert succeeded(run([sys.executable, "-c", program], 2, the_other_transport())).stderr == ""


def test_freeing_windows_does_not_hold_up_an_abort():
    program = (
        "from mpi4py import MPI; import hpcbpx, sys; comm = MPI.COMM_WORLD\n"
        "hpcbpx.multiply([[2.0]], [[3.0]], comm=comm)\n"
        "comm.Barrier() if comm.rank else sys.exit(7)"
    )
    assert run([sys.executable, "-m", "mpi4py", "-c", program], 2, limit=60).returncode == 7


def test_a_worker_killed_while_it_sends(problem):
    command = sabotaged({2: ["in_transfer", signal.SIGKILL, "send", 1]})
    options = IN_ROUNDS_ON_THREE_NODES
    # UCX 1.20, which is in Open MPI's wheel, would abort when it copies out of a dead process.
    env = {} if "HPCBPX_TRANSPORT" in os.environ else the_other_transport() | {"UCX_MODULES": "^cma"}
    with Multiplication(problem.directory, 4, *options, command=command, env=env) as job:
        job.await_set_up()
        report = problem.assert_solved(job)
    assert [node["lost_ranks"] for node in report["node_details"]] == [[], [2], []]


def test_an_exception_in_a_worker_is_the_loss_of_its_rank(problem):
    in_main_thread, in_compute_thread = ["fail_in", "_obey", 2], ["fail_in", "_execute", 2]
    command = sabotaged({1: in_main_thread, 3: in_compute_thread})
    with Multiplication(problem.directory, 4, *IN_ROUNDS_ON_THREE_NODES, command=command) as job:
        job.await_set_up()
        report = problem.assert_solved(job)
    assert [node["lost_ranks"] for node in report["node_details"]] == [[1], [], [3]]

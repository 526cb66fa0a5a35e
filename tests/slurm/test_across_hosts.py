"""The scripts on an allocation of four hosts, over TCP."""

import time
from signal import SIGKILL

import pytest

from tests.hosts.problem import lasting
from tests.hosts.sandbox import wait_for
from tests.slurm.cluster import COMPLETED


@pytest.fixture
def hosts():
    return "ash", "birch", "cedar", "elm"


@pytest.mark.parametrize("library", ["mpich", "openmpi"])
@pytest.mark.parametrize("script", ["mpiexec", "srun"])
def test_a_cut_link_is_survived(slurm, problem, script, library):
    job = slurm.submit_script(script, library, problem, *lasting(3))
    slurm.after_first_round(problem, lambda: slurm.cut("cedar"))
    # Slurm holds a finished job in this state until it has heard from every host.
    wait_for(lambda: job.field("JobState") == "COMPLETING", "the script's end", pause=0.2)
    problem.assert_decoded_without(2)
    assert [node["host"] for node in problem.report()["node_details"]] == ["birch", "cedar", "elm"]
    if (script, library) != ("srun", "openmpi"):  # That srun gives up about when the script would kill it.
        assert ("but the result is complete" in problem.log()) == ((script, library) != ("mpiexec", "mpich"))
    slurm.mend("cedar")
    assert job.wait() == COMPLETED


@pytest.mark.parametrize("library", ["mpich", "openmpi"])
def test_srun_survives_a_killed_rank(slurm, problem, library):
    job = slurm.submit_script("srun", library, problem, *lasting(3))
    slurm.strike(problem, SIGKILL, 2)
    assert job.wait() == COMPLETED
    problem.assert_decoded_without(2)
    assert "attempt" not in problem.log()
    assert ("status 137, but the result is complete" in problem.log()) == (library == "openmpi")


@pytest.mark.parametrize("library", ["mpich", "openmpi"])
@pytest.mark.parametrize("script", ["mpiexec", "srun"])
def test_a_node_that_loses_power_is_survived(slurm, problem, script, library):
    def lose_power():
        slurm.cut("cedar")
        slurm.crash("cedar")
        slurm.mark_down("cedar")

    job = slurm.submit_script(script, library, problem, *lasting(3))
    slurm.after_first_round(problem, lose_power)
    assert job.wait() == COMPLETED
    problem.assert_decoded_without(2)
    assert "attempt" not in problem.log()
    assert ("but the result is complete" in problem.log()) == (library == "openmpi")


@pytest.mark.parametrize("library", ["mpich", "openmpi"])
@pytest.mark.parametrize("script", ["mpiexec", "srun"])
def test_a_node_that_closes_its_connections_is_left_out(slurm, problem, script, library):
    job = slurm.submit_script(script, library, problem, *lasting(2))
    slurm.after_first_round(problem, lambda: slurm.crash("cedar"))
    if (script, library) == ("mpiexec", "openmpi"):  # Here the script has to wait for Slurm to notice.
        wait_for(lambda: "attempt 1 of 3" in problem.log(), "the first attempt's end", pause=0.1)
        time.sleep(2.5)
    slurm.mark_down("cedar")
    assert job.wait() == COMPLETED
    problem.assert_solved()
    assert "going on without a lost node, on ash,birch,elm" in problem.log()
    assert "resuming from the checkpoint" in problem.log()
    assert [node["host"] for node in problem.report()["node_details"]] == ["birch", "elm"]

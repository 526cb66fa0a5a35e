"""The script for a large job, on four hosts of two ranks each."""

from signal import SIGKILL

import pytest

from tests.hosts.problem import lasting
from tests.hosts.sandbox import wait_for
from tests.slurm.cluster import COMPLETED, JOBS

GROUPS = ("--groups=2", "--tolerate=1", *lasting(4))


@pytest.fixture
def hosts():
    return "ash", "birch", "cedar", "elm"


def submit(slurm, problem, library):
    plugin = {"SLURM_MPI_TYPE": "pmix"} if library == "openmpi" else {}
    return slurm.submit(library, problem, JOBS / "large.sbatch", *problem.words, *GROUPS, ranks=8, **plugin)


@pytest.mark.parametrize("library", ["mpich", "openmpi"])
def test_a_groups_master_is_killed(slurm, problem, library):
    job = submit(slurm, problem, library)
    slurm.strike(problem, SIGKILL, 4)
    assert job.wait() == COMPLETED
    problem.assert_solved()
    report = problem.report()
    first, second = report["group_details"]
    assert (first["read_on"], first["write_on"], second["masters"][0]) == ("nodes", "nodes", 4)
    assert report["node_details"][2]["lost_ranks"] == [4]
    assert "back into the queue" not in problem.log()


def test_a_job_that_loses_rank_0_goes_on_from_its_tiles(slurm, problem):
    job = submit(slurm, problem, "mpich")
    wait_for(lambda: problem.journal.exists() and b"placed" in problem.journal.read_bytes(), "a stored tile")
    slurm.strike(problem, SIGKILL, 0)
    wait_for(lambda: job.field("Restarts") == "1", "the requeue", pause=0.2)
    assert job.wait() == COMPLETED
    problem.assert_solved()
    assert "resuming from the checkpoint" in problem.log()

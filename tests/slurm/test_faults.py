"""Ranks are frozen and killed from outside, in jobs of the scripts in jobs/ and under a bare srun."""

import os
import shlex
from signal import SIGKILL, SIGSTOP

import pytest

from tests.hosts.problem import slowed
from tests.hosts.sandbox import wait_for
from tests.slurm.cluster import JOBS

COMPLETED = ("COMPLETED", "0:0")
OPTIONS = ["--ranks-per-node=1", "--tolerate=1", *slowed(3)]
FAULTS = pytest.mark.parametrize("fault", [SIGSTOP, SIGKILL], ids=["frozen", "killed"])
HOLDER, RANK, BOTH = slice(0, 1), slice(1, 2), slice(0, 2)


def strike(slurm, problem, fault, rank=2, which=RANK):
    wait_for(problem.is_set_up, "set-up")
    pids = slurm.rank(rank, problem.directory)
    assert len(pids) == 2
    for pid in pids[which]:
        os.kill(pid, fault)


def script(slurm, library, problem, name):
    plugin = {"SLURM_MPI_TYPE": "pmix"} if (library, name) == ("openmpi", "srun") else {}
    return slurm.submit(library, problem, JOBS / f"{name}.sbatch", *problem.words, *OPTIONS, **plugin)


def bare_srun(slurm, problem, *options):
    command = ["srun", "--mpi=pmi2", "hpcbpx", "multiply", *problem.words, "--report=r.json", *OPTIONS]
    return slurm.submit("mpich", problem, "--wrap", shlex.join([*command, *options]))


def assert_decoded(problem):
    problem.assert_solved()
    report = problem.report()
    assert report["recovered_fraction"] > 0
    assert [node["lost_ranks"] for node in report["node_details"]] == [[], [2], []]


@FAULTS
@pytest.mark.parametrize("library", ["mpich", "openmpi"])
def test_mpiexec_script_survives(slurm, problem, library, fault):
    job = script(slurm, library, problem, "mpiexec")
    strike(slurm, problem, fault)
    assert job.wait() == COMPLETED
    assert_decoded(problem)
    assert "abort" not in job.log().lower()


@FAULTS
def test_srun_script_survives_on_mpich(slurm, problem, fault):
    job = script(slurm, "mpich", problem, "srun")
    strike(slurm, problem, fault)
    assert job.wait() == COMPLETED
    assert_decoded(problem)
    # srun's own status was 0, and Slurm had nothing to complain of.
    assert "killed" not in job.log().lower()
    assert "error" not in job.log()


def test_bare_srun_survives_a_task_frozen_with_its_holder(slurm, problem):
    job = bare_srun(slurm, problem)
    strike(slurm, problem, SIGSTOP, which=BOTH)
    assert job.wait() == COMPLETED
    assert_decoded(problem)


def test_srun_script_survives_a_killed_holder(slurm, problem):
    job = script(slurm, "mpich", problem, "srun")
    strike(slurm, problem, SIGKILL, which=HOLDER)
    assert job.wait() == COMPLETED
    assert_decoded(problem)


def test_srun_script_survives_a_frozen_rank_on_open_mpi(slurm, problem):
    job = script(slurm, "openmpi", problem, "srun")
    strike(slurm, problem, SIGSTOP)
    assert job.wait() == COMPLETED
    assert_decoded(problem)
    assert "the step was killed, but the result is complete" in job.log()


@pytest.mark.parametrize(("library", "rank"), [("openmpi", 2), ("mpich", 0)], ids=["pmix-worker", "master"])
def test_srun_script_starts_a_killed_step_again(slurm, problem, library, rank):
    job = script(slurm, library, problem, "srun")
    strike(slurm, problem, SIGKILL, rank)
    assert job.wait() == COMPLETED
    problem.assert_solved()
    assert job.log().count("killed before the result was complete") == 1


def test_a_rank_that_never_starts_mpi_ends_the_step(slurm, problem):
    task = 'if [ "$SLURM_PROCID" = 1 ]; then exec sleep 300; fi; exec hpcbpx multiply --timeout=1 "$@"'
    command = ["srun", "--mpi=pmi2", "sh", "-c", task, "sh", *problem.words]
    job = slurm.submit("mpich", problem, "--wrap", shlex.join(command), ranks=2)
    assert job.wait()[0] == "FAILED"
    assert "still waiting for all 2 ranks to start MPI" in job.log()
    problem.assert_nothing_written()

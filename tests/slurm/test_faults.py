"""Ranks are frozen and killed from outside, in jobs of the scripts in jobs/ and under a bare srun."""

import shlex
from signal import SIGKILL, SIGSTOP

import pytest

from tests.hosts.problem import lasting
from tests.hosts.sandbox import BOTH, HOLDER
from tests.slurm.cluster import COMPLETED

OPTIONS = ["--ranks-per-node=1", "--tolerate=1", *lasting(3)]
each_library = pytest.mark.parametrize("library", ["mpich", "openmpi"])
each_script = pytest.mark.parametrize("script", ["mpiexec", "srun"])


@pytest.mark.parametrize("fault", [SIGSTOP, SIGKILL], ids=["frozen", "killed"])
@each_library
@each_script
def test_a_lost_worker_is_survived(slurm, problem, script, library, fault):
    job = slurm.submit_script(script, library, problem, *OPTIONS)
    slurm.strike(problem, fault, 2)
    assert job.wait() == COMPLETED
    problem.assert_decoded_without(2)
    log = problem.log().lower()
    assert "attempt" not in log
    if (script, library) == ("srun", "openmpi"):
        assert "status 137, but the result is complete" in log
    else:
        assert [word for word in ("status", "error", "abort", "killed") if word in log] == []


def test_bare_srun_survives_a_task_frozen_with_its_holder(slurm, problem):
    command = ["srun", "--mpi=pmi2", "hpcbpx", "multiply", *problem.words, "--report=r.json", *OPTIONS]
    job = slurm.submit("mpich", problem, "--wrap", shlex.join(command))
    slurm.strike(problem, SIGSTOP, 2, BOTH)
    assert job.wait() == COMPLETED
    problem.assert_decoded_without(2)


def test_srun_on_mpich_survives_a_killed_holder(slurm, problem):
    job = slurm.submit_script("srun", "mpich", problem, *OPTIONS)
    slurm.strike(problem, SIGKILL, 2, HOLDER)
    assert job.wait() == COMPLETED
    problem.assert_decoded_without(2)
    assert "attempt" not in problem.log()
    assert "but the result is complete" in problem.log()


@pytest.mark.parametrize(
    ("script", "library", "victim"),
    [
        ("mpiexec", "mpich", "master"),
        ("mpiexec", "openmpi", "holder"),
        ("srun", "mpich", "master"),
        ("srun", "mpich", "launcher"),
        ("srun", "openmpi", "master"),
        ("srun", "openmpi", "launcher"),
        ("srun", "openmpi", "holder"),
    ],
)
def test_a_killed_job_is_resumed(slurm, problem, script, library, victim):
    job = slurm.submit_script(script, library, problem, *lasting(1), ranks=2)
    slurm.after_first_round(problem, lambda: slurm.kill(problem, victim))
    assert job.wait() == COMPLETED
    problem.assert_solved()
    assert problem.log().count("before the result was complete") == 1
    assert "resuming from the checkpoint" in problem.log()


@pytest.mark.parametrize(("library", "plugin"), [("mpich", "pmi2"), ("openmpi", "pmix")])
def test_a_rank_that_never_starts_mpi_ends_the_step(slurm, problem, library, plugin):
    task = 'if [ "$SLURM_PROCID" = 1 ]; then exec sleep 300; fi; exec hpcbpx multiply --timeout=1 "$@"'
    command = ["srun", f"--mpi={plugin}", "sh", "-c", task, "sh", *problem.words]
    job = slurm.submit(library, problem, "--wrap", shlex.join(command), ranks=2)
    assert job.wait()[0] == "FAILED"
    assert "still waiting for all 2 ranks to start MPI" in problem.log()
    problem.assert_nothing_written()

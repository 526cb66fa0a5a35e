"""The scripts in jobs/, and launches that go wrong."""

import csv
import json
import os
import shlex
import shutil
import subprocess
from signal import SIGSTOP

import pytest

from tests.hosts.problem import A, B, lasting
from tests.hosts.sandbox import require, wait_for
from tests.slurm.cluster import COMPLETED, JOBS


def test_requeue_resumes_before_the_time_limit(slurm, problem):
    job = slurm.submit_script("requeue", "mpich", problem, *lasting(1), ranks=2)
    slurm.strike(problem, SIGSTOP, 1)
    # Slurm looks at time limits every 30 seconds, and then sends the signal that the script asks for.
    slurm.run("scontrol", "update", f"JobId={job.number}", "TimeLimit=2")
    wait_for(lambda: job.field("Restarts") == "1", "the requeue", pause=0.2)
    slurm.run("scontrol", "update", f"JobId={job.number}", "TimeLimit=60")
    assert job.wait() == COMPLETED
    problem.assert_solved()
    assert problem.log().count("going back into the queue") == 1
    assert "resuming from the checkpoint" in problem.log()


def test_requeue_gives_up_in_the_end(slurm, problem):
    job = slurm.submit_script("requeue", "openmpi", problem, *lasting(1), ranks=2, HPCBPX_MOST_RESTARTS="0")
    slurm.strike(problem, SIGSTOP, 1)
    slurm.run("scancel", "--batch", "--signal=USR1", job.number)
    assert job.wait() == ("FAILED", "1:0")
    assert "unfinished after 0 restarts" in problem.log()
    assert not problem.output.exists()
    assert problem.rounds_recorded() >= 1


def test_sweep_tabulates_each_rank_count(slurm, problem):
    job = slurm.submit("mpich", problem, JOBS / "sweep.sbatch", A, B, "--ranks-per-node=1", ranks=3)
    assert job.wait() == COMPLETED
    directory = problem.directory / f"hpcbpx-{job.number}"
    assert sorted(os.listdir(directory)) == ["1.json", "2.json", "3.json", "scaling.csv"]
    rows = list(csv.DictReader((directory / "scaling.csv").read_text().splitlines()))
    assert [(row["ranks"], row["nodes"]) for row in rows] == [("1", "1"), ("2", "1"), ("3", "2")]
    seconds = [json.loads((directory / f"{ranks}.json").read_text())["seconds"] for ranks in (1, 2, 3)]
    assert [float(row["speedup"]) for row in rows] == pytest.approx([seconds[0] / s for s in seconds], 0.01)


@pytest.mark.parametrize("script", ["mpiexec", "srun", "requeue"])
def test_bad_input_fails_once_with_its_own_status(slurm, problem, script):
    (problem.directory / A).unlink()
    assert slurm.submit_script(script, "mpich", problem, ranks=2).wait() == ("FAILED", "2:0")
    assert problem.log().count("hpcbpx: error:") == 1
    assert A in problem.log()
    problem.assert_nothing_written()


@pytest.mark.parametrize(
    ("library", "plugin", "remedy"),
    [("mpich", "none", "pmi2"), ("mpich", "pmix", "pmi2"), ("openmpi", "pmi2", "pmix")],
)
def test_the_wrong_plugin_is_named(slurm, problem, library, plugin, remedy):
    job = slurm.submit(library, problem, JOBS / "srun.sbatch", *problem.words, ranks=3, SLURM_MPI_TYPE=plugin)
    assert job.wait() == ("FAILED", "2:0")
    assert problem.log().count("does not match the MPI library") == 1
    assert f"use 'srun --mpi={remedy}'" in problem.log()
    problem.assert_nothing_written()


@pytest.mark.parametrize(("library", "plugin"), [("mpich", "pmi2"), ("openmpi", "pmix")])
def test_doctor_checks_an_srun_launch(slurm, problem, library, plugin):
    job = slurm.submit(library, problem, "--wrap", f"srun --mpi={plugin} hpcbpx doctor", ranks=2)
    assert job.wait() == COMPLETED
    assert problem.log().count("srun started a job of size 2") == 1


@pytest.mark.parametrize("prefix", [[], ["srun", "--ntasks=1"]], ids=["plain", "one_task"])
def test_one_process_inside_a_larger_allocation(slurm, problem, prefix):
    command = [*prefix, "hpcbpx", "multiply", *problem.words, "--report=r.json"]
    assert slurm.submit("mpich", problem, "--wrap", shlex.join(command)).wait() == COMPLETED
    problem.assert_solved()
    assert problem.report()["nodes"] == 1
    assert "hpcbpx:" not in problem.log()


@pytest.mark.parametrize("script", ["mpiexec", "srun", "requeue"])
def test_status_0_without_a_report_is_no_success(tmp_path, script):
    for name in ("hpcbpx", "srun", "sleep"):
        (tmp_path / name).symlink_to(shutil.which("true"))
    (tmp_path / "scontrol").symlink_to(shutil.which("false"))
    (tmp_path / "hpcbpx-7.json").write_text("left by an earlier job of the same number")
    variables = {"PATH": f"{tmp_path}:{os.defpath}", "SLURM_JOB_ID": "7", "SLURM_NTASKS": "2"}
    done = subprocess.run(["bash", JOBS / f"{script}.sbatch"], cwd=tmp_path, env=variables, timeout=60)
    assert done.returncode == 1


@pytest.mark.parametrize(
    ("launcher", "restarts", "status", "asked"),
    [
        (137, 0, 0, "requeue 7\n"),
        (0, 19, 0, "requeue 7\n"),
        (137, 20, 1, ""),
        (1, 0, 1, ""),
        (127, 0, 127, ""),
    ],
)
def test_requeue_tries_again_if_its_launcher_ends_early(tmp_path, launcher, restarts, status, asked):
    for name, line in (("hpcbpx", f"exit {launcher}"), ("scontrol", 'echo "$@"'), ("sleep", "")):
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    variables = {"PATH": f"{tmp_path}:{os.defpath}", "SLURM_JOB_ID": "7", "SLURM_NTASKS": "2"}
    variables["SLURM_RESTART_COUNT"] = str(restarts)
    command = ["bash", JOBS / "requeue.sbatch"]
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (status, asked)


def test_shellcheck():
    require("shellcheck")
    done = subprocess.run(["shellcheck", *JOBS.glob("*.sbatch")], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (0, "")


@pytest.mark.parametrize("script", ["mpiexec", "requeue", "sweep"])
def test_the_ranks_are_counted_without_slurm_ntasks(tmp_path, script):
    (tmp_path / "hpcbpx").write_text('#!/bin/sh\necho "$3" >ranks\n[ "$3" != 29 ]\n')
    (tmp_path / "hpcbpx").chmod(0o755)
    (tmp_path / "scontrol").symlink_to(shutil.which("false"))
    variables = {"PATH": f"{tmp_path}:{os.defpath}", "SLURM_JOB_ID": "7"}
    variables["SLURM_TASKS_PER_NODE"] = "1,8(x3),2(x2)"
    subprocess.run(["bash", JOBS / f"{script}.sbatch"], cwd=tmp_path, env=variables, timeout=60)
    assert (tmp_path / "ranks").read_text() == "29\n"


def test_an_srun_shell(slurm, problem):
    """A redirected command is a plain process there, and a second srun still starts ranks."""
    require("script")
    multiply = shlex.join(["hpcbpx", "multiply", *problem.words, "--overwrite"])
    (problem.directory / "typed").write_text(
        '[ "$SLURM_PROCID" = 0 ] || exit 0\n'  # as the shells that have no terminal do
        f"{multiply} --report=alone.json </dev/null >alone.out 2>&1\n"
        f"srun --overlap --mpi=pmi2 sh -c '\"$@\"; exit' sh {multiply} --report=step.json >step.out 2>&1\n"
    )
    shell = "script -qec 'srun --mpi=pmi2 --pty sh typed' /dev/null"
    assert slurm.submit("mpich", problem, "--wrap", shell, ranks=3).wait() == COMPLETED
    problem.assert_solved()
    assert len(problem.report("alone.json")["node_details"][0]["ranks"]) == 1
    assert problem.report("step.json")["node_details"][0]["ranks"] == [1, 2]

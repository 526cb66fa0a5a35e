"""The job is ended from outside, or its disk fills, and it goes on with --resume."""

import json
import shutil
import signal
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.faults.jobs import Multiplication, is_product, read_result, write_operands
from tests.launching import HPCBPX, hpcbpx, require, succeeded

IN_ROUNDS = "--memory=12M"


@pytest.fixture
def earlier(problem):
    """The bytes of an output file that holds a dataset already."""
    with h5py.File(problem.directory / "C.h5", "w") as file:
        file["earlier"] = np.arange(1000)
    return (problem.directory / "C.h5").read_bytes()


def assert_nothing_published(job, earlier):
    assert job.wait() != 0, job.output
    assert (job.directory / "C.h5").read_bytes() == earlier
    assert {path.name for path in job.directory.glob("[!.]*")} == {"A.h5", "B.h5", "C.h5"}
    assert not job.leftovers()


def test_master_killed_then_resumed_on_other_ranks(problem, earlier):
    with Multiplication(problem.directory, 2, IN_ROUNDS) as job:
        job.await_rounds(5)
        job.strike(0, signal.SIGKILL)
        assert_nothing_published(job, earlier)
    done, whole = job.rounds_recorded, rounds_of(problem)
    with Multiplication(problem.directory, 3, IN_ROUNDS, "--resume") as job:
        job.survey()
        report = problem.assert_solved(job)
    assert report["rounds"] == whole - done
    with h5py.File(problem.directory / "C.h5") as file:
        assert (file["earlier"][...] == np.arange(1000)).all()


def rounds_of(problem):
    """Those of an uninterrupted run."""
    words = ["multiply", "A.h5", "B.h5", "-o", "whole.h5", IN_ROUNDS, "--report", "whole.json"]
    succeeded(hpcbpx(*words, cwd=problem.directory))
    return json.loads((problem.directory / "whole.json").read_text())["rounds"]


def test_sigterm_to_every_rank_then_resume_refuses_changed_inputs(problem, earlier):
    with Multiplication(problem.directory, 3, IN_ROUNDS) as job:
        job.await_rounds(2)
        for rank in (2, 1, 0):
            job.strike(rank, signal.SIGTERM)
        assert_nothing_published(job, earlier)
        assert "interrupted by SIGTERM" in job.output
    recorded = job.rounds_recorded
    problem.b[-1, -1] += 1
    with h5py.File(problem.directory / "B.h5", "r+") as file:
        file["B"][-1, -1] = problem.b[-1, -1]
    with Multiplication(problem.directory, 2, IN_ROUNDS, "--resume") as job:
        assert_nothing_published(job, earlier)
        assert job.wait() == 2
        assert "input B differs from the checkpoint" in job.output
    assert job.rounds_recorded == recorded


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["ctrl_c", "sigterm"])
def test_a_signal_to_the_launcher_ends_even_frozen_ranks(problem, earlier, number):
    with Multiplication(problem.directory, 2, IN_ROUNDS) as job:
        job.await_rounds(2)
        job.strike(1, signal.SIGSTOP)
        job.launcher.send_signal(number)
        assert_nothing_published(job, earlier)
    assert job.rounds_recorded >= 2


@pytest.fixture
def small_disk(tmp_path):
    """A file system of 32 MiB in a namespace of its own: its path from here, and how to run a job in it."""
    script = 'mount -t tmpfs -o size=32m tmpfs "$0" && echo mounted && exec cat'
    require(shutil.which("unshare") and shutil.which("nsenter"), "unshare and nsenter")
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as keeper:
        require(keeper.stdout.readline(), "the right to mount in a namespace")
        disk = Path(f"/proc/{keeper.pid}/root{tmp_path}")
        enter = ["nsenter", f"--target={keeper.pid}", "-U", "-m", "--preserve-credentials", f"--wd={disk}"]
        yield disk, {"command": [*enter, *HPCBPX], "cwd": tmp_path}


def test_disk_fills_then_resumed(problem, small_disk):
    disk, inside = small_disk
    write_operands(disk, problem.a, problem.b)
    with Multiplication(disk, 2, IN_ROUNDS, **inside) as job:
        job.await_rounds(1)
        job.strike(0, signal.SIGSTOP)
        (disk / "filler").write_bytes(bytes(shutil.disk_usage(disk).free))
        job.strike(0, signal.SIGCONT)
        assert job.wait() == 1, job.output
        assert "No space left on device" in job.output
        assert "--resume" in job.output
        assert not (disk / "C.h5").exists()
        assert not job.leftovers()
    (disk / "filler").unlink()
    with Multiplication(disk, 2, IN_ROUNDS, "--resume", **inside) as job:
        assert job.wait() == 0, job.output
        assert "resuming from the checkpoint" in job.output
    assert is_product(read_result(disk), problem.a, problem.b)

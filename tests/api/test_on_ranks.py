"""Starts tests/mpi. It cannot live there: pytest-mpi would take the folder's name for its mark."""

import re
import sys

import pytest

from tests.launching import ROOT, run, succeeded


def launch(ranks, *names, only=""):
    plugins = ["-p", "pytest_mpi", "-p", "pytest_timeout", "-p", "no:cacheprovider"]
    files = [f"tests/mpi/{name}" for name in names]
    program = [sys.executable, "-m", "pytest", "-q", "--no-summary", "--with-mpi", *plugins, *files]
    program += ["-k", only]
    return run(program, ranks, {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": 1}, cwd=ROOT, limit=170)


@pytest.mark.parametrize("ranks", [1, 2, 4, 7])
def test_api_on(ranks):
    files = ["ranks_multiply.py", "ranks_cluster.py", *["ranks_operator.py"] * (ranks == 4)]
    # All run on four ranks. Seven add only several nodes of two ranks, and halves of different sizes.
    only = "two_ranks or rank_0_only or two_halves" if ranks == 7 else ""
    done = succeeded(launch(ranks, *files, only=only))
    passed = re.findall(r"(\d+) passed", done.stdout)
    assert len(passed) == ranks
    assert len(set(passed)) == 1


def test_failure_on_one_rank_ends_the_job():
    done = launch(3, "ranks_failing.py")
    assert done.returncode == 1
    assert "rank 1 failed tests/mpi/ranks_failing.py::test_fails_before_a_collective" in done.stderr

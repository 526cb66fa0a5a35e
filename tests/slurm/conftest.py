import contextlib

import pytest

from tests.hosts.problem import Problem
from tests.slurm.cluster import Slurm


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with contextlib.closing(Slurm(tmp_path_factory.mktemp("slurm"))) as slurm:
        slurm.boot()
        yield slurm


@pytest.fixture
def slurm(cluster):
    yield cluster
    cluster.run("scancel", "--partition=test")  # what a failed test has left


@pytest.fixture
def problem(tmp_path):
    return Problem(tmp_path)

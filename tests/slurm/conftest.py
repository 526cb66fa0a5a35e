import contextlib

import pytest

from tests.hosts.problem import Problem
from tests.slurm.cluster import Slurm


@pytest.fixture
def hosts():
    return ()


@pytest.fixture
def slurm(tmp_path, hosts):
    with contextlib.closing(Slurm(tmp_path, hosts)) as slurm:
        slurm.boot()
        yield slurm


@pytest.fixture
def problem(tmp_path):
    problem = Problem(tmp_path)
    yield problem
    print(problem.log())

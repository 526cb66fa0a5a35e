import contextlib

import pytest

from tests.hosts.network import Network
from tests.hosts.problem import Problem


@pytest.fixture(params=["mpich", "openmpi"])
def library(request):
    return request.param


@pytest.fixture
def network(tmp_path):
    with contextlib.closing(Network(tmp_path)) as network:
        yield network


@pytest.fixture
def problem(tmp_path):
    problem = Problem(tmp_path)
    yield problem
    print(problem.log())

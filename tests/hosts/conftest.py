import contextlib
import os

import pytest

from tests.hosts.network import Network
from tests.hosts.problem import Problem
from tests.transports import OVER_TCP

_CHOSEN = os.environ.get("HPCBPX_TRANSPORT", "").split()


@pytest.fixture(params=_CHOSEN or ["mpich", "openmpi"])
def transport(request):
    return request.param


@pytest.fixture(params=_CHOSEN or list(OVER_TCP))
def every_transport(request):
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

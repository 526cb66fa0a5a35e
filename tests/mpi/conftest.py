"""These files run on every rank of a job, under pytest-mpi. tests/api/test_on_ranks.py starts them."""

import sys
import time

import pytest


def _abort(report):
    """The other ranks would wait for this one for ever."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    print(
        f"\nrank {comm.rank} failed {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__, flush=True
    )
    time.sleep(0.5)  # lets the launcher pass that on
    comm.Abort(1)


class AbortOnFailure:
    def pytest_runtest_logreport(self, report):
        if report.failed:
            _abort(report)

    pytest_collectreport = pytest_runtest_logreport


def pytest_configure(config):
    if config.getoption("--with-mpi"):
        config.pluginmanager.register(AbortOnFailure())


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD

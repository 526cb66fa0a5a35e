"""A Python program whose cluster has a frozen rank."""

import signal
import sys

import numpy as np
import pytest

from tests.faults.jobs import Job
from tests.oracle import assert_product

PROGRAM = """
import sys, time
from pathlib import Path
import numpy as np
from mpi4py import MPI
import hpcbpx

with hpcbpx.Cluster(MPI.COMM_WORLD, ranks_per_node=1, tolerate=1) as cluster:
    if cluster is None:
        sys.exit()
    a, b = np.random.default_rng(0).standard_normal((2, 200, 200))
    Path("ready").touch()
    while not Path("frozen").exists():
        time.sleep(0.01)
    c = cluster.multiply(a, b)
    recovered = cluster.report["recovered_fraction"]
np.savez("result", a=a, b=b, c=c, recovered=recovered)
"""


@pytest.mark.parametrize(("ending", "status"), [("", 0), ("sys.exit(7)", 7)], ids=["success", "status_7"])
def test_a_program_with_a_frozen_rank_ends_with_its_own_status(tmp_path, ending, status):
    with Job(tmp_path, 3, [sys.executable, "-c", PROGRAM + ending]) as job:
        assert job.wait_until((tmp_path / "ready").exists), job.output
        job.survey()
        job.strike(1, signal.SIGSTOP)
        (tmp_path / "frozen").touch()
        assert job.wait() == status, job.output
        assert not job.leftovers()
    with np.load(tmp_path / "result.npz") as result:
        assert_product(result["c"], result["a"], result["b"])
        assert result["recovered"] > 0.4

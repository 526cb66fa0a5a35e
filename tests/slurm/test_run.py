"""`hpcbpx run` under srun."""

import pytest

from tests.slurm.cluster import COMPLETED

SCRIPT = """
import os, signal, sys, time
import numpy as np
from mpi4py import MPI
import hpcbpx

pids = MPI.COMM_WORLD.gather(os.getpid())
a = np.random.default_rng(0).standard_normal((300, 200))
with hpcbpx.Cluster(ranks_per_node=1, tolerate=1) as cluster:
    if cluster is not None:
        os.kill(pids[2], signal.SIGKILL)
        print("right:", np.allclose(cluster.multiply(a, a), a.T @ a))
        sys.exit(int(sys.argv[1]))
"""


@pytest.mark.parametrize(
    ("library", "plugin", "status", "outcome"),
    [
        ("mpich", "pmi2", 0, COMPLETED),
        ("mpich", "pmi2", 7, ("FAILED", "7:0")),
        ("openmpi", "pmix", 0, ("FAILED", "137:0")),  # With PMIx, a step can only be ended by killing it.
    ],
)
def test_a_script_survives_a_killed_worker(slurm, problem, library, plugin, status, outcome):
    (problem.directory / "script.py").write_text(SCRIPT)
    job = slurm.submit(library, problem, "--wrap", f"srun --mpi={plugin} hpcbpx run script.py {status}")
    assert job.wait() == outcome
    assert "right: True" in problem.log()

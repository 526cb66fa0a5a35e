"""`hpcbpx run` under srun, and in jobs/pca.sbatch."""

import re

import h5py
import pytest

from tests.faults.test_example import PCA, assert_pca
from tests.hosts.problem import A
from tests.slurm.cluster import COMPLETED, JOBS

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


def test_the_pca_job_runs_and_keeps_an_earlier_output(slurm, problem):
    output = problem.directory / "it's $(a) *.npz"
    for count, outcome in ((3, COMPLETED), (2, ("FAILED", "2:0"))):
        words = [JOBS / "pca.sbatch", f"{A}:/M", count, output.name, "--ranks-per-node=1"]
        assert slurm.submit("mpich", problem, *words, ranks=3, HPCBPX_PCA=str(PCA)).wait() == outcome
    assert re.search(r"nodes: \w+, \w+\n", problem.log())
    with h5py.File(problem.directory / A) as file:
        assert_pca(output, file["M"][...], 3)

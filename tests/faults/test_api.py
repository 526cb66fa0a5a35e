"""Python programs whose ranks freeze or die."""

import signal
import sys
import textwrap

import numpy as np
import pytest

from tests.faults.jobs import Job, is_product

PREAMBLE = """
import os, signal, sys, time
from pathlib import Path
import numpy as np
from mpi4py import MPI
import hpcbpx

comm = MPI.COMM_WORLD
a, *bs = np.random.default_rng(0).standard_normal((4, 300, 300))

def ask(fault):
    Path(fault).touch()
    while Path(fault).exists():
        time.sleep(0.01)

def keep(name, b, c, cluster):
    np.savez(name, a=a, b=b, c=c, recovered=cluster.report["recovered_fraction"])
"""
ON_A_CLUSTER = """
with hpcbpx.Cluster(comm, ranks_per_node=1, tolerate=1) as cluster:
    if cluster is None:
        Path(f"left{{comm.rank}}").touch()
        sys.exit()
{}
"""


def program(directory, text, ranks=3):
    return Job(directory, ranks, [sys.executable, "-c", PREAMBLE + textwrap.dedent(text)], limit=60)


def on_a_cluster(directory, body, ranks=3, ending=""):
    text = ON_A_CLUSTER.format(textwrap.indent(textwrap.dedent(body), "    "))
    return program(directory, text + ending, ranks)


def grant(job, fault, rank, number):
    """Strike when the program asks for it."""
    assert job.wait_until((job.directory / fault).exists), job.output
    job.survey()
    job.strike(rank, number)
    (job.directory / fault).unlink()


def decoded_share(path):
    with np.load(path) as kept:
        assert is_product(kept["c"], kept["a"], kept["b"])
        return kept["recovered"]


ENDINGS = {
    0: "try: sys.exit(5)\nexcept SystemExit as error: assert error.code == 5 and sys.gettrace() is None",
    7: "MPI.Finalize(); assert MPI.Is_finalized(); raise SystemExit(7)",
}


@pytest.mark.parametrize("status", ENDINGS)
def test_a_program_with_a_frozen_rank_ends_with_its_own_status(tmp_path, status):
    body = """
    ask("freeze")
    keep("result", bs[0], cluster.multiply(a, bs[0]), cluster)
    """
    with on_a_cluster(tmp_path, body, ending=ENDINGS[status]) as job:
        grant(job, "freeze", 1, signal.SIGSTOP)
        assert job.wait() == status, job.output
        assert "rank 1 never answered" in job.output
        assert not job.leftovers()
    assert (tmp_path / "left2").exists()
    assert decoded_share(tmp_path / "result.npz") > 0.4


def test_a_resident_matrix_outlasts_a_freeze_and_late_answers(tmp_path):
    body = """
    with cluster.load(a) as resident:
        for step, b in zip(("freeze", "thaw", "freeze another"), bs):
            ask(step)
            keep(step, b, resident.multiply(b), cluster)
    """
    with on_a_cluster(tmp_path, body) as job:
        grant(job, "freeze", 1, signal.SIGSTOP)
        grant(job, "thaw", 1, signal.SIGCONT)
        grant(job, "freeze another", 2, signal.SIGSTOP)
        assert job.wait() == 0, job.output
        assert not job.leftovers()
    first, _, last = (
        decoded_share(tmp_path / f"{step}.npz") for step in ("freeze", "thaw", "freeze another")
    )
    assert first > 0.4
    assert last > 0.4


def test_a_cluster_serves_again_after_a_timeout(tmp_path):
    body = """
    ask("freeze")
    ask("freeze another")
    try:
        cluster.multiply(a, bs[0], timeout=0.5)
    except hpcbpx.RunError as error:
        print("raised:", error, flush=True)
    ask("thaw")
    keep("result", bs[1], cluster.multiply(a, bs[1]), cluster)
    """
    with on_a_cluster(tmp_path, body) as job:
        grant(job, "freeze", 1, signal.SIGSTOP)
        grant(job, "freeze another", 2, signal.SIGSTOP)
        grant(job, "thaw", 2, signal.SIGCONT)
        assert job.wait() == 0, job.output
        assert "raised: no node has answered for 0.5 s; still waiting for results from node 0" in job.output
        assert not job.leftovers()
    assert decoded_share(tmp_path / "result.npz") > 0.4


def test_a_killed_rank_ends_a_program_with_a_failure(tmp_path):
    """Only `hpcbpx run` can hide a death from the launcher, since that takes a fork before MPI starts."""
    with on_a_cluster(tmp_path, "ask('kill'); time.sleep(600)", ranks=2) as job:
        grant(job, "kill", 1, signal.SIGKILL)
        assert job.wait() != 0
        assert not job.leftovers()


def test_a_rank_that_freezes_while_nodes_form_ends_the_job(tmp_path):
    text = """
    from hpcbpx.transport import mpi_session
    if comm.rank:
        mpi_session.usable_cores = lambda: os.kill(os.getpid(), signal.SIGSTOP)
    comm.Barrier()
    hpcbpx.multiply(a, a, comm=comm, timeout=2)
    """
    with program(tmp_path, text, ranks=2) as job:
        job.survey_to_the_end()
        assert job.wait() == 1, job.output
        assert "set-up did not finish in 2 s: still waiting for all ranks to form nodes" in job.output
        assert not job.leftovers()


SLIPS = {
    "in the block": """
        try:
            with hpcbpx.Cluster() as cluster:
                if cluster is not None:
                    raise KeyError("a slip")
            comm.Barrier()
        finally:
            MPI.Finalize()
    """,
    "before the first product": """
        if comm.rank == 0:
            raise KeyError("a slip")
        hpcbpx.multiply(a, a)
    """,
}


@pytest.mark.parametrize("where", SLIPS)
def test_an_exception_on_rank_0_ends_the_job_with_its_traceback(tmp_path, where):
    with program(tmp_path, SLIPS[where], ranks=2) as job:
        job.survey_to_the_end()
        assert job.wait() == 1, job.output
        assert not job.leftovers()
        assert "Traceback" in job.output
        assert "KeyError: 'a slip'" in job.output


def test_a_program_goes_on_after_a_caught_exception_and_a_fork_and_may_leave_its_cluster_open(tmp_path):
    text = """
    try:
        with hpcbpx.Cluster() as cluster:
            raise KeyError
    except KeyError:
        comm.Barrier()
    if cluster := hpcbpx.Cluster().__enter__():
        if os.fork() == 0:
            try:
                cluster.multiply(a, a)
            except hpcbpx.InputError as error:
                sys.exit(9 if "forked" in str(error) else 1)
        assert os.waitstatus_to_exitcode(os.wait()[1]) == 9
        keep("result", bs[0], cluster.multiply(a, bs[0]), cluster)
    """
    with program(tmp_path, text, ranks=2) as job:
        assert job.wait() == 0, job.output
        assert "MPI_Abort" not in job.output
    assert decoded_share(tmp_path / "result.npz") == 0

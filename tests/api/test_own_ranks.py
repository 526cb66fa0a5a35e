"""`Cluster(ranks=N)` in a plain process, and in a Jupyter kernel."""

import contextlib
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import psutil
import pytest

import hpcbpx
from hpcbpx.api.products import Products
from hpcbpx.host.launcher import mpi_library
from tests.api.misuse import check_interrupts_anywhere, check_threads
from tests.faults.jobs import Job
from tests.hosts.sandbox import wait_for
from tests.launching import require
from tests.oracle import assert_product

A, B = np.random.default_rng(0).standard_normal((2, 200, 150))


class Traces:
    """The processes and the files in shared memory of the jobs that a process has started."""

    def __init__(self, pid=None, older=()):
        self.processes = set(psutil.Process(pid).children(recursive=True)) - set(older)
        self.ranks, self.segments = {}, set()
        for process in self.processes:
            with contextlib.suppress(psutil.Error, OSError):
                paths = Path(f"/proc/{process.pid}/maps").read_text().split()
                self.segments |= {Path(path) for path in paths if path.startswith("/dev/shm/")}
                if any("/mpi4py/MPI" in path for path in paths):
                    variables = process.environ()
                    self.ranks[int(variables.get("PMI_RANK") or variables["PMIX_RANK"])] = process

    def remaining(self, directory):
        living = []
        for process in self.processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                living += [process] * (process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
        return [*living, *filter(Path.exists, self.segments), *directory.iterdir()]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """An empty directory for temporary files, with a path short enough for a socket."""
    require(mpi_library(), "an MPI library")
    with tempfile.TemporaryDirectory() as directory:
        monkeypatch.setenv("TMPDIR", directory)
        monkeypatch.setattr(tempfile, "tempdir", directory)
        monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        yield Path(directory)


def test_a_cluster_with_ranks_of_its_own(scratch, tmp_path, monkeypatch):
    older = psutil.Process().children(recursive=True)
    cluster = hpcbpx.Cluster(ranks=4, ranks_per_node=1, tolerate=1)
    with cluster:
        traces = Traces(older=older)
        assert sorted(traces.ranks) == [0, 1, 2, 3]
        assert cluster.report is None
        assert_product(cluster.multiply(A, A), A, A)
        assert len(cluster.report["node_details"]) == 3
        check_errors_and_warnings(cluster, tmp_path, monkeypatch)
        check_threads(cluster)
        check_interrupts_anywhere(cluster, times=5)
        check_ctrl_c_with_a_frozen_master(cluster, traces.ranks[0])
        changing = A.copy()
        with cluster.load(changing) as resident:
            changing[:] = 0
            traces.ranks[2].kill()
            assert_product(resident.multiply(B[:, :7]), A, B[:, :7])
    assert cluster.report["columns"] == 7
    assert traces.remaining(scratch) == []


def check_errors_and_warnings(cluster, directory, monkeypatch):
    with pytest.raises(hpcbpx.InputError, match="cannot tolerate 3"):
        cluster.multiply(A, B, tolerate=3)
    with pytest.raises(hpcbpx.RunError, match="no node has answered"):
        cluster.multiply(A, B, straggle=dict.fromkeys(range(3), 0), timeout=0.1)
    with pytest.raises(AttributeError) as raised:
        cluster._open().call(Products.multiply, None, None, None)
    assert "products.py" in raised.value.__notes__[0]
    with pytest.warns(UserWarning, match="ignores tolerate") as caught:
        cluster.multiply(A, B, scheme="uncoded")
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning):
        cluster.multiply(A, B, scheme="uncoded")
    monkeypatch.chdir(directory)
    Path("mine.toml").write_text("[")
    with pytest.raises(hpcbpx.InputError, match="not valid TOML"):
        cluster.multiply(A, B, scheme="array", code="mine.toml")


def check_ctrl_c_with_a_frozen_master(cluster, master):
    with pytest.raises(KeyboardInterrupt), cluster.load(A) as resident:  # noqa: PT012
        master.suspend()
        threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
        resident.multiply(np.ones((len(A), 10_000)))  # more than the socket holds
    master.resume()


def test_a_killed_master_is_an_error_and_the_cluster_opens_again(scratch):
    older = psutil.Process().children(recursive=True)
    cluster = hpcbpx.Cluster(ranks=2)
    with cluster, cluster.load(A) as resident:
        traces = Traces(older=older)
        traces.ranks[0].kill()
        for _ in range(2):
            with pytest.raises(hpcbpx.RunError, match="has ended; open a new Cluster"):
                resident.multiply(B)
    assert traces.remaining(scratch) == []
    with cluster:
        assert_product(cluster.multiply(A, B), A, B)


@pytest.mark.parametrize(
    ("ranks", "message"), [(0, "at least 1"), (2.5, "whole"), (10**6, "ranks=1000000 is")]
)
def test_bad_number_of_ranks(scratch, ranks, message):
    with pytest.raises(hpcbpx.InputError, match=message), hpcbpx.Cluster(ranks=ranks):
        pass
    assert list(scratch.iterdir()) == []


def test_a_killed_program_leaves_nothing_although_its_master_is_frozen(scratch, tmp_path):
    text = "import hpcbpx, time\nwith hpcbpx.Cluster(ranks=2): open('open', 'w'); time.sleep(60)"
    (own := scratch / "own").mkdir()  # `Job` has temporary files too
    with Job(tmp_path, None, [sys.executable, "-c", text], env={"TMPDIR": own}) as job:
        assert job.wait_until((tmp_path / "open").exists, 0.05), job.output
        traces = Traces(job.launcher.pid)
        traces.ranks[0].suspend()
        job.launcher.kill()
        wait_for(lambda: not traces.remaining(own), "the job to go", 15, 0.05)


def test_in_a_jupyter_kernel(scratch, tmp_path, monkeypatch):
    from jupyter_client import KernelManager

    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    with tempfile.TemporaryDirectory(dir=scratch.parent) as sockets:
        manager = KernelManager(transport="ipc", ip=f"{sockets}/k", connection_file=f"{sockets}/k.json")
        manager.start_kernel(cwd=tmp_path)
        client = manager.blocking_client()
        client.start_channels()
        try:
            client.wait_for_ready(60)
            traces = use_kernel(manager, client, tmp_path)
        finally:
            client.stop_channels()
            manager.shutdown_kernel()
    wait_for(lambda: not traces.remaining(scratch), "the job to go", 15, 0.05)


def use_kernel(manager, client, directory):
    def outcome(request):
        # A kernel that starts slowly is asked several times whether it is ready, and answers each time.
        while (reply := client.get_shell_msg(timeout=90))["parent_header"]["msg_id"] != request:
            pass
        return reply["content"].get("ename", reply["content"]["status"])

    opening = """
import hpcbpx, numpy as np
a = np.random.default_rng(0).random((50, 40))
cluster = hpcbpx.Cluster(ranks=2).__enter__()
"""
    assert outcome(client.execute(opening)) == "ok"
    traces = Traces(manager.provisioner.pid)
    assert sorted(traces.ranks) == [0, 1]
    waiting = "open('begun', 'w').close(); cluster.multiply(a, a, straggle={0: 0}, timeout=0)"
    request = client.execute(waiting, stop_on_error=False)
    wait_for((directory / "begun").exists, "the cell to begin")
    time.sleep(0.2)
    manager.interrupt_kernel()
    assert outcome(request) == "KeyboardInterrupt"
    assert outcome(client.execute("assert np.allclose(cluster.multiply(a, a), a.T @ a)")) == "ok"
    return traces

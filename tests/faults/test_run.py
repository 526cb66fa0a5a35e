"""`hpcbpx run`. Plain `python` is the oracle for what a script sees."""

import gzip
import signal
import subprocess
import sys
import textwrap

import pytest

from tests.faults.jobs import Job
from tests.faults.test_api import ON_A_CLUSTER, PREAMBLE, decoded_share, grant
from tests.launching import HPCBPX, hpcbpx, run, started, succeeded

ARGUMENTS = ["--ranks", "9", "-h", "--", "", ":", "--mca", "a b", "=x"]
CURIOUS = """
import atexit, gzip, os, pickle, sys, threading, time, warnings
import neighbour

class Own: ...

def fail():
    raise KeyError("a slip")

if os.environ.get("PMI_RANK", os.environ.get("PMIX_RANK", "0")) == "0":
    print(sys.argv, __name__, __file__, __spec__, sys.path[0], sorted(globals()), "numpy" in sys.modules)
    print(type(pickle.loads(pickle.dumps(Own()))), sys.stdout.errors, sys.gettrace(), sys.stdin.readline())
    warnings.warn("mind")
    unclosed = gzip.open("unclosed.gz", "wt")
    unclosed.write("kept")
    atexit.register(print, "exit handler")
    threading.Timer(0.1, print, ["thread"]).start()
    fail()
"""


def script(directory, text, ranks):
    (directory / "script.py").write_text(PREAMBLE + textwrap.dedent(text))
    return Job(directory, ranks, [*HPCBPX, "run", "script.py"], limit=60)


@pytest.mark.parametrize("ranks", [[], ["--ranks", "2"]], ids=["alone", "on ranks"])
def test_a_script_runs_as_under_python(tmp_path, ranks):
    (tmp_path / "code").mkdir()
    (tmp_path / "code/curious.py").write_text(CURIOUS)
    (tmp_path / "code/neighbour.py").touch()
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    outcomes = []
    for program in ([sys.executable], [*HPCBPX, "run", *ranks]):
        with started([*program, "code/curious.py", *ARGUMENTS], cwd=tmp_path, text=True, **pipes) as process:
            outcomes.append((*process.communicate("a line\n", timeout=60), process.returncode))
        assert gzip.decompress((tmp_path / "unclosed.gz").read_bytes()) == b"kept"
    (output, errors, status), ours = outcomes
    assert "a line" in output
    assert (ours[0], ours[2]) == (output, status)
    assert ours[1].startswith(errors)  # the launcher may add that a rank failed


@pytest.mark.parametrize(
    ("fault", "status"), [(signal.SIGKILL, 0), (signal.SIGSTOP, 7)], ids=["killed", "frozen"]
)
def test_a_lost_worker_is_survived_and_the_others_finish(tmp_path, fault, status):
    text = f"""
    with hpcbpx.Cluster(ranks_per_node=1, tolerate=1) as cluster:
        if cluster is not None:
            ask("strike")
            keep("result", bs[0], cluster.multiply(a, bs[0]), cluster)
    rank = comm.rank
    MPI.Finalize()
    if rank:
        time.sleep(2)
        Path("finished").touch()
    sys.exit(5 if rank else {status})
    """
    with script(tmp_path, text, 3) as job:
        grant(job, "strike", 1, fault)
        assert job.wait() == status, job.output
        assert "rank 1 never answered" in job.output
        assert not job.leftovers()
    assert (tmp_path / "finished").exists()
    assert decoded_share(tmp_path / "result.npz") > 0.4


def test_a_worker_that_dies_outside_any_cluster_is_given_up(tmp_path):
    text = """
    import os
    from mpi4py import MPI
    from hpcbpx.transport import script_job

    script_job._SILENT_SECONDS /= 10
    if MPI.COMM_WORLD.rank:
        os.kill(os.getpid(), 9)
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(text))
    done = succeeded(hpcbpx("run", "script.py", ranks=2, cwd=tmp_path, limit=60))
    assert "rank 1 never answered" in done.stderr


def test_a_healthy_job_ends_in_silence(tmp_path):
    with script(tmp_path, ON_A_CLUSTER.format("    cluster.multiply(a, a, tolerate=0)"), 2) as job:
        assert (job.wait(), job.output) == (0, "")


@pytest.mark.parametrize(("rank", "slip", "status"), [(0, "sys.exit(4)", 4), (1, "1 / 0", 1)])
def test_a_rank_that_fails_while_another_waits_ends_the_job(tmp_path, rank, slip, status):
    text = (
        f"import sys, time\nfrom mpi4py import MPI\nif MPI.COMM_WORLD.rank == {rank}: {slip}\ntime.sleep(99)"
    )
    (tmp_path / "script.py").write_text(text)
    done = run([*HPCBPX, "run", "script.py"], 2, cwd=tmp_path, limit=60)
    assert done.returncode == status
    assert f"the script has failed on rank {rank}" in done.stderr


@pytest.mark.parametrize("ranks", [None, 2])
@pytest.mark.parametrize(("words", "message"), [([], "name the script"), (["no.py"], "no.py: No such file")])
def test_bad_usage_is_told_once(tmp_path, ranks, words, message):
    done = hpcbpx("run", *words, ranks=ranks, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.count(message) == 1

"""Two runs on one output, where file locks do not reach from one to the other."""

import contextlib
import signal
import subprocess
import sys

import numpy as np
import pytest

from hpcbpx import InputError
from hpcbpx.io import lease
from tests.io.results import MATRIX, ROOT, contents, load, open_result, store
from tests.launching import started

# Writes two of four tiles, and the rest when its input ends.
FIRST_RUN = """
import fcntl, pathlib, socket, sys
from hpcbpx.io import lease
from tests.io.results import fill, open_result
path, host, locks = sys.argv[1:]
lease.RENEWAL_SECONDS = 0.02
if host == "elsewhere":
    socket.gethostname = lambda: host
if locks == "local":
    fcntl.flock = fcntl.lockf = lambda *_: None
with open_result(pathlib.Path(path)) as result:
    fill(result, limit=2)
    print(flush=True)
    sys.stdin.read()
    fill(result)
    result.publish({})
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "C.h5"


@contextlib.contextmanager
def first_run(path, host, locks="local"):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with started([sys.executable, "-c", FIRST_RUN, path, host, locks], cwd=ROOT, text=True, **pipes) as run:
        assert run.stdout.readline(), run.stderr.read()
        yield run
        if run.returncode is None:
            run.communicate(timeout=60)


@pytest.mark.parametrize(
    ("host", "locks", "suspended"),
    [("elsewhere", "local", False), ("elsewhere", "global", True), ("here", "local", True)],
)
def test_a_living_run_keeps_its_output(path, host, locks, suspended):
    with first_run(path, host, locks) as run:
        run.send_signal(signal.SIGSTOP if suspended else signal.SIGCONT)
        for resume in (False, True):
            with pytest.raises(InputError, match=f"another hpcbpx run .*process {run.pid} on"):
                open_result(path, -MATRIX, resume=resume)
        run.send_signal(signal.SIGCONT)
    assert run.returncode == 0
    np.testing.assert_array_equal(load(path), MATRIX)
    assert list(contents(path.parent)) == ["C.h5"]


@pytest.mark.parametrize(("host", "expiry"), [("elsewhere", 0.2), ("here", 1e9)])
def test_a_killed_run_is_resumed(path, monkeypatch, host, expiry):
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", expiry)
    with first_run(path, host) as run:
        run.kill()
    assert store(path, resume=True) == 2
    np.testing.assert_array_equal(load(path), MATRIX)
    assert list(contents(path.parent)) == ["C.h5"]


def test_a_run_that_was_taken_for_dead_touches_nothing(path, monkeypatch):
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 0.5)
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", 1000)
    with first_run(path, "elsewhere") as run:
        run.send_signal(signal.SIGSTOP)
        with open_result(path, resume=True):
            before = contents(path.parent)
            run.send_signal(signal.SIGCONT)
            assert "another hpcbpx run took over" in run.communicate(timeout=60)[1]
            assert contents(path.parent) == before


@pytest.mark.parametrize("left", [b"", b"\0\xff" * 9, b"a b c d e"])
def test_a_torn_lease_expires(path, monkeypatch, left):
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 0.01)
    (path.parent / ".C.h5.hpcbpx-lease").write_bytes(left)
    store(path)
    assert list(contents(path.parent)) == ["C.h5"]

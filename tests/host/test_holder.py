"""The holder, around a stand-in for a rank."""

import contextlib
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from hpcbpx.host.holder import DISMISSAL
from tests.launching import run, started

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the holder does less")

HELD = """
import os, socket, sys, threading, time
from hpcbpx.host.holder import hold_worker
{before}
hold_worker()
{after}
"""
CONNECT = """
line = socket.create_connection(("127.0.0.1", int(sys.argv[1])))
line.sendall(str(os.getpid()).encode())
time.sleep(100)
"""


def held(after, before=""):
    return [sys.executable, "-c", HELD.format(before=before, after=after)]


@contextlib.contextmanager
def connected(before=""):
    """Yields a holder, its rank, and the far end of a connection that the rank has opened."""
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        started([*held(CONNECT, before), server.getsockname()[1]]) as holder,
    ):
        server.settimeout(60)
        with server.accept()[0] as line:
            line.settimeout(60)
            yield holder, psutil.Process(int(line.recv(20))), line


def test_a_killed_rank_looks_frozen_until_its_holder_is_dismissed():
    with connected() as (holder, rank, line):
        rank.kill()
        rank.wait(60)
        line.setblocking(False)
        with pytest.raises(BlockingIOError):
            line.recv(1)
        with pytest.raises(subprocess.TimeoutExpired):
            holder.wait(0.3)
        holder.send_signal(DISMISSAL)
        assert holder.wait(60) == 0
        assert line.recv(1) == b""


def test_a_process_with_threads_is_held_by_a_plain_fork():
    thread = "threading.Thread(target=time.sleep, args=[100], daemon=True).start()"
    with connected(before=thread) as (holder, rank, line):
        rank.kill()
        assert line.recv(1) == b""
        assert holder.poll() is None


@pytest.mark.parametrize("number", [signal.SIGKILL, DISMISSAL], ids=["killed", "dismissed"])
def test_a_frozen_rank_goes_with_its_holder(number):
    with connected() as (holder, rank, line):
        rank.suspend()
        holder.send_signal(number)
        assert line.recv(1) == b""


def test_the_ranks_own_status_is_passed_on():
    assert run(held("sys.exit(7)")).returncode == 7


def test_the_c_library_knows_the_rank_from_its_holder():
    # This clock's id is made from the thread id that the C library has stored.
    check = "sys.exit(~(time.pthread_getcpuclockid(threading.get_ident()) >> 3) != os.getpid())"
    assert run(held(check)).returncode == 0


def test_the_out_of_memory_killer_prefers_the_rank():
    with connected() as (holder, rank, _):
        own, holders = (int(Path(f"/proc/{p.pid}/oom_score_adj").read_text()) for p in (rank, holder))
    assert own == min(holders + 500, 1000)

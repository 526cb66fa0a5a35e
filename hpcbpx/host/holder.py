"""Hide a worker's death from the launcher, which would otherwise end the whole job.

The process that the launcher started forks. The child is the rank, and the parent, its holder, only waits.
"""

import contextlib
import ctypes
import mmap
import os
import re
import select
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

from hpcbpx.host.cgroups import PROC, read_text
from hpcbpx.host.environment import number as environment_number
from hpcbpx.host.twin import fork_sharing_files

DISMISSAL = signal.SIGURG
"""Tells a worker's holder that the job is over. Every other process ignores it by default."""

_PR_SET_PDEATHSIG = 1
_PASSED_ON = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)
_CHECK_SECONDS = 0.2
_CLEAN_UP_SECONDS = 1.5
_OOM_PREFERENCE = 500  # counts as half of the host's memory
# Shared with the holder: when the rank must have exited, or 0.
_exit_deadline = memoryview(mmap.mmap(-1, 8)).cast("d")
_master_pid = memoryview(mmap.mmap(-1, 8)).cast("q")
_AFTER_MASTER_SECONDS = 1.0


def hold_worker() -> None:
    """Returns in a child, which is the rank from now on. Call it before MPI or any thread has started.

    The parent exits as the child does, unless a signal killed that. Then it stays until the job
    ends, so the dead rank looks frozen.
    """
    _fork(_stay, dismissible=True)
    # The job survives the loss of a worker, but not that of a holder or the master.
    with contextlib.suppress(OSError):
        score = Path("/proc/self/oom_score_adj")
        score.write_text(str(min(int(score.read_text()) + _OOM_PREFERENCE, 1000)))


def hold_master(end_job: Callable[[], object]) -> None:
    """As `hold_worker`, for a launcher that would let the workers wait for a dead master."""
    _fork(end_job, dismissible=False)


def exit_within(seconds: float) -> None:
    """Have the holder exit in this worker's place after that time, since the master may be gone by then."""
    _exit_deadline[0] = time.monotonic() + seconds


def follow_master(pid: int) -> None:
    """Watch a master on this host. Once it has exited, the holder shortens the wait of `exit_within`."""
    if (PROC / str(pid)).exists():  # a container may hide it
        _master_pid[0] = pid


def end_with_launcher() -> None:
    """Interrupt this process when its parent is gone, and end it soon after."""
    launcher = os.getppid()

    def watch() -> None:
        while os.getppid() == launcher:
            time.sleep(_CHECK_SECONDS)
        _unlink_segments(os.getpid())
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_CLEAN_UP_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, name="hpcbpx-orphan", daemon=True).start()


def _unlink_segments(rank: int) -> None:
    """Open MPI leaves its files in shared memory for its launcher to remove."""
    maps = read_text(PROC / f"{rank}/maps")
    for path in re.findall(r"/\S*/(?:sm|vader)_segment\.\S+$", maps, re.MULTILINE):
        with contextlib.suppress(OSError):
            os.unlink(path)


def _stay() -> None:
    while True:
        signal.pause()


def _sign_off() -> None:
    """Tell Hydra that this rank has finalized, or it would take the exit for a failure."""
    if "MPI_LOCALNRANKS" in os.environ and (descriptor := environment_number("PMI_FD")):
        with contextlib.suppress(OSError):
            os.write(descriptor, b"cmd=finalize\n")
            select.select([descriptor], [], [], _CLEAN_UP_SECONDS)


def _fork(when_killed: Callable[[], object], dismissible: bool) -> None:
    launcher, holder = os.getppid(), os.getpid()
    # Until the holder has its handlers, one of these would end it.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, (*_PASSED_ON, DISMISSAL))
    rank = fork_sharing_files()
    if rank == 0:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != holder:
            os._exit(1)
        return
    living = [rank]

    def pass_on(number: int, _: object = None) -> None:
        for pid in living:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)

    def leave(status: int) -> None:
        pass_on(signal.SIGKILL)
        os._exit(status)

    def check(*_: object) -> None:
        if os.getppid() != launcher:
            for pid in living:
                _unlink_segments(pid)
            leave(1)
        if _master_pid[0] and not (PROC / str(_master_pid[0])).exists():
            _exit_deadline[0] = min(_exit_deadline[0], time.monotonic() + _AFTER_MASTER_SECONDS)
        if 0 < _exit_deadline[0] < time.monotonic():
            signal.setitimer(signal.ITIMER_REAL, 0)
            pass_on(signal.SIGKILL)
            _sign_off()
            os._exit(0)

    for number in _PASSED_ON:
        signal.signal(number, pass_on)
    if dismissible:
        signal.signal(DISMISSAL, lambda *_: leave(0))
    signal.signal(signal.SIGALRM, check)
    signal.setitimer(signal.ITIMER_REAL, _CHECK_SECONDS, _CHECK_SECONDS)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    status = os.waitpid(rank, 0)[1]
    living.clear()
    if os.WIFEXITED(status):
        os._exit(os.WEXITSTATUS(status))
    when_killed()
    os._exit(128 + os.WTERMSIG(status))

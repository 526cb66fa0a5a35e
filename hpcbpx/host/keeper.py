"""Run an mpiexec for a program, and remove every trace of the job when either of them ends, however it ends.

usage: python -m hpcbpx.host.keeper PROGRAM_PID DIRECTORY MPIEXEC ...

The program sends SIGTERM to have the job ended. The job is then killed: it has nothing to save, and some of
its ranks may be frozen.
"""

import contextlib
import ctypes
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from hpcbpx.host.mpiexec import on_one_host
from hpcbpx.host.processes import Process, descendants

_PR_SET_CHILD_SUBREAPER = 36
_CHECK_SECONDS = 0.1
_LAUNCHER_SECONDS = 3.0
_REAPING_SECONDS = 5.0
_MPI_SEGMENT = re.compile(
    r"/dev/shm/(?:mpich_|sm_segment\.|vader_segment\.|osc_\w+\.|open_mpi\.|ucx_shm_)\S+"
)


def keep(program_pid: int, directory: str, command: list[str]) -> None:
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda number, _: signals.append(number))
    if sys.platform == "linux":  # ranks whose launcher has died then remain descendants of this process
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1)
    try:
        launcher = subprocess.Popen(command, stdin=subprocess.DEVNULL)
        while not signals and launcher.poll() is None and os.getppid() == program_pid:
            time.sleep(_CHECK_SECONDS)
        if not (on_one_host() and descendants()):  # only the launcher can end ranks that are out of sight
            launcher.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                launcher.wait(_LAUNCHER_SECONDS)
            launcher.kill()
        _kill_descendants()
    finally:
        shutil.rmtree(directory, ignore_errors=True)


def _kill_descendants() -> None:
    """All are stopped first, so that none starts a process or creates a file that would be missed."""
    stopped: dict[int, Process] = {}
    while running := [process for process in descendants() if process.pid not in stopped]:
        for process in running:
            _signal(process, signal.SIGSTOP)
            stopped[process.pid] = process
    segments = {path for process in stopped.values() for path in _segments_of(process)}
    for process in stopped.values():
        _signal(process, signal.SIGKILL)
    for path in segments:
        with contextlib.suppress(OSError):
            os.unlink(path)
    deadline = time.monotonic() + _REAPING_SECONDS
    with contextlib.suppress(ChildProcessError):  # none is left
        while time.monotonic() < deadline:
            if not os.waitpid(-1, os.WNOHANG)[0]:
                time.sleep(0.005)


def _segments_of(process: Process) -> list[str]:
    """The files in shared memory that MPI has mapped or opened there."""
    names = process.read("maps").split()
    with contextlib.suppress(OSError):
        names += [os.path.realpath(link) for link in Path(f"/proc/{process.pid}/fd").iterdir()]
    return list(filter(_MPI_SEGMENT.fullmatch, names))


def _signal(process: Process, number: signal.Signals) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.kill(process.pid, number)


if __name__ == "__main__":
    keep(int(sys.argv[1]), sys.argv[2], sys.argv[3:])

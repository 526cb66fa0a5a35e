"""Hide a worker's death from the launcher, which would otherwise end the whole job."""

import contextlib
import ctypes
import os
import signal
import sys
import time

_PR_SET_PDEATHSIG = 1
_PASSED_ON = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)


def fork_under_holder() -> None:
    """Returns in a child, which is the rank from now on. Call it before MPI or any thread has started.

    The parent exits as the child does, unless a signal killed that. Then it stays until the job
    ends, so the dead rank looks frozen.
    """
    launcher, holder = os.getppid(), os.getpid()
    rank = os.fork()
    if rank == 0:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != holder:
            os._exit(1)
        return

    def pass_on(number: int, _: object) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(rank, number)

    for number in _PASSED_ON:
        signal.signal(number, pass_on)
    status = os.waitpid(rank, 0)[1]
    if os.WIFEXITED(status):
        os._exit(os.WEXITSTATUS(status))
    for number in _PASSED_ON:
        signal.signal(number, signal.SIG_IGN)
    while os.getppid() == launcher:
        time.sleep(0.2)
    os._exit(1)

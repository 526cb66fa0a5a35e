"""End an MPI job whose ranks may be frozen or dead. MPI_Finalize would wait for them for ever."""

import contextlib
import ctypes
import fcntl
import functools
import os
import stat
import sys
import termios
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from mpi4py import MPI

from hpcbpx.host.environment import number
from hpcbpx.host.holder import exit_within
from hpcbpx.host.launcher import launched
from hpcbpx.host.step import dismiss_step, kill_step
from hpcbpx.transport import pmix
from hpcbpx.transport.mpi_segments import unlink_message_segments

_FINALIZE_SECONDS = 1.5
# A worker may be lost inside MPI_Finalize after the master has left, so its holder exits after this time.
# Launchers other than Hydra may take that exit for a failure, so there it waits longer for a slow master.
_LONGEST_FINALIZE_SECONDS = 2.0
_LONGEST_FINALIZE_SECONDS_ELSEWHERE = 15.0
_EXIT_SECONDS = 1.0
_LAUNCHER_SECONDS = 10.0
_OUTPUT_SECONDS = 0.05
_UNREAD_SECONDS = 1.0
_ALL_HAVE_LEFT = 2  # a tag on the world communicator
_is_finalized = MPI.Is_finalized  # a user's script gets another function under that name
unfinished: list[Any] = []
"""The sessions with a lost rank. Its requests may never end, and their buffers must live as long."""


def _library() -> ctypes.CDLL:
    """Calls through ctypes release the interpreter's lock, so that a watchdog thread can run."""
    return ctypes.CDLL(MPI.__file__)


@contextlib.contextmanager
def watchdog(seconds: float, on_expiry: Callable[[], None]) -> Iterator[None]:
    """Call `on_expiry` from another thread if the block takes longer than `seconds`, unless that is 0."""
    timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), on_expiry)
    timer.daemon = True
    if seconds:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        if seconds:
            # Ending a job may thaw the rank that was awaited. The job must not then go on to a result.
            timer.join()


def initialize(threads: bool = False) -> None:
    provided = ctypes.c_int()
    level = MPI.THREAD_MULTIPLE if threads else MPI.THREAD_FUNNELED
    _library().MPI_Init_thread(None, None, level, ctypes.byref(provided))
    MPI.COMM_WORLD.Set_errhandler(MPI.ERRORS_RETURN)
    MPI.COMM_SELF.Set_errhandler(MPI.ERRORS_RETURN)


def flush_streams() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()


def say(message: str) -> None:
    """Print a line after all that the program has printed."""
    flush_streams()
    with contextlib.suppress(OSError, ValueError):
        print(f"hpcbpx: {message}", file=sys.stderr, flush=True)


def _await_output() -> None:
    """A launcher that is ending a job drops what it has not yet read from the ranks' pipes."""
    deadline = time.monotonic() + _UNREAD_SECONDS
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            while (
                stat.S_ISFIFO(os.fstat(descriptor).st_mode)
                and any(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)))
                and time.monotonic() < deadline
            ):
                time.sleep(0.005)
    time.sleep(_OUTPUT_SECONDS)  # for the lines that it has read, and for a terminal, which cannot be asked


def abort(status: int) -> NoReturn:
    """End every rank of the command, with this status for the job."""
    flush_streams()
    _exit_after(_LAUNCHER_SECONDS, status)  # a request that meets MPI_Finalize may never be answered
    unlink_message_segments()  # set-up may not have come that far
    _await_output()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI's own banner would suggest a failure
    launch = launched()
    name = launch.name if launch else None
    # With PMIx, Slurm kills the step as soon as a task leaves without MPI_Finalize.
    master_of_step = launch and name == "srun" and launch.rank == 0 and not launch.pmix
    if master_of_step and MPI.Is_initialized() and dismiss_step():
        os._exit(status)
    if name == "Hydra" and (descriptor := number("PMI_FD")) and _is_outside_mpi():
        # MPICH refuses MPI_Abort before the end of MPI_Init and in MPI_Finalize. This is what it would send.
        os.write(descriptor, f"cmd=abort exitcode={status}\n".encode())
    elif name == "Open MPI" and _end_through_pmix(status):
        pass
    elif name == "Open MPI" and _is_finalized():
        # PMIx has ended, so every rank has come through MPI_Finalize. MPI_Abort would now give status 14.
        time.sleep(_EXIT_SECONDS)
        os._exit(status)
    elif MPI.Is_initialized():
        _library().MPI_Abort(ctypes.c_void_p(MPI.COMM_WORLD.handle), status)
    elif not (name == "srun" and kill_step()):  # srun would leave the others waiting in MPI_Init
        os._exit(status)
    time.sleep(_LAUNCHER_SECONDS)  # the launcher has yet to act
    os._exit(status)


def _exit_after(seconds: float, status: int) -> threading.Timer:
    timer = threading.Timer(seconds, os._exit, [status])
    timer.daemon = True
    with contextlib.suppress(RuntimeError):  # Python is ending, or has no room for a thread
        timer.start()
    return timer


def _end_through_pmix(status: int) -> bool:
    return (status == 0 and pmix.kill_job(_library())) or pmix.abort_job(_library(), status)


def _is_outside_mpi() -> bool:
    """Only a watchdog aborts from another thread, while the main one is in set-up or MPI_Finalize."""
    return not MPI.Is_initialized() or threading.current_thread() is not threading.main_thread()


def finalize_together(status: int) -> NoReturn:
    """Rank 0 calls this once it knows of no lost rank. Under Open MPI's launcher the workers wait for that.

    If that launcher ends a job while some ranks wait in MPI_Finalize, it often crashes as it exits.
    """
    from hpcbpx.transport.traffic import wait_politely  # it loads NumPy, which a script must get to do first

    comm, launch = MPI.COMM_WORLD, launched()
    if launch and launch.name == "Open MPI":
        with contextlib.suppress(MPI.Exception):  # a dead peer
            if comm.rank:
                wait_politely(comm.Irecv(bytearray(), 0, _ALL_HAVE_LEFT), _LONGEST_FINALIZE_SECONDS_ELSEWHERE)
            else:
                # They are tiny, and MPI_Finalize goes on sending while it waits.
                for rank in range(1, comm.size):
                    comm.Isend(b"", rank, _ALL_HAVE_LEFT).Free()
    finalize(status, guarded=not comm.rank)


def finalize(status: int, guarded: bool) -> NoReturn:
    """With `guarded`, abort instead if a rank is lost at this last moment."""
    flush_streams()
    with watchdog(_FINALIZE_SECONDS * guarded, functools.partial(abort, status)):
        launch = launched()
        patient = launch and launch.name != "Hydra"
        exit_within(_LONGEST_FINALIZE_SECONDS_ELSEWHERE if patient else _LONGEST_FINALIZE_SECONDS)
        _library().MPI_Finalize()
        # If the watchdog has just expired, it may be waiting for a launcher that it can reach no more.
        last_resort = _exit_after(_EXIT_SECONDS, status)
    last_resort.cancel()
    exit_within(_EXIT_SECONDS)
    # C's exit, since MPICH signs off with its launcher there, and Python has nothing left to do.
    ctypes.CDLL(None).exit(status)
    os._exit(status)

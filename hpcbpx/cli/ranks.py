"""The life of one rank of `hpcbpx multiply` under a launcher. `hpcbpx run` starts its ranks alike."""

import argparse
import contextlib
import os
import signal
import socket
from collections.abc import Iterator
from typing import TYPE_CHECKING, NoReturn

from hpcbpx.cli.console import Console, report_failure
from hpcbpx.errors import InputError, RunError
from hpcbpx.host.holder import end_with_launcher, follow_master, hold_master, hold_worker
from hpcbpx.host.launcher import INSTALL_MPI, Launch, mismatch, mpi_library
from hpcbpx.host.step import kill_step
from hpcbpx.options import Options

if TYPE_CHECKING:
    from hpcbpx.transport.mpi_session import Session

_LEAVING_SECONDS = 1.0
_HAS_SPOKEN = 1  # a tag on the world communicator, which carries nothing else
_SETTINGS = {
    # Messages to frozen ranks hold cells of a pool that all destinations share; there are 64 by default.
    "MPIR_CVAR_CH4_SHM_POSIX_IQUEUE_NUM_CELLS": "256",
    # MPICH 4 otherwise checks each page of a shared window for an address that is free on all ranks.
    "MPIR_CVAR_SHM_SYMHEAP_RETRY": "0",
    # An idle OpenBLAS thread otherwise spins for a tenth of a second, on a core that a worker needs.
    "OPENBLAS_THREAD_TIMEOUT": "18",
    # Only shared windows are used, and this component prints errors while declining them.
    "OMPI_MCA_osc": "^ucx",
}


def prepare_rank(launch: Launch) -> str:
    """Fork the holder, and ready MPI without starting it. Returns the library's name."""
    if launch.rank:
        hold_worker()
    else:
        if launch.name == "srun":
            hold_master(kill_step)
        end_with_launcher()
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # set-up blocks in MPI, and has nothing to clean up
    for name, value in _SETTINGS.items():
        os.environ.setdefault(name, value)
    library = mpi_library()
    if library is None:
        raise InputError(f"a launcher started several ranks, but no MPI library was found; {INSTALL_MPI}")
    if message := mismatch(launch, None, library):
        raise InputError(message)

    import mpi4py

    mpi4py.rc.initialize = False
    return library


@contextlib.contextmanager
def starting_mpi(launch: Launch, library: str, timeout: float, threads: bool = False) -> Iterator[None]:
    """Start MPI, and end the job if that and the block outlast `timeout`. `threads` lets any call MPI."""
    from mpi4py import MPI

    from hpcbpx.transport import mpi_exit

    def give_up() -> None:
        waiting_for = "form nodes" if MPI.Is_initialized() else "start MPI"
        error = RunError(
            f"set-up did not finish in {timeout:g} s: "
            f"still waiting for all {launch.size or 'the'} ranks to {waiting_for}; "
            "one of them is frozen or dead, so check the hosts, or raise --timeout"
        )
        mpi_exit.abort(report_failure(error))

    with mpi_exit.watchdog(0 if launch.rank else timeout, give_up):
        mpi_exit.initialize(threads)
        if message := mismatch(launch, MPI.COMM_WORLD.size, library):
            status = report_failure(InputError(message)) if launch.reports_mismatch else 0
            mpi_exit.finalize(status, guarded=False)
        host, pid = MPI.COMM_WORLD.bcast((socket.gethostname(), os.getpid()))
        if host == socket.gethostname():
            follow_master(pid)
        yield


def run_rank(launch: Launch, args: argparse.Namespace, options: Options, console: Console) -> NoReturn:
    library = prepare_rank(launch)
    from mpi4py import MPI

    from hpcbpx.transport import mpi_exit

    try:
        with starting_mpi(launch, library, options.timeout):
            from hpcbpx.transport.mpi_session import Session

            if not launch.rank:
                import hpcbpx.cli.job  # noqa: F401  (while the workers are busy with their own imports)
            session = Session(MPI.COMM_WORLD, args.ranks_per_node, bool(options.tolerate), 0.0)
        if session.coordinator is None:
            session.serve()
            mpi_exit.finalize(0, guarded=False)
        status, lost = _lead(session, args, options, console)
    except Exception as error:
        if launch.rank and MPI.Is_initialized():
            with contextlib.suppress(MPI.Exception):
                MPI.COMM_WORLD.Isend(b"", 0, _HAS_SPOKEN).Test()
        mpi_exit.abort(report_failure(error, f"rank {launch.rank}"))
    if lost:
        mpi_exit.abort(status)
    mpi_exit.finalize(status, guarded=True)


def _lead(
    session: "Session", args: argparse.Namespace, options: Options, console: Console
) -> tuple[int, list[int]]:
    """Returns the exit status, and the ranks that are lost."""
    from mpi4py import MPI

    from hpcbpx.cli.job import finish, run_job

    assert session.coordinator is not None
    try:
        report = run_job(args, options, session.coordinator, session.blas_threads, console)
    except Exception as error:
        # A worker's abort reaches the master as a signal, which needs no message of its own.
        told = False
        with contextlib.suppress(MPI.Exception):  # a dead peer
            told = MPI.COMM_WORLD.Iprobe(tag=_HAS_SPOKEN)
        status = 1 if told else report_failure(error)
        return status, session.stop(_LEAVING_SECONDS)
    lost = session.stop(_LEAVING_SECONDS)
    try:
        finish(report, lost, args, console)
    except Exception as error:
        return report_failure(error), lost
    return 0, lost

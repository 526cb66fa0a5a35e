"""The life of one rank of `hpcbpx multiply` under a launcher. `hpcbpx run` starts its ranks alike."""

import argparse
import contextlib
import functools
import os
import signal
import socket
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, NoReturn

from hpcbpx.cli.console import Console, report_failure
from hpcbpx.errors import InputError, RunError
from hpcbpx.host.holder import end_with_launcher, follow_master, hold_master, hold_worker
from hpcbpx.host.launcher import INSTALL_MPI, Launch, mismatch, mpi_library
from hpcbpx.host.mpi_settings import apply_settings, is_first_on_host, lack_of_room_for_queues
from hpcbpx.host.step import kill_step
from hpcbpx.options import Options

if TYPE_CHECKING:
    from hpcbpx.io.operands import Operand
    from hpcbpx.plan.layout import Layout
    from hpcbpx.transport.mpi_session import Session

_LEAVING_SECONDS = 1.0
_GROUPS_WINDOW_BYTES = 1 << 16  # groups have memory of their own, and use a window only to synchronise
_HAS_SPOKEN = 1  # a tag on the world communicator, beside that of `mpi_exit`


def prepare_rank(launch: Launch) -> str:
    """Fork the holder, and ready MPI without starting it. Returns the library's name."""
    if launch.rank:
        hold_worker()
    else:
        if launch.name == "srun":
            hold_master(kill_step)
        end_with_launcher()
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # set-up blocks in MPI, and has nothing to clean up
    apply_settings()
    library = mpi_library()
    if library is None:
        raise InputError(f"a launcher started several ranks, but no MPI library was found; {INSTALL_MPI}")
    if message := mismatch(launch, None, library):
        raise InputError(message)

    import mpi4py

    mpi4py.rc.initialize = False
    if refusal := lack_of_room_for_queues(library):
        from hpcbpx.transport import mpi_exit

        if is_first_on_host():
            mpi_exit.abort(report_failure(refusal))
        time.sleep(_LEAVING_SECONDS)  # a launcher may end the job when the first rank leaves
        raise refusal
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
            pass  # the Session has its own timeout
        if launch.rank:
            from hpcbpx.transport.mpi_session import Session

            Session(MPI.COMM_WORLD, None, False, 0.0).serve()
            mpi_exit.finalize_together(0)
        status, lost = _lead(args, options, console)
    except Exception as error:
        if launch.rank and MPI.Is_initialized():
            with contextlib.suppress(MPI.Exception):
                MPI.COMM_WORLD.Isend(b"", 0, _HAS_SPOKEN).Test()
        mpi_exit.abort(report_failure(error, f"rank {launch.rank}"))
    if lost:
        mpi_exit.abort(status)
    mpi_exit.finalize_together(status)


def _lead(args: argparse.Namespace, options: Options, console: Console) -> tuple[int, list[int]]:
    """Returns the exit status, and the ranks that are lost."""
    from mpi4py import MPI

    from hpcbpx.cli.job import open_operands
    from hpcbpx.numerics.select import always_needs_kernels
    from hpcbpx.transport.mpi_session import Session

    with contextlib.ExitStack() as files:
        # The operands are opened first, since their shapes set the size of the windows.
        try:
            operands = files.enter_context(open_operands(args, options))
        except Exception as error:
            status = report_failure(error)
            session = Session(MPI.COMM_WORLD, MPI.COMM_WORLD.size, False, options.timeout, memory=0)
            return status, session.stop(_LEAVING_SECONDS)
        session = Session(
            MPI.COMM_WORLD,
            args.ranks_per_node,
            bool(options.tolerate) or always_needs_kernels(options.modulus),
            options.timeout,
            memory=options.memory,
            tolerate=0 if options.scheme == "uncoded" else options.tolerate or 0,
            need=functools.partial(_window_needed, operands, options),
        )
        return _multiply(session, operands, args, options, console)


def _window_needed(operands: tuple["Operand", "Operand"], options: Options, layout: "Layout") -> int:
    from hpcbpx.dispatch.membership import count_groups
    from hpcbpx.engine.setting import Setting
    from hpcbpx.matrix import density_of
    from hpcbpx.numerics.select import arithmetic_for
    from hpcbpx.plan.rounds import window_for
    from hpcbpx.plan.work import Shape
    from hpcbpx.statistics.transform import transformed

    if count_groups(layout, options) > 1:
        return _GROUPS_WINDOW_BYTES
    try:
        a, b, options = transformed(*operands, options)
        arithmetic = arithmetic_for(a.dtype, b.dtype, options.modulus)
        setting = Setting.of(layout, options, Shape(*a.shape, b.shape[1]), arithmetic, a is b)
    except InputError:  # The job raises it again, once the workers can be sent away.
        return 0
    setting = setting.keeping_sparse((density_of(a), density_of(b)))
    return window_for(setting.scheme, setting.problem)


def _multiply(
    session: "Session",
    operands: tuple["Operand", "Operand"],
    args: argparse.Namespace,
    options: Options,
    console: Console,
) -> tuple[int, list[int]]:
    from mpi4py import MPI

    from hpcbpx.cli.job import finish, run_job

    assert session.coordinator is not None
    try:
        report = run_job(args, options, session.coordinator, session.blas_threads, console, operands)
    except Exception as error:
        # A worker's abort reaches the master as a signal, which needs no message of its own.
        told = False
        with contextlib.suppress(MPI.Exception):  # a dead peer
            told = MPI.COMM_WORLD.Iprobe(tag=_HAS_SPOKEN)
        status = 1 if told else report_failure(error)
        return status, session.stop(_LEAVING_SECONDS)
    lost = session.stop(_LEAVING_SECONDS)
    try:
        finish(report, session.coordinator.lost_ranks(), args, console)
    except Exception as error:
        return report_failure(error), lost
    return 0, lost

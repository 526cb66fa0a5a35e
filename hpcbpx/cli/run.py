"""Run a Python script on every rank, as `python SCRIPT ARGS` would, and go on when a worker is killed.

examples:
  hpcbpx run --ranks 7 pca.py data.h5 10 pca.npz        starts mpiexec
  mpiexec -n 7 hpcbpx run pca.py data.h5 10 pca.npz

exit status: the script's on rank 0
"""

import argparse
import os
import signal
import sys
from typing import NoReturn

from hpcbpx.api import hooks
from hpcbpx.cli.console import report_failure, restore_streams
from hpcbpx.cli.ranks import prepare_rank, starting_mpi
from hpcbpx.cli.script import Script, tear_down
from hpcbpx.errors import InputError
from hpcbpx.host.launcher import Launch, launched
from hpcbpx.host.mpiexec import become_launcher
from hpcbpx.host.shared_input import adopt_input, offer_input
from hpcbpx.options import Options, whole_number

# mpiexec takes some words for its own wherever they stand, such as ":" and "--mca". This hides them from it.
_PREFIX = "="


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [-h] [--ranks N] [--timeout SECONDS] SCRIPT [ARGS ...]"
    add = parser.add_argument
    add("--ranks", type=int, metavar="N", help="start N ranks with the launcher that matches the MPI library")
    add("--timeout", type=float, metavar="SECONDS", help="how long MPI may take to start (default: 300)")
    add("--prefixed", action="store_true", help=argparse.SUPPRESS)
    add("program", nargs=argparse.REMAINDER, metavar="SCRIPT [ARGS ...]", help="ARGS are the script's own")


def run(args: argparse.Namespace) -> NoReturn:
    program = args.program[1:] if args.program[:1] == ["--"] else args.program
    if args.prefixed:
        program = [word.removeprefix(_PREFIX) for word in program]
    if not program:
        raise InputError("name the script to run; see 'hpcbpx run --help'")
    timeout = Options().updated({"timeout": args.timeout}).timeout
    ranks = None if args.ranks is None else whole_number("--ranks", args.ranks, 1)
    script = Script(program)
    launch = launched()
    if launch and launch.size != 1:
        launch.check_ranks(ranks, f"--ranks {ranks}")
        _run_rank(launch, script, timeout)
    if script.problem:
        raise InputError(script.problem)
    if ranks and ranks > 1:
        words = ["run", f"--timeout={timeout}", "--prefixed", *(_PREFIX + word for word in program)]
        become_launcher(ranks, [sys.executable, "-m", "hpcbpx", *words], offer_input())
    os.execv(sys.executable, [sys.executable, "--", *program])


def _run_rank(launch: Launch, script: Script, timeout: float) -> NoReturn:
    """Nothing here imports NumPy before the script does, which may first want to choose its threads."""
    library = prepare_rank(launch)
    from mpi4py import MPI

    from hpcbpx.transport import mpi_exit
    from hpcbpx.transport.exit_status import status_of
    from hpcbpx.transport.script_job import ScriptJob

    try:
        with starting_mpi(launch, library, timeout, threads=True):
            problems = MPI.COMM_WORLD.allgather(script.problem)
            job = ScriptJob()
    except Exception as error:
        mpi_exit.abort(report_failure(error, f"rank {launch.rank}"))
    for rank, problem in enumerate(problems):
        if problem:
            refusal = InputError(f"rank {rank} {problem}" if rank else problem)
            mpi_exit.finalize(0 if launch.rank else report_failure(refusal), guarded=False)
    if not launch.rank:
        adopt_input()
        signal.signal(signal.SIGINT, signal.default_int_handler)
    restore_streams()
    hooks.leave_exit_to_caller()
    pid = os.getpid()
    error_of_script = script.execute()
    if os.getpid() == pid:
        job.end(error_of_script, tear_down)
    tear_down()  # in a child that the script has forked
    os._exit(status_of(error_of_script))

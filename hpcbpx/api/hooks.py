"""What `import hpcbpx` has the interpreter call after a fork and at exit. Neither hook starts MPI."""

import atexit
import os
import sys

mpi_is_inherited = False
"""Whether this process was forked from one that had loaded MPI. Such a child must not use MPI."""


def install() -> None:
    os.register_at_fork(after_in_child=_after_fork)
    atexit.register(_at_exit)


def leave_exit_to_caller() -> None:
    """For `hpcbpx run`, which ends the job itself."""
    atexit.unregister(_at_exit)


def _after_fork() -> None:
    global mpi_is_inherited
    mpi_is_inherited = "mpi4py.MPI" in sys.modules


def _at_exit() -> None:
    mpi = sys.modules.get("mpi4py.MPI")
    is_running = mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()
    # Rank 0 may also fail before its first cluster, as when it reads the operands, while the others wait.
    failed = is_running and hasattr(sys, "last_value") and not mpi_is_inherited
    if failed or "hpcbpx.transport.program_exit" in sys.modules:
        from hpcbpx.transport.program_exit import program_exit

        program_exit().at_exit(in_forked_child=mpi_is_inherited)

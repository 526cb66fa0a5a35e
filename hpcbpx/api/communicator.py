"""Choose the ranks of a cluster, and check that this process may use them."""

import os
import sys
from typing import TYPE_CHECKING

from hpcbpx.api import hooks
from hpcbpx.errors import InputError
from hpcbpx.host.launcher import launched, mismatch, mpi_library

if TYPE_CHECKING:
    from mpi4py import MPI


def choose_communicator(comm: "MPI.Intracomm | None", ranks: int | None = None) -> "MPI.Intracomm | None":
    """The running ranks to use, or None if this process is alone. `ranks` must agree with their number."""
    launch = launched()
    alone = comm is None and (launch is None or launch.size == 1)
    if alone and "mpi4py.MPI" not in sys.modules:
        return None
    # MPICH 4 otherwise checks each page of a shared window. It reads this when MPI starts.
    os.environ.setdefault("MPIR_CVAR_SHM_SYMHEAP_RETRY", "0")
    from mpi4py import MPI

    if MPI.Is_finalized() or not MPI.Is_initialized():
        if alone or comm is MPI.COMM_SELF:
            return None
        raise InputError("MPI is not running; call hpcbpx after MPI.Init() and before MPI.Finalize()")
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm) or not comm:
        raise InputError(f"comm must be an mpi4py intracommunicator, such as MPI.COMM_WORLD, not {comm!r}")
    if launch and MPI.COMM_WORLD.size == 1 and (message := mismatch(launch, 1, mpi_library() or "unknown")):
        raise InputError(message)
    if comm.size == 1:
        return None
    if ranks not in (None, comm.size):
        raise InputError(f"ranks={ranks} contradicts the {comm.size} ranks that are running; leave it out")
    check_caller()
    return comm


def check_caller() -> None:
    """Refuse a process or a thread that may not send MPI messages."""
    from mpi4py import MPI

    if hooks.mpi_is_inherited:
        raise InputError(
            "a forked process cannot use its parent's MPI ranks; "
            "multiply in the parent, use threads, or pass comm=MPI.COMM_SELF to a new Cluster"
        )
    if MPI.Is_finalized():
        raise InputError("MPI is finalized; leave the Cluster's with block before MPI.Finalize()")
    if MPI.Query_thread() < MPI.THREAD_SERIALIZED and not MPI.Is_thread_main():
        raise InputError(
            "MPI's thread level lets only the main thread use a Cluster; call it there, "
            "or set mpi4py.rc.thread_level to 'serialized' or 'multiple' before MPI starts"
        )

"""Open and close a Cluster on the ranks of a communicator. Importing this module starts MPI."""

import threading

from mpi4py import MPI

from hpcbpx.api import hooks
from hpcbpx.api.communicator import check_caller
from hpcbpx.api.nodes import LocalMaster
from hpcbpx.api.products import Products
from hpcbpx.api.turns import Turns
from hpcbpx.errors import InputError, RunError
from hpcbpx.options import Options
from hpcbpx.transport.mpi_link import MasterLink
from hpcbpx.transport.mpi_session import Session
from hpcbpx.transport.program_exit import program_exit

_LEAVING_SECONDS = 0.25
_open: list["MpiNodes"] = []
_turns_of_all_clusters = Turns()  # for thread levels at which only one thread at a time may call MPI


class MpiNodes(LocalMaster):
    """Workers on other ranks, which serve this one until it closes them."""

    def __init__(self, comm: MPI.Intracomm, session: Session) -> None:
        assert session.coordinator is not None
        turns = Turns() if MPI.Query_thread() == MPI.THREAD_MULTIPLE else _turns_of_all_clusters
        super().__init__(Products(session.coordinator, session.blas_threads), turns)
        self._session = session
        self._comm = comm
        self._opener = threading.current_thread()
        _open.append(self)
        program_exit().on_opened(self.close)

    def check_caller(self) -> None:
        check_caller()

    def close(self, error: Exception | None = None) -> None:
        if not hooks.mpi_is_inherited:  # the workers belong to the parent process
            super().close(error)

    def serve_another_process(self) -> None:
        """Prepare for calls that arrive over a socket."""
        self.products.gets_copies = True
        if isinstance(link := self.products.coordinator.link, MasterLink):
            link.own_core = False  # or it may wait inside MPI, where a call cannot be broken off

    def occupies(self, comm: MPI.Intracomm) -> bool:
        """Whether a worker that `comm` needs is serving here, and so cannot join another cluster."""
        if comm != self._comm and threading.current_thread() is not self._opener:
            return False  # each rank may run several threads, with a communicator for each
        ours, theirs = self._session.comm.group, comm.group
        workers = ours.Translate_ranks(range(1, ours.size), theirs)
        ours.Free()
        theirs.Free()
        return any(rank != MPI.UNDEFINED for rank in workers)

    def _release(self, error: Exception | None) -> None:
        _open.remove(self)
        try:
            self._session.stop(_LEAVING_SECONDS, error)
        except BaseException:
            program_exit().on_workers_out_of_reach("the workers could not be stopped")
            raise
        finally:
            program_exit().on_closed(self.close)
        self._session.release_memory()


def join(comm: MPI.Intracomm, ranks_per_node: int | None, options: Options) -> MpiNodes | None:
    """Collective. Rank 0 gets the nodes at once; the other ranks work until it closes them, and get None."""
    if any(nodes.occupies(comm) for nodes in _open.copy()):
        raise InputError(
            "these ranks are serving a Cluster that is still open; "
            "call that cluster's multiply, leave its with block first, or pass comm=MPI.COMM_SELF"
        )
    try:
        tolerate = options.tolerate or 0
        session = Session(
            comm, ranks_per_node, bool(tolerate), options.timeout, memory=options.memory, tolerate=tolerate
        )
    except RunError:
        program_exit().on_workers_out_of_reach("set-up did not finish")
        raise
    if session.coordinator:
        return MpiNodes(comm, session)
    program_exit().on_serving()
    sent = session.serve()
    session.release_memory()
    if sent:
        raise sent
    return None


def note_exception(error: BaseException) -> None:
    """Have the job ended if this exception, which is leaving a Cluster's block, ends the program."""
    if not hooks.mpi_is_inherited and not MPI.Is_finalized():
        program_exit().on_exception(error)

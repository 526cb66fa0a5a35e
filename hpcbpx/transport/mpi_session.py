"""Form nodes from a communicator. This is the only part that waits for every rank."""

import contextlib
import functools
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from mpi4py import MPI

from hpcbpx.errors import RunError
from hpcbpx.host import scratch
from hpcbpx.host.cores import threads_for, usable_cores
from hpcbpx.numerics.compiling import compiling
from hpcbpx.protocol.messages import MASTER, TICKETS
from hpcbpx.transport.mpi_exit import abort, unfinished, watchdog
from hpcbpx.transport.mpi_kernels import KernelLoader
from hpcbpx.transport.mpi_link import MasterLink, WorkerLink
from hpcbpx.transport.mpi_member import Member
from hpcbpx.transport.mpi_portions import portion_bytes
from hpcbpx.transport.mpi_post import MpiPost
from hpcbpx.transport.mpi_segments import unlink_message_segments
from hpcbpx.transport.mpi_window import Window
from hpcbpx.transport.shares import Facts, Share, Wishes, share_out, shares_of
from hpcbpx.transport.term_memory import NodeFile
from hpcbpx.transport.traffic import wait_politely

# Only the master imports the planning and the codes.
if TYPE_CHECKING:
    from hpcbpx.engine.coordinator import Coordinator
    from hpcbpx.plan.layout import Layout

_MOST_MASTER_THREADS = 16
_READY_TAG = TICKETS + 7
_MOST_NAMED = 8
_LEAVING_SECONDS = 1.0
_session_key = functools.cache(MPI.Comm.Create_keyval)


class Session:
    """One rank's part in a set of nodes. The master gets a `coordinator`, and each worker calls `serve`.

    All ranks create it together. Closing it waits for nobody, so its MPI objects are freed by the next
    session on `comm`, or when MPI ends.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        ranks_per_node: int | None,
        coded: bool,
        timeout: float,
        *,
        memory: int | None = None,
        tolerate: int = 0,
        need: Callable[["Layout"], int] | None = None,
    ) -> None:
        """Only rank 0's arguments count. `coded` has the kernels loaded now, even if there is only one node.

        No window gives a node more than `memory`, or more than `need` returns for the layout at its largest.
        `tolerate` foretells into how many nodes a host will be cut.
        """
        self._timeout = timeout if comm.rank == MASTER else 0.0
        self._window: Window | None = None
        self._layout: Layout | None = None
        self._link: MasterLink
        self._post: MpiPost
        self.coordinator: Coordinator | None = None
        self.comm, request = comm.Idup()
        self._await(request, f"all {comm.size} ranks to join")
        unlink_message_segments()
        self.comm.Set_errhandler(MPI.ERRORS_RETURN)
        wishes = Wishes(ranks_per_node, coded, memory, tolerate, need)
        loader = KernelLoader(self.comm)
        with self._deadline():
            if isinstance(previous := comm.Get_attr(_session_key()), Session):
                previous._free()
            comm.Set_attr(_session_key(), self)
            host = self._meet_host()
            share = self._agree(wishes, loader.has_run)
        if share is None:
            if silent := loader.run(self._timeout):
                raise _unfinished_set_up(timeout, f"{_name_ranks(silent)} to load the kernels")
            self._await(self.comm.Ibarrier(), "all ranks to form nodes")  # a blocking call would spin
        with self._deadline():
            self._form_node(host, share or self._agree(wishes, has_kernels=True))
        unlink_message_segments()
        self._report_ready()
        if self._layout:
            from hpcbpx.engine import coordinator

            self._link = MasterLink(self.comm, self._window, self._has_own_core, self._portions)
            self.coordinator = coordinator.Coordinator(self._link, self._layout, self._master_threads)
            self.coordinator.post = self._post = MpiPost(self.comm, self._portions)
            if loader.error:
                self.stop(_LEAVING_SECONDS, loader.error)
                raise loader.error

    def serve(self) -> Exception | None:
        """Work until the master stops. Returns the error that it sent along."""
        assert self._window is not None
        self._worker = WorkerLink(self.comm, self._window, self.blas_threads, self._portions)
        member = Member(self.comm, self._worker, self._window, self._file, self.blas_threads, self._portions)
        with compiling.unannounced():
            try:
                return self._worker.serve(member.turn)
            finally:
                self._file.close()

    def stop(self, patience: float, error: Exception | None = None) -> list[int]:
        """On the master: send the workers away, and return those that have not left within `patience`."""
        assert self.coordinator is not None
        if self.coordinator.terms.terms:  # the last letters of the groups' masters must be taken in too
            self._link.meanwhile = self._post.attend
        self.coordinator.stop(error)
        staying = self.coordinator.await_stop(patience)
        self._link.let_go()
        self._post.poll()
        if staying:
            unfinished.append(self)
        return staying

    def release_memory(self) -> None:
        scratch.release()
        if self._window:
            self._window.release_pages()

    def _meet_host(self) -> MPI.Intracomm:
        """Share out the cores of this host, and return the communicator of its ranks."""
        host = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        assert isinstance(host, MPI.Intracomm)
        cores = usable_cores()
        neighbours = host.allgather((self.comm.rank, cores, 0 if host.rank else portion_bytes()))
        self._on_host = [rank for rank, _, _ in neighbours]
        portion = neighbours[0][2]  # both ends of a transfer must cut it alike
        self._portions = dict.fromkeys(self._on_host if portion else (), portion)
        workers = [theirs for rank, theirs, _ in neighbours if rank not in (MASTER, self.comm.rank)]
        self.blas_threads = threads_for(cores, workers)
        self._master_threads = min(len(cores), _MOST_MASTER_THREADS)
        self._has_own_core = len(cores) >= self.comm.size or not any(cores & theirs for theirs in workers)
        return host

    def _agree(self, wishes: Wishes, has_kernels: bool) -> Share | None:
        """Returns this rank's share of memory, or None if all ranks must load the kernels first."""
        threads = self._master_threads if self.comm.rank == MASTER else self.blas_threads
        facts = self.comm.gather(Facts.gather(self.comm.rank, self._on_host, threads, has_kernels))
        self._layout = share_out(facts, wishes) if facts else None
        share: Share | None = self.comm.scatter(
            shares_of(self._layout) if self._layout else [None] * self.comm.size
        )
        return share

    def _form_node(self, host: MPI.Intracomm, share: Share | None) -> None:
        assert share is not None
        self._node = host.Split(MPI.UNDEFINED if share.window is None else share.window)
        host.Free()
        if share.window is not None:
            assert isinstance(self._node, MPI.Intracomm)
            self._window = Window(self._node, share.size)
            self._file = NodeFile(self._node)
            if self.comm.rank == MASTER:
                self._file.close()

    def _report_ready(self) -> None:
        """No barrier: a rank that froze just after the master had left one could still hold others in it."""
        if self.comm.rank != MASTER:
            self.comm.Send(b"", MASTER, _READY_TAG)
            return
        requests = {rank: self.comm.Irecv(bytearray(), rank, _READY_TAG) for rank in range(1, self.comm.size)}
        deadline = time.monotonic() + self._timeout
        for request in requests.values():
            arrived = wait_politely(request, self._timeout and max(deadline - time.monotonic(), 1e-9))
            if not arrived and (late := [rank for rank, other in requests.items() if not other.Test()]):
                raise _unfinished_set_up(self._timeout, _name_ranks(late))

    def _await(self, request: MPI.Request, awaited: str) -> None:
        if not wait_politely(request, self._timeout):
            raise _unfinished_set_up(self._timeout, awaited)

    def _deadline(self) -> contextlib.AbstractContextManager[None]:
        """End the job if the block outlasts the timeout. It is for MPI calls that cannot be given up."""
        return watchdog(self._timeout, functools.partial(_end_job, self._timeout))

    def _free(self) -> None:
        if self in unfinished:
            assert self.coordinator is not None
            # Every rank has come to the next set-up, so the last answers are on their way.
            if not self.coordinator.await_stop(10.0):
                unfinished.remove(self)
        if self._window:
            self._window.free()
        if self._node:
            self._node.Free()
        self.comm.Free()


def _name_ranks(ranks: list[int]) -> str:
    return f"rank {', '.join(map(str, ranks[:_MOST_NAMED]))}" + " and others" * (len(ranks) > _MOST_NAMED)


def _unfinished_set_up(timeout: float, awaited: str) -> RunError:
    return RunError(
        f"set-up did not finish in {timeout:g} s: still waiting for {awaited}; "
        "a rank is frozen, dead or elsewhere in the program"
    )


def _end_job(timeout: float) -> None:
    print(f"hpcbpx: error: {_unfinished_set_up(timeout, 'all ranks to form nodes')}", file=sys.stderr)
    abort(1)

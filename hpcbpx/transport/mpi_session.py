"""Form nodes from a communicator. This is the only part that waits for every rank."""

import ctypes
import functools
import mmap
import socket
import sys
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from hpcbpx.errors import RunError
from hpcbpx.host import scratch
from hpcbpx.host.cores import threads_for, usable_cores
from hpcbpx.host.memory import available_memory, available_shared_memory
from hpcbpx.host.scratch import private_memory
from hpcbpx.numerics.select import warm_up
from hpcbpx.protocol.messages import MASTER, TICKETS
from hpcbpx.transport.mpi_exit import abort, watchdog
from hpcbpx.transport.mpi_link import MasterLink, WorkerLink
from hpcbpx.transport.mpi_portions import portion_bytes
from hpcbpx.transport.mpi_segments import unlink_message_segments
from hpcbpx.transport.traffic import wait_politely

# Only the master imports the planning and the codes.
if TYPE_CHECKING:
    from hpcbpx.engine.coordinator import Coordinator
    from hpcbpx.plan.layout import Layout

_MOST_MASTER_THREADS = 16
_READY_TAG = TICKETS + 7
_MOST_NAMED = 8
_session_key = functools.cache(MPI.Comm.Create_keyval)
# A lost rank can keep requests pending for ever, and their buffers must live as long.
unfinished: list["Session"] = []


@dataclass(frozen=True)
class _Facts:
    first_on_host: int
    cores: frozenset[int]
    host: str
    memory: int
    shared_memory: int


class Session:
    """Collective to create. Closing it is not, so its MPI objects are freed by the next one on `comm`."""

    def __init__(self, comm: MPI.Intracomm, ranks_per_node: int | None, coded: bool, timeout: float) -> None:
        """Only rank 0's arguments count. `coded` foretells that even one host will be cut into nodes."""
        self._window: MPI.Win | None = None
        self.comm, request = comm.Idup()
        if not wait_politely(request, timeout if comm.rank == MASTER else 0.0):
            raise _unfinished_set_up(timeout, f"all {comm.size} ranks to join")
        unlink_message_segments()
        self.comm.Set_errhandler(MPI.ERRORS_RETURN)
        # MPI has no form of these calls that could be given up.
        with watchdog(timeout if comm.rank == MASTER else 0.0, functools.partial(_end_job, timeout)):
            if isinstance(previous := comm.Get_attr(_session_key()), Session):
                previous._free()
            comm.Set_attr(_session_key(), self)
            facts, layout = self._form_nodes(ranks_per_node, coded)
        unlink_message_segments()
        self._report_ready(timeout)
        self.coordinator: Coordinator | None = None
        if facts and layout:
            from hpcbpx.engine import coordinator

            own_core = not any(facts[0].cores & other.cores for other in _neighbours(facts, MASTER))
            own_core = own_core or len(facts[0].cores) >= len(facts)
            self._link = MasterLink(self.comm, self._memory, own_core, self._portions)
            self.coordinator = coordinator.Coordinator(
                self._link, layout, min(len(facts[0].cores), _MOST_MASTER_THREADS)
            )

    def serve(self) -> Exception | None:
        """Work until the master stops. Returns the error that it sent along."""
        assert self._memory is not None
        self._worker = WorkerLink(self.comm, self._memory, self.blas_threads, self._portions)
        return self._worker.serve()

    def stop(self, patience: float, error: Exception | None = None) -> list[int]:
        """On the master: send the workers away, and return those that have not left within `patience`."""
        assert self.coordinator is not None
        self.coordinator.stop(error)
        staying = self.coordinator.await_stop(patience)
        self._link.let_go()
        if staying:
            unfinished.append(self)
        return staying

    def release_memory(self) -> None:
        """Give the pages back now. The addresses stay valid for a message that is still on its way."""
        scratch.release()
        if self._memory is not None:
            skipped = -self._memory.ctypes.data % mmap.PAGESIZE
            size = max(len(self._memory) - skipped, 0) // mmap.PAGESIZE * mmap.PAGESIZE
            advice = getattr(mmap, "MADV_REMOVE", mmap.MADV_DONTNEED) if self._window else mmap.MADV_DONTNEED
            ctypes.CDLL(None).madvise(
                ctypes.c_void_p(self._memory.ctypes.data + skipped), ctypes.c_size_t(size), advice
            )

    def _form_nodes(
        self, ranks_per_node: int | None, coded: bool
    ) -> tuple[list[_Facts] | None, "Layout | None"]:
        """Only the master gets the facts and the layout."""
        host = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        assert isinstance(host, MPI.Intracomm)
        on_host = _ranks_of(host, self.comm)
        portion = host.bcast(portion_bytes())  # both ends of a transfer must cut it alike
        self._portions = dict.fromkeys(on_host if portion else (), portion)
        facts = self.comm.gather(_look_around(on_host[0], host.rank == 0))
        layout, shares = _share_out(facts, ranks_per_node, coded) if facts else (None, None)
        window, size, threads, warm = self.comm.scatter(shares)
        self.blas_threads: int = threads
        self._node: MPI.Comm = host.Split(MPI.UNDEFINED if window is None else window)
        host.Free()
        self._memory = None if window is None else self._allocate(size)
        if warm:
            try:
                warm_up(self.comm.rank)
            except Exception:
                # All ranks would complain at once. A worker's trouble recurs in a job, and the master tells.
                if self.comm.rank == MASTER:
                    raise
        return facts, layout

    def _report_ready(self, timeout: float) -> None:
        """No barrier: a rank that froze just after the master had left one could still hold others in it."""
        if self.comm.rank != MASTER:
            self.comm.Send(b"", MASTER, _READY_TAG)
            return
        requests = {rank: self.comm.Irecv(bytearray(), rank, _READY_TAG) for rank in range(1, self.comm.size)}
        deadline = time.monotonic() + timeout
        for request in requests.values():
            if not wait_politely(request, timeout and max(deadline - time.monotonic(), 1e-9)):
                late = [str(rank) for rank, other in requests.items() if not other.Test()]
                others = " and others" * (len(late) > _MOST_NAMED)
                if late:
                    raise _unfinished_set_up(timeout, f"rank {', '.join(late[:_MOST_NAMED])}{others}")

    def _allocate(self, size: int) -> np.ndarray:
        if self._node.size == 1:
            return private_memory(size)
        assert isinstance(self._node, MPI.Intracomm)
        # Otherwise MPICH looks for an address that is free on every rank, page by page.
        info = MPI.Info.Create({"alloc_shared_noncontig": "true"})
        self._window = MPI.Win.Allocate_shared(size if self._node.rank == 0 else 0, 1, info, self._node)
        info.Free()
        return np.asarray(self._window.Shared_query(0)[0], np.uint8)

    def _free(self) -> None:
        if self in unfinished:
            assert self.coordinator is not None
            # Every rank has come to the next set-up, so the last answers are on their way.
            if not self.coordinator.await_stop(10.0):
                unfinished.remove(self)
        if self._window:
            self._window.Free()
        if self._node:
            self._node.Free()
        self.comm.Free()


def _unfinished_set_up(timeout: float, awaited: str) -> RunError:
    return RunError(
        f"set-up did not finish in {timeout:g} s: still waiting for {awaited}; "
        "a rank is frozen, dead or elsewhere in the program"
    )


def _end_job(timeout: float) -> None:
    print(f"hpcbpx: error: {_unfinished_set_up(timeout, 'all ranks to form nodes')}", file=sys.stderr)
    abort(1)


def _ranks_of(host: MPI.Comm, comm: MPI.Comm) -> list[int]:
    local, everybody = host.group, comm.group
    ranks = local.Translate_ranks(range(host.size), everybody)
    local.Free()
    everybody.Free()
    return ranks


def _look_around(first_on_host: int, speaks_for_host: bool) -> _Facts:
    memory = (available_memory(), available_shared_memory()) if speaks_for_host else (0, 0)
    return _Facts(first_on_host, usable_cores(), socket.gethostname(), *memory)


def _neighbours(facts: list[_Facts], rank: int) -> list[_Facts]:
    """The other workers on a rank's host."""
    first = facts[rank].first_on_host
    return [
        other
        for index, other in enumerate(facts)
        if other.first_on_host == first and index not in (MASTER, rank)
    ]


def _share_out(
    facts: list[_Facts], ranks_per_node: int | None, coded: bool
) -> tuple["Layout", list[tuple[int | None, int, int, bool]]]:
    """The layout, and for each rank its window, that window's size, its threads and whether to warm up."""
    from hpcbpx.plan.layout import Host, arrange

    by_host: dict[int, list[int]] = {}
    for rank, own in enumerate(facts):
        by_host.setdefault(own.first_on_host, []).append(rank)
    hosts = [
        Host(facts[r].host, tuple(ranks), facts[r].memory, facts[r].shared_memory)
        for r, ranks in by_host.items()
    ]
    layout = arrange(hosts, ranks_per_node)
    windows = {MASTER: layout.master_window} | {
        rank: node.window for node in layout.nodes for rank in node.ranks
    }
    shares = []
    for rank, own in enumerate(facts):
        window = windows[rank]
        others = [facts[other].cores for other in by_host[own.first_on_host] if other not in (MASTER, rank)]
        size = 0 if window is None else layout.budgets[window]
        shares.append((window, size, threads_for(own.cores, others), coded or len(layout.nodes) > 1))
    return layout, shares

"""A group's view of the communicator, through which its master and workers use their links unchanged.

In that view `MASTER` is the group's master. Making a communicator would wait for every rank, so a term's
messages are told apart by their tags instead: each term has a *lane*, which is two ranges of tags.
"""

import pickle
from typing import Any, cast

from mpi4py import MPI

from hpcbpx.protocol.letters import Term
from hpcbpx.protocol.messages import MASTER

_TAGS = 1 << 15


def count_lanes() -> int:
    """The first range of tags is rank 0's own."""
    return ((cast(int, MPI.COMM_WORLD.Get_attr(MPI.TAG_UB)) + 1) // _TAGS - 1) // 2


def view_for(comm: MPI.Comm, term: Term, as_master: bool) -> MPI.Comm:
    return cast(MPI.Comm, _Lane(comm, term, as_master))


class _Lane:
    """Has those methods of a communicator that the links use.

    The master is also a worker, and so sends messages to itself. Those for the master and those for a worker
    therefore have a range of tags each.
    """

    def __init__(self, comm: MPI.Comm, term: Term, as_master: bool) -> None:
        self.rank, self.size = comm.rank, comm.size
        self._comm = comm
        self._master = term.master
        self._for_master = (1 + 2 * term.lane) * _TAGS
        self._for_worker = self._for_master + _TAGS
        self._for_me = self._for_master if as_master else self._for_worker
        self._arriving: dict[tuple[int, int], tuple[MPI.Request, _Message]] = {}

    def isend(self, value: object, peer: int, tag: int) -> MPI.Request:
        return self._comm.isend(value, *self._to(peer, tag))

    def Isend(self, buffer: Any, peer: int, tag: int) -> MPI.Request:
        return self._comm.Isend(buffer, *self._to(peer, tag))

    def Issend(self, buffer: Any, peer: int, tag: int) -> MPI.Request:
        return self._comm.Issend(buffer, *self._to(peer, tag))

    def Irecv(self, buffer: Any, peer: int, tag: int) -> MPI.Request:
        return self._comm.Irecv(buffer, *self._from(peer, tag))

    def Iprobe(self, peer: int, tag: int) -> bool:
        return self._comm.Iprobe(*self._from(peer, tag))

    def improbe(self, peer: int, tag: int) -> "_Message | None":
        """Finds a message only once all of it is here, since its sender may freeze halfway."""
        key = self._from(peer, tag)
        if key not in self._arriving:
            status = MPI.Status()
            if not (found := self._comm.Improbe(*key, status)):
                return None
            message = _Message(status.count)
            self._arriving[key] = found.Irecv(message), message
        request = self._arriving[key][0]
        # A request that has failed is null, and would pass the test.
        return self._arriving.pop(key)[1] if request and request.Test() else None

    def _to(self, peer: int, tag: int) -> tuple[int, int]:
        return (self._master, self._for_master + tag) if peer == MASTER else (peer, self._for_worker + tag)

    def _from(self, peer: int, tag: int) -> tuple[int, int]:
        return self._master if peer == MASTER else peer, self._for_me + tag


class _Message(bytearray):
    """The bytes of a pickled object."""

    def recv(self) -> Any:
        return pickle.loads(self)

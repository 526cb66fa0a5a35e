"""Four ranks exchange single jobs, with no scheduler. Rank 0 prints what it saw, as JSON."""

import json
import signal
import time

import numpy as np
from mpi4py import MPI

from hpcbpx.protocol.messages import NO_TICKET, Load, Location, Stop, array_at
from hpcbpx.transport import mpi_link, mpi_session
from hpcbpx.transport.mpi_exit import abort

FAILING, UNREACHABLE, HEALTHY = 1, 2, 3
PIECE = np.arange(6.0).reshape(2, 3)
events = []


class Watched(MPI.Intracomm):
    def isend(self, orders, rank, tag):
        events.append("send")
        if rank == UNREACHABLE:
            raise MPI.Exception(MPI.ERR_OTHER)
        return super().isend(orders, rank, tag)

    def Isend(self, *arguments):
        events.append("send")
        return super().Isend(*arguments)

    def improbe(self, *arguments):
        if message := super().improbe(*arguments):
            events.append("receive")
        return message


class WatchedWindow(mpi_session.Window):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        sync = self.sync
        self.sync = lambda: (sync(), events.append("sync"))


def watching(link):
    return lambda comm, *rest: link(Watched(comm), *rest)


def out_of_memory(*_):
    raise MemoryError("no room for the orders")


def lead(link):
    places = {rank: Location.packed(64 * rank, PIECE.shape, PIECE.dtype) for rank in (1, 2, 3)}
    replies = []
    # The second job must be answered by the healthy rank alone.
    for ticket, expected in ((0, 3), (1, 1)):
        for rank, place in places.items():
            link.send(rank, [Load(ticket, 0, place)], {ticket: lambda: PIECE})
        replies += [link.receive(time.monotonic() + 60) for _ in range(expected)]
        if not ticket:
            first_events = events.copy()
    assert link.receive(time.monotonic() + 0.2) is None
    return {
        "replies": sorted([r.rank, r.ticket, r.status.name] for r in replies),
        "reasons": {r.rank: r.payload.tobytes().decode() for r in replies if r.ticket == NO_TICKET},
        "piece": array_at(places[HEALTHY], link.shared_memory).tolist(),
        "master": first_events,
        "at the stop": stop_during_a_slice(link, places[HEALTHY]),
    }


def stop_during_a_slice(link, place):
    """The tickets of the replies before the slice is sent, and after it."""
    link.send(HEALTHY, [Load(2, 0, place, is_slice=True), Stop(3, 0)], {})
    early = link.receive(time.monotonic() + 0.3)
    link.send(HEALTHY, [], {2: lambda: PIECE})
    return early and early.ticket, sorted(
        link.receive(time.monotonic() + 60).ticket for _ in range(2 - bool(early))
    )


def main():
    world = MPI.COMM_WORLD
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # Open MPI's way to end the job quietly begins with one
    mpi_session.Window = WatchedWindow
    mpi_session.MasterLink, mpi_session.WorkerLink = map(watching, (mpi_link.MasterLink, mpi_link.WorkerLink))
    if world.rank == FAILING:
        mpi_link.Worker.on_orders = out_of_memory
    session = mpi_session.Session(world, None, False, 60.0, memory=1 << 20)
    if session.coordinator is None:
        session.serve()
        world.send(events, 0)
        time.sleep(60)
        return
    seen = lead(session.coordinator.link)
    seen["window"] = len(session.coordinator.link.shared_memory)
    session.stop(0.0)
    world.recv(source=FAILING)  # a worker that has failed still leaves when it is told to
    print(json.dumps(seen | {"worker": world.recv(source=HEALTHY)}), flush=True)
    abort(0)


main()

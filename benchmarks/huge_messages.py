"""Two ranks pass a piece and an answer of over 2³¹ bytes each. `benchmarks.memory --huge` starts them."""

import math

import numpy as np
from mpi4py import MPI

from hpcbpx.engine.link import Link
from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.protocol.messages import Load, Location, Multiply, Order, Status, part_of
from hpcbpx.transport.mpi_session import Session

SIDE = 23_200
TYPE = np.dtype(np.float32)


def exchange(link: Link) -> None:
    # Small integers keep every sum exact.
    piece = np.random.default_rng(0).integers(-9, 10, (SIDE, SIDE), np.int8).astype(TYPE)
    place, arithmetic = Location.packed(0, piece.shape, TYPE), arithmetic_for(TYPE, TYPE, None)
    first_column = part_of(place, range(SIDE), range(1))
    last_rows = [part_of(place, range(row, row + 1), range(SIDE)) for row in (SIDE - 2, SIDE - 1)]
    orders: list[Order] = [
        Load(0, 0, place),
        Multiply(1, 0, arithmetic, [[(place, first_column)]]),
        Multiply(2, 0, arithmetic, [[(last_rows[0], last_rows[1])]]),
    ]
    link.send(1, orders, {0: lambda: piece})
    answers = {}
    for _ in orders:
        reply = link.receive(math.inf)
        if reply is None or reply.payload is None or reply.status is not Status.DONE:
            raise RuntimeError(f"the worker failed: {reply}")
        answers[reply.ticket] = reply.payload.view(TYPE)
    if not np.array_equal(answers[1], piece[:, 0] @ piece):
        raise RuntimeError("the piece was damaged")
    for row, factor in zip(answers[2].reshape(SIDE, SIDE), piece[-2], strict=True):
        if not np.array_equal(row, factor * piece[-1]):
            raise RuntimeError("the answer was damaged")
    print(f"a piece of {piece.nbytes:,} bytes and an answer of {answers[2].nbytes:,}: right")


if __name__ == "__main__":
    session = Session(MPI.COMM_WORLD, 1, False, 60.0)
    if session.coordinator is None:
        session.serve()
    else:
        try:
            exchange(session.coordinator.link)
        finally:
            session.stop(60.0)

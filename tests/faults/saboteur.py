"""`hpcbpx`, with faults that no signal from outside could time or cause.

usage: saboteur.py '{"RANK": [ACT, ARGUMENT, ...], ...}' multiply ...
"""

import ctypes
import itertools
import json
import os
import sys
import time

import mpi4py

from hpcbpx.cli.main import main
from hpcbpx.host.launcher import launched

_LARGE_BYTES = 1 << 15


def signal_self(number):
    print(f"saboteur: signal {number}", file=sys.stderr, flush=True)
    os.kill(os.getpid(), number)


def at_start(number):
    """Before MPI starts."""
    from hpcbpx.transport import mpi_exit

    mpi_exit.initialize = lambda *_: signal_self(number)


def in_set_up(number):
    """After MPI has started, while the nodes are formed."""
    from hpcbpx.transport import mpi_session

    usable_cores = mpi_session.usable_cores
    mpi_session.usable_cores = lambda: signal_self(number) or usable_cores()


def in_transfer(number, direction, skipped):
    """While a large message is under way, after `skipped` others. `direction` is "send" or "receive"."""
    from mpi4py import MPI

    from hpcbpx.transport.mpi_session import Session

    serve, seen = Session.serve, itertools.count()

    def interrupted(start):
        def start_and_stop(comm, buffer, *rest):
            request = start(comm, buffer, *rest)
            array = buffer[0] if isinstance(buffer, list) else buffer
            if array.nbytes >= _LARGE_BYTES and next(seen) == skipped:
                # A few polls match the message, which commits its sender.
                for _ in range(3 if direction == "receive" else 0):
                    time.sleep(0.002)
                    request.Get_status()
                signal_self(number)
            return request

        return start_and_stop

    names = ["Isend", "Issend"] if direction == "send" else ["Irecv"]
    watched = type("Watched", (MPI.Intracomm,), {n: interrupted(getattr(MPI.Intracomm, n)) for n in names})

    def serve_watched(session):
        session.comm = watched(session.comm)
        return serve(session)

    Session.serve = serve_watched


def in_write(number, skipped):
    """Before a group's master writes to the result, after `skipped` other writes."""
    from hpcbpx.io import places

    write_at, seen = places.write_at, itertools.count()

    def stop_and_write(*arguments):
        if next(seen) == skipped:
            signal_self(number)
        write_at(*arguments)

    places.write_at = stop_and_write


def fail_in(method, skipped):
    """Raise MemoryError in a method of the worker's link, after `skipped` calls of it."""
    from hpcbpx.transport.mpi_link import WorkerLink

    original, seen = getattr(WorkerLink, method), itertools.count()

    def failing(*arguments):
        if next(seen) == skipped:
            raise MemoryError("the saboteur took it")
        return original(*arguments)

    setattr(WorkerLink, method, failing)


def say_window_size():
    from hpcbpx.transport.mpi_session import Session

    serve = Session.serve

    def say_and_serve(session):
        print(f"saboteur: a window of {len(session._window.memory)}", file=sys.stderr)
        return serve(session)

    Session.serve = say_and_serve


def compile_slowly(moment, seconds):
    """Act like a rank with a cold cache and a small share of a core, in "set_up" or in its first "job"."""
    from hpcbpx.numerics.compiling import compiling
    from hpcbpx.transport import mpi_kernels, mpi_link

    module, name = (mpi_kernels, "warm_up") if moment == "set_up" else (mpi_link, "execute")
    original = getattr(module, name)

    def slow(*arguments):
        setattr(module, name, original)
        compiling.count += 1
        for _ in range(10 * seconds):
            sum(range(300_000))
            time.sleep(0.1)
        return original(*arguments)

    setattr(module, name, slow)


def hang_in_kernels():
    from hpcbpx.transport import mpi_kernels

    mpi_kernels.warm_up = lambda _: time.sleep(600)


def on_leaving(number, moment):
    """After its last answer: at the "start" or the "end" of MPI_Finalize, or at the "exit" that follows."""

    def stop(library, *_):
        if moment == "end":
            library["MPI_Finalize"]()
        signal_self(number)

    setattr(ctypes.CDLL, "exit" if moment == "exit" else "MPI_Finalize", stop)


def slow_to_leave(seconds):
    """MPI_Finalize does its work, and returns only this much later, as it may on a busy host."""

    def finalize(library):
        library["MPI_Finalize"]()
        time.sleep(seconds)

    ctypes.CDLL.MPI_Finalize = finalize


def wrong_numbers(error, skipped):
    """Add `error` to one entry of every answer after the first `skipped`."""
    from hpcbpx.worker import compute

    multiply, seen = compute._multiply, itertools.count()

    def multiply_wrongly(job, memory, threads):
        payload = multiply(job, memory, threads)
        values = payload.view(job.arithmetic.symbol_type)
        if next(seen) >= skipped and values.size:
            middle = slice(values.size // 2, values.size // 2 + 1)
            values[middle] = values[middle] ^ 1 if values.dtype.kind in "iu" else values[middle] + error
        return payload

    compute._multiply = multiply_wrongly


if __name__ == "__main__":
    mpi4py.rc.initialize = False
    if act := json.loads(sys.argv[1]).get(str(launched().rank)):
        globals()[act[0]](*act[1:])
    sys.exit(main(sys.argv[2:]))

"""Load the compiled kernels on all ranks during set-up, so that no node looks slow in its first job.

With a cold cache that takes longer than many a timeout. So a second thread loads them, while the first
keeps telling the master that this rank is making progress.
"""

import threading
import time

from mpi4py import MPI

from hpcbpx.numerics.compiling import compiling
from hpcbpx.numerics.select import warm_up
from hpcbpx.protocol.messages import MASTER
from hpcbpx.transport.mpi_notices import NOTICE_SECONDS, Inbox, Notice, notify
from hpcbpx.transport.traffic import Traffic, pause_after

_LEAST_PROGRESS_SECONDS = 1e-3


class KernelLoader:
    """Loads the kernels on this rank, while the other ranks of `comm` do the same."""

    has_run = False
    """Whether this process has tried to load them. A second attempt would end no differently."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._thread = threading.Thread(target=self._load, args=(comm.rank,), name="hpcbpx-load", daemon=True)
        self.error: Exception | None = None
        """Only the master's is reported. A worker's error recurs in the first job that needs a kernel."""

    def run(self, timeout: float) -> list[int]:
        """On the master, returns the workers that made no progress for `timeout`, unless that is 0."""
        if self._comm.rank != MASTER:
            with compiling.unannounced():
                self._thread.start()
                self._report_progress()
            return []
        self._thread.start()
        if not (silent := _await_workers(self._comm, timeout)):
            self._thread.join()
        return silent

    def _load(self, rank: int) -> None:
        try:
            warm_up(rank)
        except Exception as error:
            self.error = error
        KernelLoader.has_run = True

    def _report_progress(self) -> None:
        while self._thread.is_alive():
            spent = _seconds_of_other_threads()
            self._thread.join(NOTICE_SECONDS)
            # A thread that hangs, as on a dead file system, uses no processor time.
            if _seconds_of_other_threads() - spent > _LEAST_PROGRESS_SECONDS:
                notify(self._comm, Notice.COMPILING if compiling.count else Notice.LOADING)
        notify(self._comm, Notice.LOADED)


def _seconds_of_other_threads() -> float:
    return time.process_time() - time.thread_time()


def _await_workers(comm: MPI.Comm, timeout: float) -> list[int]:
    start = time.monotonic()
    last_heard = dict.fromkeys(range(1, comm.size), start)

    def on_notice(rank: int, notice: Notice, _: str) -> None:
        last_heard[rank] = time.monotonic()
        if notice is Notice.LOADED:
            del last_heard[rank]
        elif notice is Notice.COMPILING:
            compiling.announce()

    traffic = Traffic(comm, lambda *_: None)
    inbox = Inbox(comm, traffic, on_notice)
    silent: list[int] = []
    patience = timeout + NOTICE_SECONDS
    while last_heard and not silent:
        now = time.monotonic()
        if not traffic.poll():
            silent = [rank for rank, heard in last_heard.items() if timeout and now - heard > patience]
            time.sleep(pause_after(now - start))
    inbox.close()
    return silent

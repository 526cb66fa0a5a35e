"""End the job of `hpcbpx run` when the script has ended on every rank that is still alive.

A dead or frozen rank must not be waited for, but one that is still running the script must. So when rank 0
has finished, it asks the others. A thread on each answers "running" again and again, and at last "finished".
"""

import contextlib
import math
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

from mpi4py import MPI

from hpcbpx.transport.exit_status import status_of
from hpcbpx.transport.mpi_exit import abort, finalize, say

if TYPE_CHECKING:
    from hpcbpx.transport.program_exit import ProgramExit

_ASK, _RUNNING, _FINISHED, _FINALIZE = range(4)  # tags of empty messages
_ANSWER_SECONDS = 0.25
_POLL_SECONDS = 0.02
# How long a rank may be silent: one that did not leave its cluster when told to, and any other.
_SUSPECT_SECONDS, _SILENT_SECONDS = 1.0, 10.0
# The others may be waiting for a rank whose script has failed, so they get only this long to finish.
_AFTER_FAILURE_SECONDS = 3.0


class ScriptJob:
    """One rank's part in the job. All ranks create it together, before the script runs."""

    def __init__(self) -> None:
        self._comm = MPI.COMM_WORLD.Dup()
        self._comm.Set_errhandler(MPI.ERRORS_RETURN)
        self._sends: list[MPI.Request] = []
        self._is_asked = False
        self._has_finished = threading.Event()
        self._has_threads = MPI.Query_thread() == MPI.THREAD_MULTIPLE
        self._answerer = threading.Thread(target=self._answer, name="hpcbpx-answer", daemon=True)
        if self._comm.rank and self._has_threads:
            self._answerer.start()
        _keep_mpi_running()

    def end(self, error: BaseException | None, tear_down: Callable[[], None]) -> NoReturn:
        """`error` is what ended this rank's script."""
        module = sys.modules.get("hpcbpx.transport.program_exit")  # a script without a cluster has no need
        clusters: ProgramExit | None = module.program_exit() if module else None
        if clusters:
            clusters.hand_over()
        tear_down()
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if not self._comm.rank:
            self._end_job(status_of(error), clusters)
        has_failed = error is not None and not isinstance(error, SystemExit)
        self._end_worker(has_failed and (clusters is None or clusters.worker_may_be_awaited))

    def _end_job(self, status: int, clusters: "ProgramExit | None") -> NoReturn:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        reason = clusters.out_of_reach if clusters else None
        reason = reason or self._await_workers(clusters.suspects() if clusters else set(), status != 0)
        if reason:
            say(f"{reason}, so the job is ended by force")
        else:
            for rank in range(1, self._comm.size):
                self._send(rank, _FINALIZE)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # `abort` has the launcher send it to all ranks
        if reason:
            abort(status)
        finalize(status, guarded=True)

    def _await_workers(self, suspects: set[int], has_failed: bool) -> str | None:
        """Returns why MPI cannot be finalized, or None if all have finished."""
        start = time.monotonic()
        patience = _SILENT_SECONDS if self._has_threads else math.inf
        deadlines = {
            rank: start + (_SUSPECT_SECONDS if rank in suspects else patience)
            for rank in range(1, self._comm.size)
        }
        for rank in deadlines:
            self._send(rank, _ASK)
        while True:
            while message := self._receive():
                rank, tag = message
                deadlines[rank] = time.monotonic() + patience
                if tag == _FINISHED:
                    del deadlines[rank]
            ranks = ", ".join(map(str, deadlines))
            if time.monotonic() > max(deadlines.values(), default=0):
                return f"rank {ranks} never answered" if deadlines else None
            if has_failed and time.monotonic() > start + _AFTER_FAILURE_SECONDS:
                return f"the script has failed on rank 0, and has not ended on rank {ranks}"
            time.sleep(_POLL_SECONDS)

    def _answer(self) -> None:
        while not self._has_finished.wait(_ANSWER_SECONDS):
            self._is_asked = self._is_asked or self._receive() is not None
            if self._is_asked:
                self._send(0, _RUNNING)

    def _end_worker(self, may_be_awaited: bool) -> NoReturn:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        self._has_finished.set()
        if self._answerer.is_alive():
            self._answerer.join()
        deadline = time.monotonic() + (_AFTER_FAILURE_SECONDS if may_be_awaited else math.inf)
        while not (self._is_asked or self._receive()):
            if time.monotonic() > deadline:
                say(f"the script has failed on rank {self._comm.rank}, so the job is ended by force")
                abort(1)
            time.sleep(_POLL_SECONDS)
        self._send(0, _FINISHED)
        while not self._receive():
            time.sleep(_POLL_SECONDS)
        finalize(0, guarded=False)

    def _send(self, rank: int, tag: int) -> None:
        with contextlib.suppress(MPI.Exception):  # a dead peer
            self._sends = [request for request in self._sends if not request.Test()]
        with contextlib.suppress(MPI.Exception):
            self._sends.append(self._comm.Isend(b"", rank, tag))

    def _receive(self) -> tuple[int, int] | None:
        """The sender and tag of the next message, if one has come."""
        status = MPI.Status()
        for _ in range(2):  # the first call may only move a message to where the second finds it
            with contextlib.suppress(MPI.Exception):
                if message := self._comm.Improbe(status=status):
                    message.Recv(bytearray())
                    return status.source, status.tag
        return None


def _keep_mpi_running() -> None:
    """MPI is started before the script and needed after it, so the script's own calls do nothing."""

    def finalize_later() -> None:
        vars(MPI).update(Is_finalized=lambda: True)

    vars(MPI).update(
        Init=lambda: None, Init_thread=lambda *_, **__: MPI.Query_thread(), Finalize=finalize_later
    )

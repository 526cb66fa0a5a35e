"""End the job of a user's Python program in the cases where MPI_Finalize would wait for ever.

There are three: workers still serve a cluster that was never closed, a rank is lost, or this rank dies of an
exception while the others wait for it in a collective call.

It may be imported while Python ends, when thread pools no longer can be. So it imports little.
"""

import contextlib
import functools
import os
import sys
import time
from collections.abc import Callable

from mpi4py import MPI
from mpi4py.run import set_abort_status

from hpcbpx.transport.exit_status import ExitStatus
from hpcbpx.transport.mpi_exit import abort, flush_streams, say, unfinished
from hpcbpx.transport.mpi_segments import unlink_message_segments

_SUCCESS_AS_ABORT = 256  # mpi4py takes 0 to mean "do not abort"; an exit status has eight bits.
_LAST_ANSWER_SECONDS = 2.0
# Before a failed rank aborts, the others get time to print and clean up. Rank 0, with the results, gets more.
_SECONDS_FOR_WORKERS, _SECONDS_FOR_RANK_0 = 1.0, 3.0
_finalize, _is_finalized = MPI.Finalize, MPI.Is_finalized


class ProgramExit:
    """Is told what happens to this process's clusters, and acts at MPI_Finalize and at the program's end."""

    def __init__(self) -> None:
        self._pid = os.getpid()
        self._status = ExitStatus()
        self._closers: list[Callable[[], None]] = []
        self._troubled = False
        self.out_of_reach: str | None = None
        """Why the workers will never come to MPI_Finalize, if that is known."""
        self._has_served = False
        self._is_handed_over = False
        self._block_failed = False
        self._exit_from_block: SystemExit | None = None
        self._finalize_is_owed = False
        self._exiting = False
        self._aborting = False
        # MPI_Finalize deletes the attributes of COMM_SELF first, while MPI still works.
        MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=self._inside_finalize), None)

    def on_opened(self, close: Callable[[], None]) -> None:
        """`close` is called if the program ends, or finalizes MPI, before `on_closed`."""
        self._closers.append(close)
        self._status.watch(True)

    def on_closed(self, close: Callable[[], None]) -> None:
        self._closers.remove(close)
        if unfinished:
            self._expect_trouble()
        self._status.watch(self._troubled or self._exiting or bool(self._closers))

    def on_serving(self) -> None:
        self._has_served = True

    def on_workers_out_of_reach(self, reason: str) -> None:
        self.out_of_reach = reason
        self._expect_trouble()

    def on_exception(self, error: BaseException) -> None:
        """An exception leaves a cluster's block. Nothing follows from that if the program catches it."""
        if isinstance(error, SystemExit):
            if not error.code:
                return
            self._exit_from_block = error
        self._block_failed = True
        self._expect_trouble()

    def hand_over(self) -> None:
        """Close all clusters, and leave the end of the job to the caller."""
        self._is_handed_over = True
        with contextlib.suppress(Exception):  # `out_of_reach` tells of it
            self._close_all()

    @property
    def worker_may_be_awaited(self) -> bool:
        """Whether rank 0 is likely to wait for this rank, were it to fail now. A cluster does without it."""
        return self._block_failed or not self._has_served

    def suspects(self) -> set[int]:
        """The ranks of the world that have not left a cluster of this rank."""
        ranks: set[int] = set()
        for session in unfinished:
            if session.coordinator and session.comm:
                staying = session.coordinator.await_stop(0.0)
                ranks.update(session.comm.group.Translate_ranks(staying, MPI.COMM_WORLD.group))
        return ranks

    def _expect_trouble(self) -> None:
        """From now on `MPI.Finalize()` may be put off, since MPI offers no way to return from it early."""
        self._status.watch(True)
        if not self._troubled:
            self._troubled = True
            _rebind("Finalize", _finalize, self._finalize_or_put_off)
            _rebind("Is_finalized", _is_finalized, lambda: self._finalize_is_owed or _is_finalized())

    def _finalize_or_put_off(self) -> None:
        self._close_all()
        may_be_dying = self._block_failed and sys.exception() is not None  # as in a `finally` clause
        if self._aborting or may_be_dying or self._why_finalize_would_hang():
            self._finalize_is_owed = True
        else:
            _finalize()

    def _inside_finalize(self, *_: object) -> None:
        if os.getpid() != self._pid or self._is_handed_over:
            return
        self._close_all()
        if self._aborting:
            abort(self._status.value)
        if reason := self._why_finalize_would_hang():
            say(f"{reason}, so the job is ended inside MPI_Finalize")
            abort(self._status.value if self._exiting else 1)  # the rest of the program did not run

    def at_exit(self, in_forked_child: bool) -> None:
        if _is_finalized():
            return
        if in_forked_child:
            self._leave_forked_child()
            return
        self._exiting = True
        failed = self._leaves_others_waiting()
        self._close_all()
        if reason := self._why_finalize_would_hang():
            say(f"{reason}, so the job is ended by MPI_Abort")
        elif failed:
            say(f"rank {MPI.COMM_WORLD.rank} failed, so the job is ended by MPI_Abort")
            time.sleep(_SECONDS_FOR_RANK_0 if MPI.COMM_WORLD.rank else _SECONDS_FOR_WORKERS)
        else:
            if self._finalize_is_owed:
                _finalize()
            return
        self._aborting = True
        unlink_message_segments()  # no cluster may have been formed
        set_abort_status(self._status.value or _SUCCESS_AS_ABORT)  # mpi4py aborts after all other clean-up

    def _leaves_others_waiting(self) -> bool:
        """Whether the program fails in a way that the other ranks cannot be expecting."""
        error = self._status.exception
        if not self._status.value or MPI.COMM_WORLD.size == 1:
            return False
        if isinstance(error, SystemExit):  # outside a block, the program has chosen its own end
            return bool(self._closers) or error is self._exit_from_block
        return bool(self._closers) or self._block_failed or MPI.COMM_WORLD.rank == 0

    def _leave_forked_child(self) -> None:
        """Exit before mpi4py calls MPI_Finalize on the connections that the child shares with its parent."""
        if self._status.watching:
            flush_streams()
            os._exit(self._status.value)

    def _close_all(self) -> None:
        for close in self._closers[::-1]:
            close()

    def _why_finalize_would_hang(self) -> str | None:
        if self.out_of_reach:
            return self.out_of_reach
        for session in unfinished:
            if session.coordinator and (lost := session.coordinator.await_stop(_LAST_ANSWER_SECONDS)):
                return f"rank {', '.join(map(str, lost))} never answered"
        return None


@functools.cache
def program_exit() -> ProgramExit:
    """The one such object of this process."""
    return ProgramExit()


def _rebind(name: str, old: object, new: object) -> None:
    """Replace a function of mpi4py.MPI, also in the main script if that imported it by name."""
    for module in (MPI, sys.modules.get("__main__")):
        if getattr(module, name, None) is old:
            setattr(module, name, new)

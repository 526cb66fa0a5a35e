"""A rank's term as the master of a group.

The master's work runs in a thread of its own, and has the main thread make its MPI calls. So the rank goes on
working for its group, and showing rank 0 that it lives, while the master reads, verifies and writes.
"""

import pickle
import queue
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from hpcbpx.errors import InputError, RunError
from hpcbpx.host import scratch
from hpcbpx.protocol import letters
from hpcbpx.protocol.messages import MASTER, Order, Reply
from hpcbpx.transport.mpi_lane import view_for
from hpcbpx.transport.mpi_link import MasterLink
from hpcbpx.transport.mpi_portions import Portions
from hpcbpx.transport.mpi_post import MpiPost
from hpcbpx.worker.compute import failure_text

if TYPE_CHECKING:
    from hpcbpx.engine.groups.leader import Leader


_PAUSE_SHARE, _LEAST_PAUSE = 1 / 128, 3e-3


class _Woken(Exception):
    """Breaks off the wait for a reply."""


class Office:
    """Runs a `Leader`. `attend` serves the rank's other links, and may pause for the given time."""

    in_process = False
    shared_memory: np.ndarray | None = None
    unprepared: np.ndarray | None = None  # stays unused, since this master's core is a worker's too
    now = staticmethod(time.monotonic)

    def __init__(
        self,
        comm: MPI.Comm,
        post: MpiPost,
        appointment: letters.Appoint,
        portions: Portions,
        threads: int,
        attend: Callable[[float], None],
    ) -> None:
        self.term = term = appointment.term
        self.is_over = False
        """The leader's thread has ended. Its workers' last answers may still come."""
        self.is_deposed = False
        self.awaits_letter = False
        self._inbox: queue.SimpleQueue[letters.Letter] = queue.SimpleQueue()
        self._post = post
        self._attend = attend
        self._withdrawn = -1
        self._leader: Leader | None = None
        self._beat_seconds = appointment.beat_seconds
        self._beat_due = 0.0
        self._last_letter = self.now()
        self._calls: queue.SimpleQueue[Callable[[], Any]] = queue.SimpleQueue()
        self._outcomes: queue.SimpleQueue[tuple[Any, Exception | None]] = queue.SimpleQueue()
        self._held: dict[int, list[Callable[[], None]]] = {}
        """What waits for the ranks that still have a letter of an earlier term lying.

        Messages to a frozen rank would otherwise pile up from term to term, and take all of MPI's buffers.
        """
        ranks = [rank for seat in appointment.seats for rank in seat.ranks]
        self._link = MasterLink(view_for(comm, term, as_master=True), None, False, portions, ranks)
        self._link.meanwhile = self._meanwhile
        for seat in appointment.seats:
            for rank in seat.ranks:
                if post.is_sending_to(rank):
                    self._held[rank] = []
                self._send_or_hold(rank, partial(post.send, rank, letters.Join(term, seat)))
        arguments = appointment.brief, threads
        threading.Thread(target=self._lead, args=arguments, name="hpcbpx-master", daemon=True).start()

    # In the main thread

    def take(self, letter: letters.Letter) -> None:
        if isinstance(letter, letters.Depose):
            self.is_deposed = True
        elif isinstance(letter, letters.Withdraw):
            self._withdrawn = letter.attempt
        self._inbox.put(letter)
        self._last_letter = self.now()

    def turn(self, pause: float) -> bool:
        """Make the leader's next call, if it comes within the pause. Returns whether it did."""
        try:
            call = self._calls.get(timeout=pause)
        except queue.Empty:
            return False
        try:
            self._outcomes.put((call(), None))
        except Exception as error:
            self._outcomes.put((None, error))
        return True

    def beat(self) -> None:
        now, leader = self.now(), self._leader
        is_due = now > self._beat_due and not (self.is_deposed or self.is_over)
        if is_due and not self._post.is_sending_to(MASTER):
            self._beat_due = now + self._beat_seconds * (1 if self._beat_due else self.term.phase)
            if beat := leader.beat() if leader else letters.Beat(self.term):
                self._post.send(MASTER, beat)

    def has_drained(self) -> bool:
        """Once it is over: take in the last answers, and tell whether all have come."""
        return self._leader is None or all(rank in self._held for rank in self._leader.staying())

    def _send_or_hold(self, rank: int, send: Callable[[], None]) -> None:
        if rank in self._held:
            self._held[rank].append(send)
        else:
            send()

    def _meanwhile(self, pause: float) -> None:
        for rank in [rank for rank in self._held if not self._post.is_sending_to(rank)]:
            for send in self._held.pop(rank):
                send()
        # Polling takes time from this rank's own worker, and the longer a task the less a delay counts.
        least = min(_PAUSE_SHARE * (self.now() - self._last_letter), _LEAST_PAUSE)
        self._attend(pause and max(pause, least))
        if self._leader and self.is_unwanted(self._leader.attempt):
            raise _Woken

    def _receive(self, until: float) -> Reply | None:
        try:
            return self._link.receive(until)
        except _Woken:
            return None

    def _close(self) -> None:
        self.is_over = True
        self._link.meanwhile = None
        self._link.let_go()
        scratch.release()  # a worker's budget has no room for a master's buffers

    # In the leader's thread

    def is_unwanted(self, attempt: int | None) -> bool:
        return self.is_deposed or (attempt is not None and attempt <= self._withdrawn)

    def next_letter(self) -> letters.Letter:
        self.awaits_letter = True
        letter = self._inbox.get()
        self.awaits_letter = False
        return letter

    def send(self, rank: int, orders: list[Order], *rest: Any) -> None:
        self._call(self._send_or_hold, rank, partial(self._link.send, rank, orders, *rest))

    def receive(self, until: float) -> Reply | None:
        if self.is_over:  # the main thread takes in the last answers itself
            return self._link.receive(until)
        reply: Reply | None = self._call(self._receive, until)
        if reply is None and self._leader:
            self._leader.check_wanted()
        return reply

    def volley(self, jobs: object) -> None:
        """A group has no resident matrix."""

    def tell(self, letter: letters.Letter) -> None:
        if not self.is_deposed:
            self._call(self._post.send, MASTER, letter)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self._calls.put(partial(function, *arguments))
        result, error = self._outcomes.get()
        if error:
            raise error
        return result

    def _lead(self, brief: bytes, threads: int) -> None:
        try:
            from hpcbpx.engine.groups.leader import Leader

            self._leader = Leader(self, pickle.loads(brief), threads)
            self._leader.serve()
        except Exception as error:
            is_ours = isinstance(error, InputError | RunError)
            self.tell(letters.Failed(self.term, error if is_ours else failure_text(error)))
        finally:
            self._call(self._close)

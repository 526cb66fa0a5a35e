"""A worker's part in groups. Beside its link to rank 0, it has one to the master of each term that it joins.

It never has to leave one term before it joins the next. A link whose master is lost just stays silent.
"""

import math
import sys
import time
from dataclasses import dataclass
from typing import cast

from mpi4py import MPI

from hpcbpx.protocol import letters
from hpcbpx.protocol.messages import MASTER
from hpcbpx.transport.mpi_lane import view_for
from hpcbpx.transport.mpi_link import WorkerLink
from hpcbpx.transport.mpi_notices import Notice, notify
from hpcbpx.transport.mpi_office import Office
from hpcbpx.transport.mpi_portions import Portions
from hpcbpx.transport.mpi_post import MpiPost
from hpcbpx.transport.mpi_window import Window
from hpcbpx.transport.term_memory import NodeFile, TermMemory
from hpcbpx.transport.traffic import pause_after
from hpcbpx.worker.compute import failure_text

_LOOK_SECONDS = 2e-3
"""Outside any term it looks for letters only after so long at rest, so that one group pays nothing."""
_ASIDE_SECONDS = 0.02
"""In a term, rank 0's orders and letters that nobody waits for may lie this long. Each look costs time."""
_LEADER_PAUSE_RANGE = (1e-3, 0.02)
_DRAINING_SECONDS = 5.0
_LEAVING_SECONDS = 1.0
# A lost rank can keep requests pending for ever, and their buffers must live as long.
_unfinished: list[object] = []


@dataclass(eq=False)
class _Service:
    """This rank's place as a worker in one term."""

    comm: MPI.Comm
    memory: TermMemory
    link: WorkerLink


class Member:
    """`home` is the link to rank 0, whose loop calls `turn`."""

    def __init__(
        self,
        comm: MPI.Comm,
        home: WorkerLink,
        window: Window,
        file: NodeFile,
        threads: int,
        portions: Portions,
    ) -> None:
        self._comm, self._home, self._window, self._file = comm, home, window, file
        self._threads, self._portions = threads, portions
        self._post = MpiPost(comm, portions)
        self._services: dict[letters.Term, _Service] = {}
        self._offices: dict[letters.Term, Office] = {}
        self._draining: dict[Office, float] = {}
        self._newest: letters.Term | None = None
        self._looked = self._called = 0.0
        home.before_leaving = self._leave

    def turn(self) -> float:
        """Returns the longest pause that the link to rank 0 may take."""
        now = time.monotonic()
        if not (self._services or self._offices or self._draining):
            if now > max(self._looked, self._home.last_event) + _LOOK_SECONDS:
                self._read_letters()
            return 0.0 if self._services or self._offices else math.inf
        self._drain()
        if not self._is_in_term():
            self._attend(0.0)
            return math.inf
        while self._is_in_term() and time.monotonic() < now + _ASIDE_SECONDS:
            if self._offices:
                self._serve_leaders()
            else:
                self._attend(math.inf)
        return 0.0

    def _leave(self) -> None:
        """Rank 0 says stop. Let the last term end first, so that MPI is left with no message."""
        deadline = time.monotonic() + _LEAVING_SECONDS
        self._read_letters()
        while self._is_engaged() and time.monotonic() < deadline:
            for term, office in self._offices.items():
                if not office.is_deposed:
                    office.take(letters.Depose(term, given_up=False))
            if self.turn():
                time.sleep(_LOOK_SECONDS)
        for term in list(self._services):
            _unfinished.append(self._quit(term))
        if self._offices or self._draining or self._post.is_busy:
            _unfinished.append(self)

    def _is_in_term(self) -> bool:
        """Whether a group has had more recent use for this rank than rank 0."""
        since = self._home.last_event
        return bool(self._offices) or any(each.link.last_event > since for each in self._services.values())

    def _is_engaged(self) -> bool:
        return bool(self._offices or self._draining) or self._newest in self._services

    def _attend(self, pause: float) -> None:
        """Read the letters, and give each link a turn. The link that was busy last takes the pause."""
        if time.monotonic() > self._looked + _ASIDE_SECONDS / 4:
            self._read_letters()
        for office in self._offices.values():
            office.beat()
        services = sorted(self._services.items(), key=lambda pair: pair[1].link.last_event)
        for term, service in services:
            try:
                if service.link.turn(pause if service is services[-1][1] else 0.0):
                    self._quit(term)
            except Exception as error:
                notify(service.comm, Notice.FAILED, failure_text(error))
                _unfinished.append(self._quit(term))
        if not services and pause:
            time.sleep(min(pause, self._post.pause()))

    def _serve_leaders(self) -> None:
        if is_hurried := any(office.awaits_letter for office in self._offices.values()):
            self._read_letters()
        self._attend(0.0)
        offices = list(self._offices.values())
        active = max([self._called, *(service.link.last_event for service in self._services.values())])
        shortest, longest = _LEADER_PAUSE_RANGE
        pause = max(pause_after(time.monotonic() - active, longest), shortest)
        if is_hurried:
            pause = min(pause, self._post.pause())
        for office in offices:
            if office.turn(pause if office is offices[-1] else 0.0):
                self._called = time.monotonic()
            if office.is_over:
                self._draining[self._offices.pop(office.term)] = time.monotonic() + _DRAINING_SECONDS

    def _drain(self) -> None:
        for office, deadline in list(self._draining.items()):
            if office.has_drained():
                del self._draining[office]
            elif time.monotonic() > deadline:
                del self._draining[office]
                _unfinished.append(office)

    def _read_letters(self) -> None:
        self._looked = time.monotonic()
        for letter in self._post.poll():
            term = letter.term
            if isinstance(letter, letters.Join):
                self._join(term, letter.seat)
            elif isinstance(letter, letters.Appoint):
                self._offices[term] = Office(
                    self._comm, self._post, letter, self._portions, self._threads, self._attend
                )
            elif term in self._offices:
                self._offices[term].take(letter)
            if isinstance(letter, letters.Depose) and letter.given_up:
                self._post.send(MASTER, letters.Beat(term))

    def _join(self, term: letters.Term, seat: letters.Seat) -> None:
        for earlier, service in self._services.items():
            if earlier < term:
                service.memory.release_pages()
        self._newest = max(term, self._newest or term)
        comm = view_for(self._comm, term, as_master=False)
        try:
            memory = TermMemory(self._file, seat, self._window.sync)
            link = WorkerLink(comm, cast(Window, memory), self._threads, self._portions, self._home.blas)
            link.start()
        except Exception as error:
            notify(comm, Notice.FAILED, failure_text(error))
        else:
            self._services[term] = _Service(comm, memory, link)

    def _quit(self, term: letters.Term) -> _Service:
        service = self._services.pop(term)
        service.link.close()
        service.memory.release_pages()
        if term == self._newest and (operands := sys.modules.get("hpcbpx.io.operands")):
            operands.close_copies()
        return service

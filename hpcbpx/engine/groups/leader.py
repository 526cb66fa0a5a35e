"""What the master of a group does during its term: it computes one task after another."""

import contextlib
import itertools
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from hpcbpx.dispatch.tasks import Task
from hpcbpx.engine.arrays import mirror_image
from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.groups.brief import Account, Brief
from hpcbpx.engine.groups.fetching import FetchedMatrix, Request, slabs_of
from hpcbpx.engine.groups.look import Look
from hpcbpx.engine.groups.tile_product import TileProduct
from hpcbpx.engine.link import Link
from hpcbpx.engine.tally import Tally
from hpcbpx.errors import RunError
from hpcbpx.matrix import Matrix
from hpcbpx.protocol import letters
from hpcbpx.protocol.messages import Location, Read, Reply, Status
from hpcbpx.statistics.survey import survey_in_steps
from hpcbpx.statistics.transform import transformed
from hpcbpx.statistics.undefined import Undefined

_FETCHES_UNDER_WAY = 2
_LOOKING_SECONDS = 2.0
_LATE_LOOK_SECONDS = 0.05
Expected = TypeVar("Expected", bound=letters.Letter)


class Office(Link, Protocol):
    """The link to the group's workers, and to rank 0."""

    term: letters.Term
    is_deposed: bool

    def next_letter(self) -> letters.Letter: ...

    def is_unwanted(self, attempt: int | None) -> bool: ...

    def tell(self, letter: letters.Letter) -> None: ...


class _Unwanted(BaseException):
    """The attempt was withdrawn, or the term is over. No reader may take it for a fault of its file."""


@dataclass
class _Attempt:
    """What a heartbeat tells of the attempt under way."""

    number: int
    tally: Tally
    share: float = 0.0


class Leader:
    """`serve` runs in a thread of its own. The office calls the other public methods."""

    def __init__(self, office: Office, brief: Brief, threads: int) -> None:
        self._office, self._brief, self._term = office, brief, office.term
        host = next((node.host for node in brief.layout.nodes if office.term.master in node.ranks), None)
        layout = replace(brief.layout, master_host=host)
        self._coordinator = Coordinator(office, layout, threads, f".{office.term.serial}")
        self._attempt: _Attempt | None = None
        self._is_ready = False
        self._guesses = True
        self._nodes_cannot_read = ""
        self._timeline_room = brief.timeline_entries
        self._numbers = itertools.count()
        self._fetching = threading.Lock()  # a survey reads in several threads

    @property
    def attempt(self) -> int | None:
        return attempt.number if (attempt := self._attempt) else None

    def beat(self) -> letters.Beat | None:
        """None while rank 0 expects no word."""
        if attempt := self._attempt:
            work, seconds = attempt.tally.node_work.copy(), attempt.tally.node_seconds.copy()
            return letters.Beat(self._term, attempt.number, attempt.share, work, seconds)
        return None if self._is_ready else letters.Beat(self._term)

    def check_wanted(self) -> None:
        if self._office.is_unwanted(self.attempt):
            raise _Unwanted

    def staying(self) -> list[int]:
        """After `serve`: the ranks that have not left yet."""
        return self._coordinator.await_stop(0.0)

    def serve(self) -> None:
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(self._coordinator.stop)
            with contextlib.suppress(_Unwanted):
                self._open(cleanup)
            while not self._office.is_deposed:
                if isinstance(letter := self._office.next_letter(), letters.Assign):
                    self._attempt = attempt = _Attempt(
                        letter.attempt, Tally(most_entries=self._timeline_room)
                    )
                    with contextlib.suppress(_Unwanted):
                        (self._survey if self._brief.only_survey else self._carry_out)(attempt, letter.task)
                    self._attempt = None

    def _open(self, files: contextlib.ExitStack) -> None:
        brief = self._brief
        cannot_read = brief.sighting.differs()
        self._files = [None if cannot_read else file for file in brief.files]
        for file in filter(None, self._files):
            files.enter_context(file.for_one_thread())
        matrices: list[Matrix] = [
            file or FetchedMatrix(outline, partial(self._fetch, operand), brief.slab_bytes)
            for operand, (outline, file) in enumerate(zip(brief.outlines, self._files, strict=True))
        ]
        self._operands = transformed(matrices[0], matrices[-1], brief.options, self._coordinator.threads)
        if brief.survey:
            brief.survey.inform(*self._operands[:2])
        if all(self._files) and not brief.only_survey:
            self._let_nodes_look()
        cannot_write = brief.witness.differs() if brief.witness else ""
        self._office.tell(letters.Ready(self._term, cannot_read, self._nodes_cannot_read, cannot_write))
        self._is_ready = True

    def _let_nodes_look(self) -> None:
        """Ask each rank whether it sees the files. A late answer still counts for later tasks."""
        coordinator, now = self._coordinator, self._office.now
        waiting = set(ranks := self._brief.layout.workers)

        def on_reply(reply: Reply) -> None:
            waiting.discard(reply.rank)
            if reply.status is Status.FAILED:
                self._nodes_cannot_read = f"rank {reply.rank}: {reply.failure}"

        look = Look(self._brief.sighting, tuple(filter(None, self._files)))
        nothing = Location.packed(0, (0, 0), np.dtype(np.uint8))
        for rank in ranks:
            job = Read(coordinator.jobs.new_ticket(), coordinator.jobs.new_round(), nothing, look)
            coordinator.jobs.send(rank, job, on_reply)
        began = now()
        until = began + _LOOKING_SECONDS
        while waiting and coordinator.hear(until):
            if 2 * len(waiting) <= len(ranks):
                until = min(until, 2 * now() - began + _LATE_LOOK_SECONDS)

    def _carry_out(self, attempt: _Attempt, task: Task) -> None:
        self.check_wanted()
        direct = all(self._files) and not self._nodes_cannot_read
        product = TileProduct(self._coordinator, *self._operands, direct=direct, tally=attempt.tally)
        product.guesses = self._guesses
        values, bound = product.compute(task, partial(setattr, attempt, "share"))
        self._guesses = product.guesses
        report = product.report()
        self._timeline_room -= len(attempt.tally.timeline)
        account = Account(
            self._office.now(),
            attempt.tally,
            report["phases"],
            report["code"],
            report["node_details"],
            product.undefined,
            tuple(list(file.notes) if file else [] for file in self._files),
            bound,
        )
        self._office.tell(letters.Computed(self._term, attempt.number, account))
        while not self._store(self._await(letters.Store), task, values):
            pass

    def _survey(self, attempt: _Attempt, task: Task) -> None:
        rows, layout, survey = slice(task.depth.start, task.depth.stop), self._brief.layout, None
        room = layout.budget(layout.nodes, self._brief.options.memory).master
        for share, so_far in survey_in_steps(*self._operands[:2], rows, room):
            attempt.share, survey = share, so_far
            self.check_wanted()
        notes = tuple(list(file.notes) if file else [] for file in self._files)
        account = Account(self._office.now(), attempt.tally, {}, "", [], Undefined(), notes, 0.0, survey)
        self._office.tell(letters.Computed(self._term, attempt.number, account))
        self._store(self._await(letters.Store), task, np.empty((0, 0)))

    def _store(self, order: letters.Store, task: Task, values: np.ndarray) -> bool:
        """If the place cannot be written, rank 0 asks for the values instead."""
        tell, receipt = self._office.tell, None
        if order.place is None:
            for rows in slabs_of(slice(0, len(values)), values[:1].nbytes, self._brief.slab_bytes):
                tell(letters.Slab(self._term, order.attempt, rows.start, values[rows]))
        else:
            try:
                image = mirror_image(values, task.symmetry) if task.tile.mirrored else None
                receipt = order.place.write(values, image)
            except RunError as error:
                tell(letters.Stored(self._term, order.attempt, trouble=str(error)))
                return False
        tell(letters.Stored(self._term, order.attempt, receipt))
        return True

    def _fetch(self, operand: int, requests: Sequence[Request]) -> Iterator[Any]:
        with self._fetching:
            numbers = [next(self._numbers) for _ in requests]
            unsent = zip(numbers, requests, strict=True)
            for index, awaited in enumerate(numbers):
                for number, request in itertools.islice(unsent, 1 if index else _FETCHES_UNDER_WAY):
                    self._office.tell(letters.Fetch(self._term, number, operand, *request))
                while (block := self._await(letters.Block)).number != awaited:
                    pass  # it was for an attempt that has been withdrawn
                yield block.values

    def _await(self, kind: type[Expected]) -> Expected:
        """Rank 0 withdraws an attempt before it assigns the next, so no assignment is passed over here."""
        while True:
            self.check_wanted()  # another thread of a survey may have taken the letter that said so
            if isinstance(letter := self._office.next_letter(), kind):
                return letter

"""Carry out the dispatcher's commands on rank 0, and tell it what the groups' masters write."""

import pickle
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from hpcbpx.dispatch import events
from hpcbpx.dispatch.dispatcher import Dispatcher
from hpcbpx.dispatch.membership import candidates
from hpcbpx.dispatch.settings import HEARTBEAT_SECONDS
from hpcbpx.dispatch.tasks import Task
from hpcbpx.engine.groups.books import Books
from hpcbpx.engine.groups.brief import Account, Brief
from hpcbpx.engine.groups.destination import Sums, Surveys, Tiles
from hpcbpx.engine.groups.layouts import Group
from hpcbpx.engine.terms import TermBooks
from hpcbpx.errors import InputError, RunError
from hpcbpx.io.places import Receipt
from hpcbpx.matrix import Matrix, SparseMatrix
from hpcbpx.protocol import letters
from hpcbpx.protocol.letters import Post, Term

_AWAY_SECONDS = 0.5
"""After rank 0 has been busy for so long, letters get as long to arrive before anyone counts as silent."""
_PARTING_SECONDS = 0.05
_NO_TERM = -2


@dataclass(eq=False)
class _Attempt:
    """What has come of an attempt so far."""

    group: int
    task: Task
    began: float
    beat: letters.Beat | None = None
    account: Account | None = None
    computed: float = 0.0
    values: np.ndarray | None = None
    receipt: Receipt | None = None


@dataclass(frozen=True)
class Errand:
    """What a `DispatchRun` is to get done."""

    operands: Sequence[Matrix]
    groups: Sequence[Group]
    brief: Brief
    """That of the first group."""
    destination: Tiles | Sums | Surveys
    sum_type: np.dtype
    result_type: np.dtype
    room: int
    """The bytes that tiles on their way to rank 0 may take."""


class DispatchRun:
    """One product under way. `say` hears why a group goes through rank 0."""

    def __init__(
        self,
        post: Post,
        now: Callable[[], float],
        terms: TermBooks,
        errand: Errand,
        books: Books,
        say: Callable[[str, str], None],
    ) -> None:
        self._post, self._now, self._term_books = post, now, terms
        self._errand, self._books, self._say = errand, books, say
        ranks = [candidates(group.nodes) for group in errand.groups]
        destination = errand.destination
        self.dispatcher = Dispatcher(
            ranks, destination.tasks, destination.cutter, errand.brief.options.timeout
        )
        self._first_lane = terms.lanes
        self._terms: dict[int, Term] = {}
        """Of each group that has a master."""
        self._numbers: dict[Term, tuple[int, int]] = {}
        """The group of each term, and the dispatcher's number for it."""
        self._attempts: dict[int, _Attempt] = {}
        self._undelivered: list[int] = []
        """The attempts that wait for room on rank 0."""

    def play(self, on_progress: Callable[[float], None] | None) -> None:
        dispatcher, now = self.dispatcher, self._now
        share_left = dispatcher.whole_work / (self._errand.destination.whole_work or 1)
        looked = excused = now()
        try:
            self._tell(events.Began(now(), self._post.unresponsive()))
            while not dispatcher.finished:
                for letter in self._post.receive(
                    min(max(dispatcher.wake_at, excused), looked + HEARTBEAT_SECONDS)
                ):
                    self._read(letter)
                if now() > looked + _AWAY_SECONDS:
                    excused = now() + _AWAY_SECONDS
                if (looked := now()) >= max(dispatcher.wake_at, excused):
                    self._tell(events.TimePassed(looked))
                if on_progress:
                    on_progress(1 - share_left * (1 - dispatcher.share_done))
        finally:
            for term in self._terms.values():
                self._post.send(term.master, letters.Depose(term, given_up=False))
            self._post.flush([term.master for term in self._terms.values()], now() + _PARTING_SECONDS)

    # Letters

    def _read(self, letter: letters.Letter) -> None:
        term = letter.term
        if term not in self._numbers:  # A master of an earlier product has thawed.
            for known in self.dispatcher.groups:
                if term.master in known.silent:
                    self._tell(events.Word(self._now(), known.index, _NO_TERM, term.master))
            return
        group, number = self._numbers[term]
        about = self._now(), group, number, term.master
        event = events.Word(*about)
        attempt = self._attempts.get(getattr(letter, "attempt", -1))
        match letter if self._terms.get(group) == term else None:
            case letters.Ready() as ready:
                self._on_ready(group, ready)
                event = events.Ready(*about)
            case letters.Fetch() as fetch:
                self._serve(fetch)
            case letters.Failed(error=InputError() as error):
                raise error
            case letters.Failed(error=error):
                words = _last_words(error, self._errand.groups[group].first_node)
                reason = f"group {group}, under rank {term.master}: {words}"
                event = events.Failed(*about, reason, isinstance(error, RunError))
            case letters.Beat() as beat if attempt:
                attempt.beat = beat
                event = events.Advanced(*about, beat.attempt, beat.share)
            case letters.Computed() as computed if attempt:
                attempt.account, attempt.computed = computed.account, about[0]
                self._order_storing(computed.attempt)
            case letters.Slab() as slab if attempt and attempt.values is not None:
                attempt.values[slab.top : slab.top + len(slab.values)] = slab.values
            case letters.Stored(trouble="") as stored if attempt:
                attempt.receipt = stored.receipt
                event = events.Finished(*about, stored.attempt)
            case letters.Stored() as stored if attempt:
                self._cannot_write(group, stored.trouble)
                self._order_storing(stored.attempt)
        self._tell(event)
        if isinstance(event, events.Failed):
            self._say("failure", f"going on after a failure in {event.reason}")

    def _on_ready(self, group: int, ready: letters.Ready) -> None:
        brief, notes = self._errand.brief, self._books.groups[group]
        notes.read_on = "nodes" if all(brief.files) and not ready.master_cannot_read else "master"
        notes.write_on = "nodes" if brief.witness else "master"
        if why := ready.master_cannot_read:
            self._say("read", f"group {group} does not see the operands, so they go through rank 0: {why}")
        if why := ready.nodes_cannot_read:
            self._say(
                "nodes", f"a node of group {group} does not see the operands, so its master sends them: {why}"
            )
        if why := ready.cannot_write:
            self._cannot_write(group, why)

    def _cannot_write(self, group: int, why: str) -> None:
        self._books.groups[group].write_on = "master"
        self._say("write", f"group {group} cannot write the result, so its tiles go through rank 0: {why}")

    def _serve(self, fetch: letters.Fetch) -> None:
        matrix = self._errand.operands[fetch.operand]
        values: object
        if fetch.most_entries is None:
            values = matrix.read(fetch.rows, fetch.columns)
        else:
            values = cast(SparseMatrix, matrix).read_sparse(fetch.rows, fetch.columns, fetch.most_entries)
        self._post.send(fetch.term.master, letters.Block(fetch.term, fetch.number, values))

    def _order_storing(self, number: int) -> None:
        attempt, destination = self._attempts[number], self._errand.destination
        if self._books.groups[attempt.group].write_on == "nodes" and isinstance(destination, Tiles):
            self._send(attempt.group, letters.Store, number, destination.place_for(attempt.task))
        else:
            self._undelivered.append(number)

    def _invite_deliveries(self) -> None:
        while self._undelivered:
            if attempt := self._attempts.get(number := self._undelivered[0]):
                task, errand = attempt.task, self._errand
                is_partial = len(task.depth) < errand.operands[0].shape[0]
                shape = len(task.rows), len(task.columns)
                dtype = errand.sum_type if is_partial else errand.result_type
                held = sum(each.values.nbytes for each in self._attempts.values() if each.values is not None)
                if held and held + shape[0] * shape[1] * dtype.itemsize > errand.room:
                    return
                attempt.values = np.empty(shape, dtype)
                self._send(attempt.group, letters.Store, number, None)
            del self._undelivered[0]

    def _send(self, group: int, kind: Callable[..., letters.Letter], *fields: object) -> None:
        term = self._terms[group]
        self._post.send(term.master, kind(term, *fields))

    # Commands

    def _tell(self, event: events.Event) -> None:
        # Groups get their next tasks before rank 0 turns to its own writing.
        for command in sorted(self.dispatcher.handle(event), key=lambda x: isinstance(x, events.Accept)):
            match command:
                case events.Appoint():
                    self._appoint(command)
                case events.Depose(group=group, rank=rank):
                    self._send(group, letters.Depose, rank in self.dispatcher.groups[group].silent)
                    del self._terms[group]
                case events.Assign(group, number, task):
                    self._attempts[number] = _Attempt(group, task, event.time)
                    self._send(group, letters.Assign, number, task)
                case events.Withdraw(group, number, lost):
                    attempt = self._end(number, "lost" if lost else "dropped")
                    if attempt.beat:
                        self._books.note_speeds(group, attempt.beat.node_work, attempt.beat.node_seconds)
                    self._send(group, letters.Withdraw, number)
                case events.Accept(attempt=number):
                    self._accept(self._end(number, "accepted"))
                case events.Fail(message):
                    raise RunError(message)
        self._invite_deliveries()

    def _appoint(self, command: events.Appoint) -> None:
        books, group = self._term_books, self._errand.groups[command.group]
        lane = self._first_lane + command.term
        term = self._terms[command.group] = Term(books.terms, command.rank, lane % self._post.lanes)
        books.terms, books.lanes = books.terms + 1, max(books.lanes, lane + 1)
        self._numbers[term] = command.group, command.term
        self._books.groups[command.group].masters.append(command.rank)
        seats = tuple(
            letters.Seat(node.ranks, books.take_memory(node.window, size), size)
            for node, size in zip(group.nodes, group.layout.budgets, strict=True)
        )
        brief = replace(self._errand.brief, layout=group.layout, options=group.options)
        self._send(command.group, letters.Appoint, seats, self.dispatcher.beat_seconds, pickle.dumps(brief))

    def _end(self, number: int, outcome: str) -> _Attempt:
        attempt = self._attempts.pop(number)
        self._books.note_attempt(attempt.group, attempt.task, attempt.began, self._now(), outcome)
        return attempt

    def _accept(self, attempt: _Attempt) -> None:
        destination, account = self._errand.destination, attempt.account
        assert account is not None
        if isinstance(destination, Surveys):
            assert account.survey is not None
            destination.add(account.survey)
            return
        if attempt.receipt and isinstance(destination, Tiles):
            destination.accept_written(attempt.receipt)
        else:
            assert attempt.values is not None
            destination.accept(attempt.task, attempt.values, account.bound)
        self._books.add(attempt.group, account, attempt.computed, self._now())
        for file, notes in zip(self._errand.brief.files, account.notes, strict=True):
            if file:
                file.notes.extend([note for note in notes if note not in file.notes])

    @property
    def silent_masters(self) -> set[int]:
        return {rank for group in self.dispatcher.groups for rank in group.silent}


def _last_words(error: Exception | str, first_node: int) -> str:
    """A traceback ends with its cause. A RunError's message numbers the nodes within the group."""
    if isinstance(error, str):
        return error.splitlines()[-1]
    return re.sub(r"(?<=node )\d+(?= \()", lambda found: str(first_node + int(found[0])), error.args[0])

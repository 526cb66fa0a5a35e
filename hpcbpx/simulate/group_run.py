"""One product on several groups on one day, with the real dispatcher and every group's real scheduler."""

import bisect
import heapq
import itertools
import math
from collections import Counter
from dataclasses import dataclass, replace

from hpcbpx.dispatch import events
from hpcbpx.dispatch.dispatcher import Dispatcher
from hpcbpx.dispatch.membership import candidates
from hpcbpx.engine.tally import WAYS, Tally
from hpcbpx.options import Options
from hpcbpx.plan.work import Role
from hpcbpx.protocol import letters
from hpcbpx.simulate.case import Case, Day
from hpcbpx.simulate.division import Division
from hpcbpx.simulate.dry_run import Outcome, behaviours_of
from hpcbpx.simulate.group_term import Played, Storage, Term
from hpcbpx.simulate.past_run import PastAttempt
from hpcbpx.simulate.pipe import Pipe

_SLOTS = 500
"""The ideal time is cut into this many slots of bandwidth."""
_LETTERS_OF_STORING = 2
"""Before a tile is finished, its master asks for a place, and rank 0 syncs the journal."""


@dataclass(frozen=True)
class GroupOutcome:
    """What a product on several groups would take."""

    outcome: Outcome
    attempts: list[PastAttempt]
    most_replies: int
    """The most that the masters of any one group took from its workers."""
    letters: int
    """The messages that rank 0 took."""
    file_bytes: float
    """All that the groups read and wrote."""


class GroupRun:
    """Rank 0's side. A node's `fails_at` is a share of the whole product's ideal time."""

    def __init__(self, case: Case, options: Options, day: Day) -> None:
        self._case = case
        division = Division.of(case, options)
        self._groups = division.groups
        nodes = [node for group in self._groups for node in group.nodes]
        ideal = 2 * division.work / (case.machine.flops * sum(case.node_sizes))
        self._behaviours = behaviours_of(nodes, day, ideal)
        step = max(ideal, division.least_moving_seconds) / _SLOTS
        files, rank_0 = Pipe(case.file_system_rate, step), Pipe(case.rank_0_rate, step)
        self._files = files
        self._storage = Storage(
            files if case.read_on_nodes else rank_0, rank_0 if division.cutter.along_depth else files, step
        )
        ranks = [candidates(group.nodes) for group in self._groups]
        self._dispatcher = Dispatcher(ranks, division.tasks(), division.cutter, options.timeout)
        self._now = 0.0
        self._letters: list[tuple[float, int, events.Word]] = []
        self._order = itertools.count()
        self._terms: dict[int, tuple[events.Appoint, Term]] = {}
        self._under_way: dict[int, tuple[float, Played]] = {}
        self._attempts: list[PastAttempt] = []
        self._accepted = Tally()
        self._replies: Counter[int] = Counter()
        self._taken = self._rounds = self._node_memory = self._master_memory = 0
        self._failed = False

    def play(self) -> GroupOutcome:
        dispatcher = self._dispatcher
        self._tell(events.Began(0.0))
        while not (dispatcher.finished or self._failed):
            if self._letters and self._letters[0][0] <= max(dispatcher.wake_at, self._now):
                self._take(heapq.heappop(self._letters)[2])
            elif self._letters or any(group.owes_word for group in dispatcher.groups):
                self._now = max(self._now, dispatcher.wake_at)
                self._tell(events.TimePassed(self._now))
            else:
                self._failed = True
        total = self._accepted
        outcome = Outcome(
            math.inf if self._failed else self._now,
            {way: total.bytes[way] for way in WAYS},
            total.multiplications,
            total.messages,
            total.fraction(Role.PARITY),
            total.fraction(Role.REASSIGNED),
            self._node_memory,
            self._master_memory,
            False,
            self._rounds,
        )
        replies = max(self._replies.values(), default=0)
        return GroupOutcome(outcome, self._attempts, replies, self._taken, self._files.bytes)

    def _take(self, word: events.Word) -> None:
        count = 1 + _LETTERS_OF_STORING * isinstance(word, events.Finished)
        self._taken += count
        self._now = max(self._now, word.time) + count * self._case.machine.message_seconds
        if isinstance(word, events.Advanced):
            self._report(word.group, word.attempt, word.time)
        self._tell(replace(word, time=self._now))

    def _tell(self, event: events.Event) -> None:
        for command in self._dispatcher.handle(event):
            match command:
                case events.Appoint(group, term, rank):
                    self._begin_term(command)
                    self._post(events.Ready(self._now + self._case.machine.latency, group, term, rank))
                case events.Assign(group, attempt, task):
                    term_under_way = self._terms[group][1]
                    played = term_under_way.play(task, self._now + self._case.machine.latency)
                    self._under_way[attempt] = self._now, played
                    self._replies[group] += played.tally.messages
                    self._node_memory = max(self._node_memory, term_under_way.rounds.node_memory)
                    self._master_memory = max(self._master_memory, term_under_way.rounds.master_memory)
                    self._report(group, attempt, self._now)
                case events.Withdraw(group, attempt, lost):
                    self._end(group, attempt, "lost" if lost else "dropped")
                    # Its clock is ahead and cannot go back, so it starts anew, and forgets its stragglers.
                    self._begin_term(self._terms[group][0])
                case events.Accept(group, attempt):
                    self._count(self._end(group, attempt, "accepted").tally)
                case events.Fail():
                    self._failed = True

    def _begin_term(self, appointment: events.Appoint) -> None:
        group = self._groups[appointment.group]
        term = Term(self._case, group, self._behaviours, appointment.rank, self._storage)
        self._terms[appointment.group] = appointment, term

    def _report(self, group: int, attempt: int, last_time: float) -> None:
        """Post the master's next word on an attempt: a heartbeat, or how it ended."""
        appointment, played = self._terms[group][0], self._under_way[attempt][1]
        gap, phase = self._dispatcher.beat_seconds, letters.Term(group, appointment.rank, 0).phase
        time = min((round(last_time / gap - phase, 6) // 1 + 1 + phase) * gap, played.end)
        about = time, group, appointment.term, appointment.rank
        if time < played.end:
            known = bisect.bisect(played.shares, (time, 1.0))
            self._post(events.Advanced(*about, attempt, played.shares[known - 1][1] if known else 0.0))
        else:
            self._post(
                events.Failed(*about, played.failure, True)
                if played.failure
                else events.Finished(*about, attempt)
            )

    def _post(self, word: events.Word) -> None:
        if word.time < self._behaviours[word.rank].frozen_from:
            heapq.heappush(self._letters, (word.time, next(self._order), word))

    def _end(self, group: int, attempt: int, outcome: str) -> Played:
        start, played = self._under_way.pop(attempt)
        self._attempts.append(PastAttempt(group, outcome, start, self._now))
        self._letters = [letter for letter in self._letters if letter[2].group != group]
        heapq.heapify(self._letters)
        return played

    def _count(self, tally: Tally) -> None:
        total = self._accepted
        total.bytes.update(tally.bytes)
        total.volume.update(tally.volume)
        total.multiplications += tally.multiplications
        total.messages += tally.messages
        self._rounds += len(tally.cutoffs)

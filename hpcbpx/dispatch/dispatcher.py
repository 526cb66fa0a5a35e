"""The dispatcher: which group computes what next, and who is its master.

Like the scheduler it takes events and returns commands, and has no array, clock, file or MPI. Tasks wait in a
queue, and are cut to size as they are handed out. So two tasks are apart, or one lies within the other.
"""

import itertools
import math
import statistics
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from hpcbpx.dispatch import events, settings
from hpcbpx.dispatch.records import Attempt, Group, GroupState
from hpcbpx.dispatch.tasks import Cutter, Task


class Dispatcher:
    """Gets the tasks computed by groups, each of which is given as its `membership.candidates`.

    It fails when no master has spoken for `timeout`, unless that is 0. Others may read its fields.
    """

    def __init__(
        self, groups: Sequence[Sequence[int]], tasks: Iterable[Task], cutter: Cutter, timeout: float = 0.0
    ) -> None:
        self.beat_seconds = max(settings.HEARTBEAT_SECONDS, len(groups) / settings.MOST_HEARTBEATS)
        """The time between a master's heartbeats."""
        self.groups = [Group(index, tuple(ranks), self.beat_seconds) for index, ranks in enumerate(groups)]
        self.queue = deque(tasks)
        self.whole_work = self._queued_work = sum(task.work for task in self.queue)
        self.accepted_work = 0.0
        self._cutter = cutter
        self._timeout = timeout or math.inf
        self._numbers = itertools.count()
        self._typical_rate = settings.ASSUMED_RATE
        """That of one rank."""
        self._reason = ""
        self._now = self._heard = self._reviewed = 0.0

    @property
    def finished(self) -> bool:
        return not self.queue and not any(group.attempt for group in self.groups)

    @property
    def share_done(self) -> float:
        attempts = (group.attempt for group in self.groups)
        under_way = sum(each.share * each.task.work for each in attempts if each and not each.backed_up)
        return (self.accepted_work + under_way) / (self.whole_work or 1)

    @property
    def wake_at(self) -> float:
        """When `TimePassed` is due, if no message comes first."""
        times = [group.deadline for group in self.groups if group.owes_word]
        if any(group.is_idle for group in self.groups):
            times.append(self._reviewed + settings.REVIEW_SECONDS)
        return min([self._deadline, *times])

    @property
    def _deadline(self) -> float:
        return self._heard + self.beat_seconds + self._timeout

    def handle(self, event: events.Event) -> list[events.Command]:
        self._now = event.time
        self._commands: list[events.Command] = []
        match event:
            case events.Began():
                self._heard = self._now
                for group in () if self.finished else self.groups:
                    group.silent.update(event.silent.intersection(group.candidates))
                    self._appoint(group)
            case events.Word():
                self._on_word(self.groups[event.group], event)
            case events.TimePassed() if not self.finished:
                self._review()
        self._hand_out()
        return self._commands

    def violations(self) -> Iterator[str]:
        """What must hold after every event."""
        attempts = [group.attempt for group in self.groups if group.attempt]
        needed = [*self.queue, *(attempt.task for attempt in attempts if not attempt.backed_up)]
        if not math.isclose(sum(task.work for task in needed) + self.accepted_work, self.whole_work):
            yield "the tasks that are needed or accepted do not add up to the product"
        if any(first.overlaps(second) for first, second in itertools.combinations(needed, 2)):
            yield "two tasks that are needed overlap"
        for group in self.groups:
            if group.attempt and group.state is not GroupState.READY:
                yield f"group {group.index} has an attempt and no master"
            if group.is_idle and self.queue:
                yield f"group {group.index} is idle while a task waits"
            if (
                group.state is GroupState.VACANT
                and not self.finished
                and self._next_master(group) is not None
            ):
                yield f"group {group.index} could have a master"

    # Masters

    def _on_word(self, group: Group, word: events.Word) -> None:
        if word.rank in group.silent:
            group.silent.remove(word.rank)
            group.patience = min(2 * group.patience, settings.LONGEST_SILENT_SECONDS)
        if group.state is GroupState.VACANT and not self.finished:
            self._appoint(group)
        if word.term != group.term or group.state not in (GroupState.STARTING, GroupState.READY):
            return
        group.heard = self._heard = self._now
        group.has_spoken = True
        attempt = group.attempt
        match word:
            case events.Ready():
                group.state = GroupState.READY
            case events.Advanced() if attempt and attempt.number == word.attempt:
                attempt.share, attempt.shared_at = word.share, self._now
            case events.Finished() if attempt and attempt.number == word.attempt:
                self._accept(group, attempt)
            case events.Failed():
                self._reason = word.reason
                group.failed.update(group.candidates if word.whole_group else [word.rank])
                self._replace_master(group)

    def _next_master(self, group: Group) -> int | None:
        unfit = group.silent | group.failed
        return next((rank for rank in group.candidates if rank not in unfit), None)

    def _appoint(self, group: Group) -> None:
        if (rank := self._next_master(group)) is not None:
            group.state, group.master, group.heard, group.is_warm = (
                GroupState.STARTING,
                rank,
                self._now,
                False,
            )
            group.term, group.has_spoken = group.term + 1, False
            self._commands.append(events.Appoint(group.index, group.term, rank))
        elif len(group.failed) == len(group.candidates):
            group.state = GroupState.RETIRED
            if all(other.state is GroupState.RETIRED for other in self.groups):
                self._commands.append(
                    events.Fail(f"every group has failed; the last one said: {self._reason}")
                )

    def _replace_master(self, group: Group) -> None:
        if attempt := group.attempt:
            self._withdraw(group, attempt, lost=True)
            if not attempt.backed_up:
                self._queue_first([attempt.task])
        self._commands.append(events.Depose(group.index, group.term, group.master))
        group.state = GroupState.VACANT
        self._appoint(group)

    def _review(self) -> None:
        self._reviewed = self._now
        if self._now >= self._deadline:
            earlier = f"; earlier, one failed: {self._reason}" if self._reason else ""
            message = f"no group has answered for {self._timeout:g} s; check the hosts, or raise the timeout"
            self._commands.append(events.Fail(message + earlier))
            return
        for group in self.groups:
            if group.owes_word and self._now >= group.deadline:
                group.silent.add(group.master)
                self._replace_master(group)
        if not self.queue:
            self._back_up()

    # Attempts

    def _accept(self, group: Group, attempt: Attempt) -> None:
        task = attempt.task
        self._end(group, attempt, 1.0)
        self.accepted_work += task.work
        self._commands.append(events.Accept(group.index, attempt.number, task))
        # A rival lies within this task, or else it holds this task and is backed up.
        for other in self.groups:
            if other.attempt and other.attempt.task.overlaps(task):
                self._withdraw(other, other.attempt, lost=False)
        if attempt.backed_up:
            self.queue = deque(each for each in self.queue if not each.overlaps(task))
            self._queued_work = sum(each.work for each in self.queue)

    def _withdraw(self, group: Group, attempt: Attempt, lost: bool) -> None:
        # A backup that had hardly begun tells nothing of its group's speed.
        self._end(group, attempt, attempt.share if attempt.backed_up and not lost else None)
        self._commands.append(events.Withdraw(group.index, attempt.number, lost))

    def _end(self, group: Group, attempt: Attempt, share: float | None) -> None:
        group.attempt, group.is_warm = None, True
        if share is not None:
            group.work = settings.RATE_MEMORY * group.work + share * attempt.task.work
            group.seconds = settings.RATE_MEMORY * group.seconds + max(self._now - attempt.began, 1e-6)
            if rates := [
                each.work / each.seconds / len(each.candidates) for each in self.groups if each.work
            ]:
                self._typical_rate = statistics.median_high(rates)

    def _queue_first(self, tasks: Sequence[Task]) -> None:
        self.queue.extendleft(reversed(tasks))
        self._queued_work += sum(task.work for task in tasks)

    def _dequeue(self, size: float) -> Task:
        """One of about this size, or else the largest. Cutting a smaller one would leave slivers."""
        near = list(itertools.islice(self.queue, settings.CHOICES_PER_GROUP * len(self.groups)))
        fitting = (each for each in near if 1 / settings.OVERSIZE <= each.work / size <= settings.OVERSIZE)
        task = next(fitting, None) or max(near, key=lambda each: each.work)
        self.queue.remove(task)
        self._queued_work -= task.work
        return task

    def _hand_out(self) -> None:
        idle = [group for group in self.groups if group.is_idle] if self.queue else []
        for group in sorted(idle, key=self._rate, reverse=True):
            if self.queue:
                task = self._cut_task(self._size_for(group))
                group.attempt, group.heard = Attempt(next(self._numbers), task, self._now), self._now
                self._commands.append(events.Assign(group.index, group.attempt.number, task))

    def _cut_task(self, size: float) -> Task:
        task = self._dequeue(size)
        while (parts := self._cutter.cost(task) / size) > settings.OVERSIZE:
            if len(split := self._cutter.split(task, parts)) == 1:
                break
            task = split[0]
            self._queue_first(split[1:])
        return task

    # Estimates

    def _rate(self, group: Group) -> float:
        typical = self._typical_rate * len(group.candidates)
        if not group.seconds:
            return typical
        return max(group.work / group.seconds, settings.SPEED_RANGE[0] * typical)

    def _pace(self, group: Group) -> float:
        return min(self._rate(group), settings.SPEED_RANGE[1] * self._typical_rate * len(group.candidates))

    def _size_for(self, group: Group) -> float:
        """A part of what the group can do until all end together, or all of that once it is little."""
        working = [each for each in self.groups if each.state in (GroupState.STARTING, GroupState.READY)]
        pace = self._pace(group)
        own = self.whole_work * pace / sum(map(self._pace, working))
        size, least = pace * self._time_to_end(working), self._smallest(group, own)
        most = settings.LARGE_TASK_SECONDS * pace
        lowest, highest = settings.LAST_TASK_SHARE
        last_share = min(max(settings.LAST_TASKS / len(working), lowest), highest)
        if size > max(min(last_share * own, most), 2 * least):
            size = min(settings.SHARE_OF_REST * size, most)
        else:
            size *= settings.LAST_TASK_MARGIN
        return max(size, least, 1.0)

    def _time_to_end(self, working: list[Group]) -> float:
        """How long the queue lasts, if each group joins in when it has ended its attempt."""
        free = [(self._time_left(group), self._pace(group)) for group in working]
        work, all_paces = self._queued_work, 0.0
        for wait, pace in sorted(free):
            if all_paces and work <= wait * all_paces:
                break
            work, all_paces = work + wait * pace, all_paces + pace
        return work / all_paces

    def _smallest(self, group: Group, own: float) -> float:
        """However short the product, each group gets a task. `own` is its share of the whole."""
        rate = self._rate(group)
        useful = min(own, settings.LARGE_TASK_SECONDS * rate) / settings.SMALL_TASKS_PER_GROUP
        return max(min(settings.SMALL_TASK_SECONDS * rate, own), useful)

    def _time_left(self, group: Group) -> float:
        if not (attempt := group.attempt):
            return 0.0
        elapsed = self._now - attempt.began
        early = attempt.task.work / self._rate(group) - elapsed
        # A low share tells nothing: a group with a straggler verifies most of its cells at the very end.
        if early > 0 and attempt.share > 0:
            return min(early, max((attempt.shared_at - attempt.began) / attempt.share - elapsed, 0.0))
        return max(early, -settings.PESSIMISM * early)

    def _back_up(self) -> None:
        """Queue again the task that would end last, if the idle groups can be sooner."""
        idle = [group for group in self.groups if group.is_idle]
        if not idle:
            return
        quickest, all_rates = max(idle, key=self._rate), sum(map(self._rate, self.groups))
        idle_rate = sum(map(self._rate, idle))
        least = self._smallest(quickest, self.whole_work * self._rate(quickest) / all_rates)
        gains = []
        for group in self.groups:
            if (attempt := group.attempt) and not attempt.backed_up:
                work, left = attempt.task.work, self._time_left(group)
                needed = max(work / idle_rate, min(work, least) / self._rate(quickest))
                margin = settings.BACKUP_SECONDS if group.is_warm else settings.FIRST_BACKUP_SECONDS
                if left > settings.BACKUP_GAIN * needed + margin:
                    gains.append((left, attempt))
        if gains:
            attempt = max(gains, key=lambda gain: gain[0])[1]
            attempt.backed_up = True
            self._queue_first([attempt.task])

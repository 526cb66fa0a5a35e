"""The dispatcher against made-up groups. A grid of counters shows what was accepted how often."""

import heapq
import itertools
import math
import random

import numpy as np
import pytest

from hpcbpx.dispatch import events, settings
from hpcbpx.dispatch.dispatcher import Dispatcher
from hpcbpx.dispatch.tasks import Cutter, Task, largest_tiles, splits_depth
from hpcbpx.plan.tiling import Symmetry
from hpcbpx.plan.work import Shape


class Play:
    """Groups of three ranks. `pauses` gives for some ranks the times between which they are frozen."""

    def __init__(self, shape, rates, pauses=(), cutter=None, symmetry=Symmetry.NONE, largest=None, timeout=0):
        cutter = cutter or Cutter()
        tiles = largest_tiles(shape, largest or (shape.rows, shape.columns), cutter.grain, symmetry)
        groups = [range(3 * index + 1, 3 * index + 4) for index in range(len(rates))]
        self.dispatcher = Dispatcher(groups, [Task.of(t, range(shape.depth)) for t in tiles], cutter, timeout)
        self.shape, self.rates, self.pauses = shape, rates, dict(pauses)
        self.now, self.commands = 0.0, []
        self._due, self._order, self._terms, self._withdrawn = [], itertools.count(), {}, set()

    def run(self, check=True):
        self._tell(events.Began(0.0))
        while not self.dispatcher.finished and not self.given(events.Fail, last=1):
            if self._due and self._due[0][0] <= self.dispatcher.wake_at:
                self.now, _, kind, fields = heapq.heappop(self._due)
                # A master that has finished cannot take that back.
                if kind is not events.Advanced or fields[3] not in self._withdrawn:
                    self._tell(kind(self.now, *fields))
            else:
                self.now = max(self.now, self.dispatcher.wake_at)
                assert self.now < 1e4
                self._tell(events.TimePassed(self.now))
            assert not (check and list(self.dispatcher.violations()))
        return self

    def given(self, kind, last=0):
        return [command for command in self.commands[-last:] if isinstance(command, kind)]

    def depth_summed(self):
        total = np.zeros((self.shape.rows, self.shape.columns), int)
        for task in (command.task for command in self.given(events.Accept)):
            total[task.tile.rows, task.tile.columns] += len(task.depth)
            total[task.tile.columns, task.tile.rows] += len(task.depth) * task.tile.mirrored
        return total

    def _tell(self, event):
        for command in self.dispatcher.handle(event):
            self.commands.append(command)
            match command:
                case events.Appoint(group, term, rank):
                    self._terms[group] = group, term, rank
                    self._say(0.01, events.Ready, group)
                case events.Assign(group, attempt, task):
                    seconds = task.work / self.rates[group]
                    for beat in np.arange(0, seconds, 1.0):
                        self._say(beat, events.Advanced, group, attempt, beat / seconds)
                    self._say(seconds, events.Finished, group, attempt)
                case events.Withdraw(attempt=attempt, lost=False):
                    self._withdrawn.add(attempt)

    def _say(self, delay, kind, group, *fields):
        term, time = self._terms[group], self.now + delay
        frozen, thawed = self.pauses.get(term[2], (0, 0))
        if time >= frozen and self.now < thawed:
            time += thawed - max(frozen, self.now)
        if time < math.inf:
            heapq.heappush(self._due, (time, next(self._order), kind, (*term, *fields)))


@pytest.mark.parametrize("seed", range(30))
def test_every_entry_is_accepted_once_whatever_masters_freeze(seed):
    draw = random.Random(seed)
    symmetry = draw.choice([Symmetry.NONE, Symmetry.NONE, Symmetry.SYMMETRIC])
    rows, columns = draw.randint(1, 400), draw.randint(1, 400)
    shape = Shape(draw.randint(1, 3000), rows, columns if symmetry is Symmetry.NONE else rows)
    count, grain, side = draw.randint(2, 6), draw.choice([1, 7, 32]), draw.choice([100, 400])
    typical = shape.depth * shape.rows * shape.columns / count / 10
    rates = [typical * draw.choice([1, 1, 1, 0.5, 0.05]) for _ in range(count)]
    pauses = {}
    for rank in draw.sample(range(2, 3 * count + 1), draw.randrange(3 * count)):
        frozen = draw.choice([0, draw.uniform(0, 12)])
        pauses[rank] = frozen, frozen + draw.choice([math.inf, draw.uniform(0, 8)])
    cutter = Cutter((grain, grain), along_depth=draw.random() < 0.25)
    play = Play(shape, rates, pauses, cutter, symmetry, (side, side)).run()
    assert (play.depth_summed() == shape.depth).all()
    for task in (command.task for command in play.given(events.Assign)):
        assert task.rows.start % grain == task.columns.start % grain == 0
        assert max(len(task.rows), len(task.columns)) <= side


@pytest.mark.parametrize("count", [4, 13])
@pytest.mark.parametrize("symmetry", [Symmetry.NONE, Symmetry.SYMMETRIC])
def test_the_end_waits_for_no_slow_group(count, symmetry):
    shape, rate = Shape(8000, 8000, 8000), 8000**3 / count / 40
    rates = [rate / 20, *[rate] * (count - 1)]
    play = Play(shape, rates, symmetry=symmetry).run(check=False)
    assert play.now < 1.2 * play.dispatcher.whole_work / sum(rates)
    assert play.dispatcher.whole_work == 8000**3 / (1 if symmetry is Symmetry.NONE else 2)
    assert len(play.given(events.Assign)) < 8 * count


def test_equal_groups_redo_nothing():
    play = Play(Shape(8000, 8000, 8000), [3e9] * 5).run()
    assert not play.given(events.Withdraw)
    assert {command.group for command in play.given(events.Accept)} == set(range(5))


def test_a_group_goes_on_under_another_master():
    play = Play(Shape(8000, 8000, 8000), [5e9] * 2, {1: (3.5, math.inf)}).run()
    assert [command.rank for command in play.given(events.Appoint)] == [1, 4, 2]
    assert play.now < 8000**3 / 1e10 + 2 * (3.5 + settings.SILENT_SECONDS)


def test_a_group_whose_ranks_all_froze_returns_with_the_first_that_thaws():
    pauses = {1: (0, math.inf), 2: (0, 20), 3: (0, math.inf)}
    play = Play(Shape(8000, 8000, 8000), [5e9] * 2, pauses).run()
    assert [command.rank for command in play.given(events.Appoint) if command.group == 0] == [1, 2, 3, 2]
    assert any(command.group == 0 for command in play.given(events.Accept))


def test_the_job_fails_when_no_master_answers():
    play = Play(
        Shape(800, 800, 800), [1e7] * 2, dict.fromkeys(range(1, 7), (1.5, math.inf)), timeout=30
    ).run()
    assert "no group has answered for 30 s" in play.commands[-1].message
    assert 30 < play.now < 32


def test_the_job_fails_with_its_last_group():
    dispatcher = Dispatcher([[1, 2], [3]], [Task(range(99), range(99), range(99))], Cutter())
    dispatcher.handle(events.Began(0))
    assert events.Appoint(0, 1, 2) in dispatcher.handle(events.Failed(1, 0, 0, 1, "no memory", False))
    assert dispatcher.handle(events.Failed(2, 1, 0, 3, "no workers", True)) == [events.Depose(1, 0, 3)]
    assert "too hot" in dispatcher.handle(events.Failed(3, 0, 1, 2, "too hot", False))[-1].message


def test_a_master_that_has_answered_gets_time_to_load():
    dispatcher = Dispatcher([[1, 2], [3, 4]], [Task(range(99), range(99), range(99))], Cutter())
    dispatcher.handle(events.Began(0))
    dispatcher.handle(events.Word(0, 0, 0, 1))
    commands = dispatcher.handle(events.TimePassed(1.5 * settings.SILENT_SECONDS))
    assert commands == [events.Depose(1, 0, 3), events.Appoint(1, 1, 4)]
    assert events.Appoint(0, 1, 2) in dispatcher.handle(events.TimePassed(4 * settings.SILENT_SECONDS))


def test_only_deep_products_are_split_along_the_depth():
    assert splits_depth(Shape(200_000, 400, 400), False, 2, 1 << 30)
    assert not splits_depth(Shape(200_000, 400, 400), False, 2, 400 * 400)
    assert not splits_depth(Shape(20_000, 4000, 4000), False, 2, 1 << 30)


@pytest.mark.parametrize("count", [3, 16, 50])
def test_unequal_groups_end_together_after_few_tasks(count):
    shape, rates = Shape(8000, 8000, 8000), [8000**3 / count / 40 * (1 - x % 3 / 10) for x in range(count)]
    play = Play(shape, rates).run(check=False)
    assert play.now < 1.12 * 8000**3 / sum(rates)
    assert len(play.given(events.Accept)) <= 3.5 * count

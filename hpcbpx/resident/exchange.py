"""One message out to each rank and one back. If a rank is late, the others are asked again without it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcbpx.engine.link import Volley
from hpcbpx.errors import RunError
from hpcbpx.plan.work import work_of
from hpcbpx.protocol.messages import INLINE_BYTES, Apply, Reply, Status
from hpcbpx.resident import settings
from hpcbpx.resident.route import Route, Task
from hpcbpx.resident.store import Store
from hpcbpx.scheduler.blame import timeout_message
from hpcbpx.scheduler.settings import ASSUMED_RATE


@dataclass(eq=False)
class Attempt:
    """One set of jobs whose answers together give a product. Its lists follow the route's tasks."""

    route: Route
    sums: bool
    width: int
    began: float
    """By the link's clock."""
    coefficients: np.ndarray | None
    """Those of the rows, if the product is sums."""
    answers: list[np.ndarray] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    """How long each reply took; 0 until it has come."""
    busy: list[float] = field(default_factory=list)
    """How long each job held its worker up."""
    unanswered: set[int] = field(default_factory=set)
    slowest: float | None = None
    """Once the product is over: the longest time that a rank which was used took for an average task."""


class _Compiled(NamedTuple):
    jobs: list[Apply]
    volley: Volley | None
    answers: list[np.ndarray]
    """Where the volley leaves them."""


class Exchange:
    """Gets the answers for a panel of vectors: their dots with the stored rows, or the rows' sums."""

    def __init__(self, store: Store) -> None:
        self._store, self._health = store, store.health
        self._coordinator = store.health.coordinator
        self._link, self._jobs = self._coordinator.link, self._coordinator.jobs
        self._compiled: dict[tuple[Route, bool, int], _Compiled] = {}
        self._untried: list[int] = []
        self._trial_answered = 0.0

    def run(self, x: np.ndarray, sums: bool, timeout: float, attempts: list[Attempt]) -> Attempt:
        """Adds its attempts to the list, and returns the one that was complete first."""
        store, health, first = self._store, self._health, len(attempts)
        route = store.route()
        self._untried = [rank for rank in health.ranks if rank not in route.ranks]
        self._send_trials(x, sums, attempts, first)
        attempts.append(done := self._begin(route, x, sums))
        if done.unanswered:
            done = self._wait(attempts, first, x, timeout)
        times = [time * factor for time, factor in zip(done.times, done.route.to_usual, strict=True)]
        health.note_times(dict(zip(done.route.ranks, times, strict=True)), store.tolerate)
        for attempt in attempts[first:]:
            attempt.slowest = max(times, default=0.0)
        return done

    def _wait(self, attempts: list[Attempt], first: int, x: np.ndarray, timeout: float) -> Attempt:
        link, health, heard = self._link, self._health, self._link.now()
        expected = self._work(attempts[-1].route.rows, x) / len(attempts[-1].route.tasks) / ASSUMED_RATE
        while not (done := next((each for each in attempts[first:] if not each.unanswered), None)):
            attempt = attempts[-1]
            latest = max(time for each in attempts[first:] for time in each.times)
            if any(rank in health.failures or not health.is_trusted(rank) for rank in attempt.unanswered):
                due = 0.0
            elif latest or self._trial_answered > attempts[first].began:
                due = (
                    attempt.began
                    + _late_after(latest or self._trial_answered - attempts[first].began)
                    - link.now()
                )
            else:  # lateness is judged against the other ranks, so until one has answered none is late
                due = math.inf
                self._send_trials(x, attempt.sums, attempts, first)  # a rank that was behind may be free now
            wait = min(due, settings.LOOK_SECONDS) if due > 1e-6 else 0.0
            if self._coordinator.hear(link.now() + wait):
                heard = link.now()
                continue
            if timeout and link.now() > heard + timeout:
                raise self._timed_out(timeout)
            health.patience = settings.SILENT_SECONDS + settings.SILENT_FACTOR * max(expected, latest)
            if due > wait + 1e-6:
                continue
            if not (route := self._store.route()).waits:
                attempts.append(self._begin(route, x, attempt.sums))
            elif self._coordinator.hear(link.now() + settings.LATE_SECONDS):
                heard = link.now()
        return done

    def _begin(self, route: Route, x: np.ndarray, sums: bool) -> Attempt:
        key, count = (route, sums, x.shape[1]), len(route.tasks)
        jobs, volley, answers = self._compiled.get(key) or self._compile(route, x, sums)
        coefficients = route.coefficients_for(x) if sums else None
        vectors = [x] * count if coefficients is None else [coefficients[task.rows] for task in route.tasks]
        attempt = Attempt(route, sums, x.shape[1], self._link.now(), coefficients)
        attempt.times, round_ = [0.0] * count, self._jobs.new_round()
        if volley:
            for job, own in zip(jobs, vectors, strict=True):
                job.round, job.vectors = round_, own.tobytes()
            attempt.times, busy = volley.fire(self._jobs.new_ticket(), _volley_late_after)
            if busy is not None:
                attempt.answers, attempt.busy = answers, busy
                return attempt
            del self._compiled[key]
        attempt.answers, attempt.busy, attempt.unanswered = [x[:0]] * count, [0.0] * count, set(route.ranks)
        for index, (task, job, own) in enumerate(zip(route.tasks, jobs, vectors, strict=True)):
            on_reply = partial(self._on_reply, attempt, index, self._jobs.attended_time() - self._link.now())
            self._health.owing[task.rank] += 1
            if volley:
                self._jobs.expect(task.rank, job, on_reply)
            else:
                self._send(task, own, sums, round_, on_reply)
        return attempt

    def _compile(self, route: Route, x: np.ndarray, sums: bool) -> _Compiled:
        jobs = [self._job(task, x, sums, 0) for task in route.tasks]
        sizes = [rows * x.shape[1] * x.itemsize for job in jobs for rows, _ in job.shapes]
        is_small = bool(jobs) and max(sizes) <= INLINE_BYTES and all(job.is_brief for job in jobs)
        volley = self._link.volley(list(zip(route.ranks, jobs, strict=True))) if is_small else None
        answers = (
            [payload.view(x.dtype).reshape(-1, x.shape[1]) for payload in volley.payloads] if volley else []
        )
        if len(self._compiled) >= 2 * settings.ROUTES_KEPT:
            del self._compiled[next(iter(self._compiled))]
        compiled = self._compiled[route, sums, x.shape[1]] = _Compiled(jobs, volley, answers)
        return compiled

    def _job(self, task: Task, x: np.ndarray, sums: bool, round_: int) -> Apply:
        is_brief = self._work(task.count_of_rows, x) <= settings.BRIEF_WORK
        length = self._store.length
        return Apply(
            self._jobs.new_ticket(), round_, task.runs, length, x.shape[1], x.dtype.char, sums, is_brief, None
        )

    def _send(
        self, task: Task, vectors: np.ndarray, sums: bool, round_: int, on_reply: Callable[[Reply], None]
    ) -> None:
        job = self._job(task, vectors, sums, round_)
        job.vectors = vectors.tobytes() if vectors.nbytes <= INLINE_BYTES else None
        self._jobs.send(task.rank, job, on_reply, vectors if job.vectors is None else None)

    def _on_reply(self, attempt: Attempt, index: int, to_attended: float, reply: Reply) -> None:
        if not self._is_done(reply):
            return
        seconds = attempt.times[index] or self._seconds_since(attempt.began + to_attended, reply)
        if attempt.slowest is not None:
            self._health.note_unused_time(
                reply.rank, seconds * attempt.route.to_usual[index], attempt.slowest
            )
            return
        assert reply.payload is not None
        attempt.answers[index] = reply.payload.view(self._store.arithmetic.dtype).reshape(-1, attempt.width)
        attempt.times[index], attempt.busy[index] = seconds, reply.seconds
        attempt.unanswered.remove(reply.rank)

    def _send_trials(self, x: np.ndarray, sums: bool, attempts: list[Attempt], index: int) -> None:
        """A rank that is not needed gets its usual task all the same, once, to show how it is doing."""
        health = self._health
        for rank in [rank for rank in self._untried if not health.owing[rank] and health.is_trusted(rank)]:
            self._untried.remove(rank)
            task = self._store.usual_task(rank)
            vectors = np.zeros((task.count_of_rows, x.shape[1]), x.dtype) if sums else x
            on_reply = partial(self._on_trial_reply, task, attempts, index, self._jobs.attended_time())
            health.owing[rank] += 1
            self._send(task, vectors, sums, self._jobs.new_round(), on_reply)

    def _on_trial_reply(
        self, task: Task, attempts: list[Attempt], index: int, sent: float, reply: Reply
    ) -> None:
        if not self._is_done(reply) or index >= len(attempts):
            return
        attempt, seconds = attempts[index], self._seconds_since(sent, reply)
        if attempt.slowest is None:  # it is no slower than the ranks that are used
            self._trial_answered = self._link.now()
        usual = attempt.route.rows / max(len(attempt.route.tasks), 1)
        seconds *= min(usual / max(task.count_of_rows, 1), settings.SLOW_FACTOR)
        self._health.note_unused_time(reply.rank, seconds, attempt.slowest or seconds)

    def _is_done(self, reply: Reply) -> bool:
        self._health.owing[reply.rank] -= 1
        if reply.status is not Status.DONE:
            self._health.note_failure(reply)
            return False
        self._health.failures.pop(reply.rank, None)
        return True

    def _seconds_since(self, sent: float, reply: Reply) -> float:
        """The time that the master spent in the user's program does not count."""
        return max(self._jobs.attended_time() - sent, reply.seconds, 1e-9)

    def _work(self, rows: int, x: np.ndarray) -> int:
        return work_of(self._store.length, rows, x.shape[1])

    def _timed_out(self, timeout: float) -> RunError:
        health = self._health
        owing = [self._store.node_of[rank] for rank in health.ranks if health.owing[rank]]
        tracebacks = [f"rank {rank}: {text}" for rank, text in health.failures.items()]
        return RunError(timeout_message(timeout, health.nodes, owing), *tracebacks)


def _late_after(latest: float) -> float:
    return settings.LATE_FACTOR * latest + settings.LATE_SECONDS


def _volley_late_after(latest: float) -> float:
    """A volley hears nothing else, not even Ctrl-C, so it waits only briefly for its first reply."""
    return _late_after(latest) if latest else settings.VOLLEY_SECONDS

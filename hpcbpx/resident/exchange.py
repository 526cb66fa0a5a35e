"""One message out to each rank and one back. If a rank is late, the others are asked again without it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hpcbpx.engine.tally import Tally
from hpcbpx.errors import RunError
from hpcbpx.plan.work import work_of
from hpcbpx.protocol.messages import INLINE_BYTES, Apply, Reply, Status
from hpcbpx.resident import settings
from hpcbpx.resident.health import Health
from hpcbpx.resident.route import Route, Task
from hpcbpx.resident.store import Store
from hpcbpx.scheduler.blame import timeout_message
from hpcbpx.scheduler.settings import ASSUMED_RATE


@dataclass(eq=False)
class Attempt:
    """One set of jobs whose answers together give a product."""

    route: Route
    began: float
    """By the clock of `DirectJobs.attended_time`."""
    coefficients: np.ndarray | None
    """Those of the rows, if the product is sums."""
    answers: dict[int, np.ndarray] = field(default_factory=dict)
    times: dict[int, float] = field(default_factory=dict)
    """For each rank that has answered, how long it would have taken for an average task."""
    latest: float = 0.0
    """How long the last reply so far took."""
    is_over: bool = False

    @property
    def is_complete(self) -> bool:
        return len(self.answers) == len(self.route.tasks)


class Exchange:
    """Gets the answers for one panel `x`: its dots with the stored rows, or with `sums` the rows' sums."""

    def __init__(self, store: Store, sums: bool, x: np.ndarray, timeout: float, tally: Tally) -> None:
        self._store, self._sums, self._x, self._timeout, self._tally = store, sums, x, timeout, tally
        self._health: Health = store.health
        self._coordinator = store.health.coordinator
        self._jobs = self._coordinator.jobs
        self._round = self._jobs.new_round()
        self._attempts: list[Attempt] = []
        self._tried: set[int] = set()

    def run(self, meanwhile: Callable[[], None]) -> Attempt:
        """Returns the attempt that was complete first. `meanwhile` is called once the jobs are out."""
        store, link = self._store, self._coordinator.link
        attempt = self._begin(store.route())
        self._try_unused_ranks(attempt)
        expected = self._work(attempt.route.rows) / max(len(attempt.route.tasks), 1) / ASSUMED_RATE
        meanwhile()
        heard = link.now()
        while not (done := next((each for each in self._attempts if each.is_complete), None)):
            due = self._late_after(attempt) - (self._jobs.attended_time() - attempt.began)
            wait = min(due, settings.LOOK_SECONDS) if due > 1e-6 else settings.LATE_SECONDS
            if self._coordinator.hear(link.now() + wait):
                heard = link.now()
                continue
            if self._timeout and link.now() > heard + self._timeout:
                raise RunError(
                    timeout_message(self._timeout, store.health.nodes, self._owing_nodes()), *self._failures()
                )
            self._health.patience = settings.SILENT_SECONDS + settings.SILENT_FACTOR * max(
                expected, attempt.latest
            )
            if due <= wait and not (route := store.route()).waits:
                attempt = self._begin(route)
            elif due == math.inf:  # nobody has answered, and a rank that was behind may be free by now
                self._try_unused_ranks(attempt)
        self._health.note_times(done.times, store.tolerate)
        for each in self._attempts:
            each.is_over = True
        return done

    def _late_after(self, attempt: Attempt) -> float:
        """Lateness is judged against the other ranks, so until one has answered none is late."""
        health = self._health
        unanswered = attempt.route.ranks - attempt.answers.keys()
        if any(rank in health.failures or not health.is_trusted(rank) for rank in unanswered):
            return 0.0
        latest = max(each.latest for each in self._attempts)
        return settings.LATE_FACTOR * latest + settings.LATE_SECONDS if latest else math.inf

    def _begin(self, route: Route) -> Attempt:
        x = self._x
        coefficients = route.coefficients_for(x) if self._sums else None
        attempt = Attempt(route, self._jobs.attended_time(), coefficients)
        self._attempts.append(attempt)
        for task in route.tasks:
            self._send(attempt, task, x if coefficients is None else coefficients[task.rows], self._on_answer)
        return attempt

    def _try_unused_ranks(self, attempt: Attempt) -> None:
        """A rank that is not needed gets its usual task once, to show how it is doing."""
        health, used, x = self._health, attempt.route.ranks, self._x
        for rank in health.ranks if len(used) < len(health.ranks) else ():
            if rank not in used | self._tried and health.is_trusted(rank) and not health.owing[rank]:
                self._tried.add(rank)
                task = self._store.usual_task(rank)
                vectors = np.zeros((task.count_of_rows, x.shape[1]), x.dtype) if self._sums else x
                self._send(attempt, task, vectors, self._on_unused_answer)

    def _send(
        self,
        attempt: Attempt,
        task: Task,
        vectors: np.ndarray,
        on_done: Callable[[Attempt, Task, Reply, float], None],
    ) -> None:
        inline = vectors.nbytes <= INLINE_BYTES
        job = Apply(
            self._jobs.new_ticket(task.rank),
            self._round,
            task.runs,
            self._store.length,
            vectors.shape[1],
            vectors.dtype.char,
            self._sums,
            self._work(task.count_of_rows) <= settings.BRIEF_WORK,
            vectors.tobytes() if inline else None,
        )
        self._health.owing[task.rank] += 1
        self._tally.bytes["sent"] += vectors.nbytes
        self._jobs.send(
            task.rank, job, partial(self._on_reply, attempt, task, on_done), None if inline else vectors
        )

    def _on_reply(
        self,
        attempt: Attempt,
        task: Task,
        on_done: Callable[[Attempt, Task, Reply, float], None],
        reply: Reply,
    ) -> None:
        health = self._health
        health.owing[task.rank] -= 1
        if reply.status is not Status.DONE:
            health.note_failure(reply)
            return
        health.failures.pop(task.rank, None)
        seconds = max(self._jobs.attended_time() - attempt.began, reply.seconds, 1e-9)
        if not attempt.is_over:
            attempt.latest = seconds
        # A rank with a small task is not slow merely because a message takes time.
        usual = attempt.route.rows / max(len(attempt.route.tasks), 1)
        on_done(attempt, task, reply, seconds * min(usual / max(task.count_of_rows, 1), settings.SLOW_FACTOR))

    def _on_answer(self, attempt: Attempt, task: Task, reply: Reply, seconds: float) -> None:
        if attempt.is_over:
            self._on_unused_answer(attempt, task, reply, seconds)
            return
        assert reply.payload is not None
        attempt.answers[task.rank] = reply.payload.view(self._x.dtype).reshape(-1, self._x.shape[1])
        attempt.times[task.rank] = seconds
        kind = "parity" if task.rank in attempt.route.decoding_ranks else "data"
        self._tally.count_reply(
            self._store.node_of[task.rank],
            reply,
            kind,
            self._work(task.count_of_rows),
            self._coordinator.link.now(),
        )
        self._tally.multiplications += task.count_of_rows * self._store.length * self._x.shape[1]

    def _on_unused_answer(self, attempt: Attempt, task: Task, reply: Reply, seconds: float) -> None:
        # One that comes before the product is over is no slower than the ranks that are used.
        slowest = max(attempt.times.values(), default=seconds) if attempt.is_over else seconds
        self._health.note_unused_time(task.rank, seconds, slowest)

    def _work(self, rows: int) -> int:
        return work_of(self._store.length, rows, self._x.shape[1])

    def _owing_nodes(self) -> list[int]:
        return [self._store.node_of[rank] for rank in self._health.ranks if self._health.owing[rank]]

    def _failures(self) -> list[str]:
        return [f"rank {rank}: {text}" for rank, text in self._health.failures.items()]

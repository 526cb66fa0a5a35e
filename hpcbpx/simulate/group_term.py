"""One group under one master, in virtual time: the real scheduler and workers, but no numbers."""

import math
from dataclasses import dataclass, field, replace

from hpcbpx.dispatch.tasks import Task
from hpcbpx.engine.groups.head_start import may_start_early, rows_to_guess_from
from hpcbpx.engine.groups.layouts import Group
from hpcbpx.engine.tally import Tally
from hpcbpx.errors import RunError
from hpcbpx.plan.tiling import Tile, spans
from hpcbpx.protocol.messages import Computation, Read, Reply
from hpcbpx.simulate.case import Case
from hpcbpx.simulate.dry_run import Rounds
from hpcbpx.simulate.meter import Meter
from hpcbpx.simulate.pipe import Pipe
from hpcbpx.simulate.sample import Sample
from hpcbpx.simulate.virtual import Behaviour
from hpcbpx.worker.state import Command


@dataclass(frozen=True)
class Storage:
    """Where the groups read and write: the shared file system, or rank 0."""

    operands: Pipe
    result: Pipe
    step: float
    """The length of a pipe's slots."""


@dataclass
class Played:
    """One attempt, played to its end as if nobody withdrew it."""

    tally: Tally = field(default_factory=Tally)
    shares: list[tuple[float, float]] = field(default_factory=list)
    """Times, and the share that is verified from then on."""
    end: float = math.inf
    failure: str = ""


class _GroupMeter(Meter):
    """The master is one of the workers, so its time is that worker's too. Files are read over the links."""

    def __init__(
        self, case: Case, group: Group, behaviours: dict[int, Behaviour], master: int, storage: Storage
    ) -> None:
        self._master_speed = speed = behaviours[master].speed
        machine = replace(case.machine, message_seconds=case.machine.message_seconds / speed)
        super().__init__(group.layout, machine, behaviours, 1.0, case.disk_rate)
        self._master = self._reader = self._ranks[master]
        self._storage = storage
        self._link_rate = machine.bandwidth if case.files_use_links else math.inf
        self._links = [Pipe(self._link_rate, storage.step) for _ in group.nodes]
        self._in_round = False
        self._setting, self._nodes_read = group.setting, bool(case.read_on_nodes)
        self._read_by = 0.0

    def _starts_early(self) -> bool:
        """The operands are taken to be plain, so that the nodes get their head start wherever they may."""
        return self._nodes_read and may_start_early(self._setting, self._round.plan.problem.shape.depth)

    def read_operands(self, size: float) -> None:
        self._in_round, self._master.owed = False, 0.0
        depth = self._round.plan.problem.shape.depth
        if not self._starts_early():
            super().read_operands(size)
            return
        super().read_operands(size * rows_to_guess_from(depth) / depth)
        # The master's own worker does nothing meanwhile, as both use one link and one core.
        end = self._through(self._storage.operands, self._master.window, self.now(), size, self._master_speed)
        paging_and_norms = size / self._machine.page_rate + size / 2 / self._machine.copy_rate
        self._read_by = end + paging_and_norms / self._master_speed

    def has_operands(self) -> bool:
        return self.now() >= self._read_by

    def read_files(self, size: float) -> None:
        self._use(self._storage.operands, size)

    def write_file(self, size: float) -> None:
        self._use(self._storage.result, size)

    def work_for(self, seconds: float) -> None:
        super().work_for(seconds / self._master_speed)
        self._master.owed += self._in_round * seconds

    def receive(self, until: float) -> Reply | None:
        if reply := super().receive(until):
            self._in_round = True
            self._master.owed += self._machine.message_seconds * self._master_speed
        self._waited = 0.0  # its core is a worker's too, so it gets no pages while it waits
        return reply

    def _use(self, pipe: Pipe, size: float) -> None:
        end = self._through(pipe, self._master.window, self.now(), size, self._master_speed)
        self.spend(end - self.now())
        super().work_for(size / self._machine.page_rate / self._master_speed)  # its array, or the page cache

    def _through(self, pipe: Pipe, window: int, start: float, size: float, speed: float) -> float:
        rate = min(self._link_rate, speed * min(self._disk_rate, self._machine.copy_rate))
        return max(pipe.carry(start, size, rate), self._links[window].carry(start, size, rate))

    def _obey(self, rank: int, commands: list[Command]) -> None:
        self._reader = self._ranks[rank]
        super()._obey(rank, commands)

    def _seconds(self, job: Computation) -> float:
        window, speed = self._reader.window, self._reader.behaviour.speed
        start = max(self._time, self._read_by) if self._reader is self._master else self._time
        if not isinstance(job, Read):
            return (start - self._time) * speed + super()._seconds(job)
        end = self._through(self._storage.operands, window, start, job.target.nbytes, speed)
        # A node reads slab by slab, and copies each into its piece.
        return (end - self._time) * speed + job.target.nbytes / self._machine.copy_rate


class Term:
    """Its clock runs ahead of rank 0's, since it plays each task at once."""

    def __init__(
        self, case: Case, group: Group, behaviours: dict[int, Behaviour], master: int, storage: Storage
    ) -> None:
        self._setting = group.setting
        self._meter = _GroupMeter(case, group, behaviours, master, storage)
        sample = Sample(group.layout, group.setting, case.machine, (), 1.0, 1)
        self.rounds = Rounds(case, group.setting, sample, self._meter)

    def play(self, task: Task, start: float) -> Played:
        meter, rounds, tile = self._meter, self.rounds, task.tile
        played = Played()
        rounds.tally = played.tally
        meter.wait_until(start)
        tile = Tile(tile.columns, tile.rows, tile.symmetry) if self._setting.swapped else tile
        sides = tile.shape(0)
        step = self._setting.tiling((sides.rows, sides.columns)).step.depth

        def on_progress(share: float) -> None:
            done = depth.start - task.depth.start + share * (depth.stop - depth.start)
            played.shares.append((meter.now(), done / len(task.depth)))

        try:
            for depth in spans(task.depth.stop, step, task.depth.start):
                rounds.play(tile, depth, on_progress)
            rounds.forget_operands()
            rounds.write(tile)
        except RunError as error:
            played.failure = str(error)
        played.end = meter.now()
        return played

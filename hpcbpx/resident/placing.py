"""Bring stripes to the nodes. The master sends each line once, and the nodes do the rest.

A line goes to the node that stores it. That node relays it to the nodes of the stripe's projections, which
encode. Where a rank is silent the master sends the line itself, or the column is left absent.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import partial

import numpy as np

from hpcbpx.host import scratch
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.options import Options
from hpcbpx.plan.pieces import Encoding
from hpcbpx.protocol.messages import MASTER, Encode, Forward, Load, Location, Place, Reply, Status
from hpcbpx.resident import settings
from hpcbpx.resident.coding import encoding_of
from hpcbpx.resident.health import Health
from hpcbpx.resident.stored import Room, Stored

Step = Enum("Step", "UNDER_WAY DONE FAILED")


@dataclass(eq=False)
class _Write:
    """A job that writes to a node's memory."""

    rank: int
    target: Location
    began: float
    relayed_by: int | None = None
    step: Step = Step.UNDER_WAY


@dataclass(eq=False)
class _Column:
    """One column of a stripe on its way."""

    index: int
    node: int
    rank: int | None = None
    write: _Write | None = None
    """The job that writes the column itself."""
    lines: dict[int, _Write] = field(default_factory=dict)
    """For a projection, the jobs that bring its sources."""
    is_settled: bool = False


@dataclass(eq=False)
class _Task:
    """One stripe on its way."""

    stored: Stored
    stripe: int
    lines: list[np.ndarray]
    columns: list[_Column]
    round: int


class Placing:
    """Stripes on their way. On each node, `staging` has `slots` places for the lines to be encoded."""

    def __init__(
        self,
        health: Health,
        arithmetic: Arithmetic,
        options: Options,
        staging: Room,
        slots: int,
        slot_bytes: int,
    ) -> None:
        self._health, self._jobs = health, health.coordinator.jobs
        self._now = self._jobs.attended_time
        self._arithmetic, self._options = arithmetic, options
        self._staging = staging
        self._free = {
            node: [offset + slot * slot_bytes for slot in range(slots)]
            for node, offset in staging.offsets.items()
        }
        self._unwanted: set[_Write] = set()
        """Lines that are still on their way into a slot, which is free again when they arrive."""
        self._tasks: list[_Task] = []
        self._loads: list[_Write] = []
        self._stripe_bytes = 0
        self._usual_seconds: float | None = None
        self.heard = self._now()

    @property
    def is_idle(self) -> bool:
        return not self._tasks

    @property
    def wants_more(self) -> bool:
        on_link = sum(load.target.nbytes for load in self._loads)
        has_room = on_link <= (settings.STRIPES_ON_LINK - 1) * self._stripe_bytes
        return self.is_idle or (has_room and len(self._tasks) < settings.STRIPES_UNDER_WAY)

    def add(self, stored: Stored, stripe: int, values: np.ndarray) -> None:
        own, coding = stored.section.stripes[stripe], stored.section.coding
        lines = [values[line * coding.b * own.width :][: coding.b * own.width] for line in range(coding.k)]
        columns = [
            _Column(index, node, is_settled=not own.places[index]) for index, node in enumerate(own.nodes)
        ]
        self._tasks.append(_Task(stored, stripe, lines, columns, self._jobs.new_round()))
        self._stripe_bytes = values.nbytes
        self.heard = self._now()
        self.advance()

    def advance(self) -> None:
        """Start whatever can be started, and give up what cannot be done."""
        for task in self._tasks:
            for column in task.columns:
                if not column.is_settled:
                    self._advance(task, column)
        self._tasks = [task for task in self._tasks if not all(column.is_settled for column in task.columns)]
        self._loads = [load for load in self._loads if load.step is Step.UNDER_WAY and self._is_up(load.rank)]

    def _advance(self, task: _Task, column: _Column) -> None:
        if column.write and column.write.step is Step.DONE:
            self._settle(task, column, stored=True)
            return
        if column.rank is None or not self._is_up(column.rank):
            # Another rank of the node starts afresh. It writes the same values, so a late write does no harm.
            self._give_slots_back(column)
            ranks = list(filter(self._is_up, self._health.nodes[column.node].ranks))
            column.rank, column.write = ranks[task.stripe % len(ranks)] if ranks else None, None
        if column.rank is None:
            self._settle(task, column, stored=False)
        elif column.write:
            self._watch(column.write)
        elif column.index < len(task.lines):
            column.write = self._load(task, column, task.lines[column.index])
        elif self._options.encode_on == "master":
            column.write = self._load(task, column, self._encoded_here(task, column))
        else:
            self._encode_on_node(task, column, column.rank)

    def _encode_on_node(self, task: _Task, column: _Column, rank: int) -> None:
        wanted = [line for line, values in enumerate(task.lines) if len(values)]
        if not column.lines and len(self._free[column.node]) < len(wanted):
            if not self._will_free_slots(column):
                self._settle(task, column, stored=False)
            return
        # Slots are taken for all lines at once, or two stripes could each wait for the other's.
        holders = [task.columns[line] for line in wanted]
        if not column.lines and self._options.relay != "off" and not all(each.is_settled for each in holders):
            return
        for line, holder in zip(wanted, holders, strict=True):
            write = column.lines.get(line)
            if write and not self._is_hanging(write):
                continue
            if not self._free[column.node]:
                self._settle(task, column, stored=False)
                return
            if write:
                self._unwanted.add(write)
            column.lines[line] = self._bring_line(task, column, rank, line, None if write else holder.write)
        if all(write.step is Step.DONE for write in column.lines.values()):
            shapes = [values.shape for values in task.lines]
            sources: list[Place] = [
                column.lines[line].target if line in column.lines else self._location(0, shape)
                for line, shape in enumerate(shapes)
            ]
            column.write = write = _Write(rank, self._target(task, column), self._now())
            job = Encode(
                self._jobs.new_ticket(),
                task.round,
                self._arithmetic,
                write.target,
                sources,
                self._encoding(task, column),
            )
            # A frozen rank reads the slots when it thaws, so their room must stay reserved too.
            self._jobs.send(rank, job, self._on_written(write, column.node, task.stored.room, self._staging))

    def _bring_line(self, task: _Task, column: _Column, rank: int, line: int, held: _Write | None) -> _Write:
        values, jobs = task.lines[line], self._jobs
        write = _Write(rank, self._location(self._free[column.node].pop(), values.shape), self._now())
        on_reply, ticket = self._on_written(write, column.node, self._staging), jobs.new_ticket()
        if held and held.step is Step.DONE and self._is_up(held.rank) and self._options.relay != "off":
            write.relayed_by = held.rank
            jobs.send(rank, Load(ticket, task.round, write.target, held.rank), on_reply)
            jobs.send(held.rank, Forward(jobs.new_ticket(), task.round, held.target, rank, ticket))
        else:
            self._loads.append(write)
            jobs.send(rank, Load(ticket, task.round, write.target, MASTER), on_reply, values)
        return write

    def _load(self, task: _Task, column: _Column, values: np.ndarray) -> _Write:
        assert column.rank is not None
        write = _Write(column.rank, self._target(task, column), self._now())
        self._loads.append(write)
        job = Load(self._jobs.new_ticket(), task.round, write.target)
        self._jobs.send(write.rank, job, self._on_written(write, column.node, task.stored.room), values)
        return write

    def _on_written(self, write: _Write, node: int, *rooms: Room) -> Callable[[Reply], None]:
        return partial(self._written, write, node, [room.begin_write(node) for room in rooms])

    def _written(self, write: _Write, node: int, ends: list[Callable[[], None]], reply: Reply) -> None:
        for end_write in ends:
            end_write()
        self.heard = self._now()
        write.step = Step.DONE if reply.status is Status.DONE else Step.FAILED
        if write.step is Step.FAILED:
            self._health.note_failure(reply)
        if write in self._loads:
            self._usual_seconds = max(
                self.heard - write.began, settings.LOAD_MEMORY * (self._usual_seconds or 0.0)
            )
        if write in self._unwanted:
            self._unwanted.remove(write)
            self._free[node].append(write.target.offset)

    def _settle(self, task: _Task, column: _Column, stored: bool) -> None:
        column.is_settled = True
        self._give_slots_back(column)
        if not stored:
            task.stored.absent.add((task.stripe, column.index))

    def _give_slots_back(self, column: _Column) -> None:
        # An encoding that is still to run would write whatever the slots hold by then over the column.
        if not (column.write and column.write.step is Step.UNDER_WAY):
            for write in column.lines.values():
                if write.step is Step.UNDER_WAY:
                    self._unwanted.add(write)
                else:
                    self._free[column.node].append(write.target.offset)
        column.lines = {}

    def _will_free_slots(self, column: _Column) -> bool:
        return any(other.lines for task in self._tasks for other in task.columns if other.node == column.node)

    def _patience(self) -> float:
        if self._usual_seconds is None:
            return settings.SILENT_SECONDS + self._stripe_bytes / settings.SLOWEST_LINK
        return settings.SILENT_SECONDS + settings.SILENT_FACTOR * self._usual_seconds

    def _is_up(self, rank: int) -> bool:
        return self._health.is_up(rank, self._patience())

    def _is_hanging(self, write: _Write) -> bool:
        if write.step is not Step.UNDER_WAY or write.relayed_by is None:
            return False
        self._watch(write)
        return not self._is_up(write.relayed_by) or self._now() - write.began > 2 * self._patience()

    def _watch(self, write: _Write) -> None:
        if self._now() - write.began > settings.PING_SECONDS:
            for rank in filter(None, (write.rank, write.relayed_by)):
                self._health.ping(rank)

    def _encoded_here(self, task: _Task, column: _Column) -> np.ndarray:
        values = scratch.empty(self._target(task, column).shape, self._arithmetic.operand_type)
        self._encoding(task, column).run(self._arithmetic, values, task.lines, 1)
        return values

    @staticmethod
    def _encoding(task: _Task, column: _Column) -> Encoding:
        section, length = task.stored.section, task.lines[0].shape[1]
        own = section.stripes[task.stripe]
        return encoding_of(section.coding, column.index, own.width, len(own.vectors), length)

    def _target(self, task: _Task, column: _Column) -> Location:
        rows, length = task.stored.section.stripes[task.stripe].places[column.index], task.lines[0].shape[1]
        offset = task.stored.room.offsets[column.node] + rows.start * length * task.lines[0].itemsize
        return self._location(offset, (len(rows), length))

    def _location(self, offset: int, shape: Sequence[int]) -> Location:
        return Location.packed(offset, (shape[0], shape[1]), self._arithmetic.operand_type)

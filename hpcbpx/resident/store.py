"""The sections that the nodes hold of one matrix: loading them, and rebuilding them after a loss."""

import contextlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from hpcbpx.engine.arrays import transposed
from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.setting import Setting
from hpcbpx.errors import RunError
from hpcbpx.host import scratch
from hpcbpx.matrix import Matrix
from hpcbpx.numerics.floats import Floats
from hpcbpx.plan.tiling import spans
from hpcbpx.resident import capacity, settings
from hpcbpx.resident.health import Health, Standing
from hpcbpx.resident.layout import Geometry, Section
from hpcbpx.resident.placing import Placing
from hpcbpx.resident.reader import read_vectors
from hpcbpx.resident.route import Route, Task
from hpcbpx.resident.source import Source
from hpcbpx.resident.stored import Room, Stored
from hpcbpx.resident.survey import CHANGED, Survey
from hpcbpx.resident.upload import Prepared, Upload
from hpcbpx.scheduler.blame import timeout_message


class Store:
    """Holds the first `resident` of `count` vectors, each of `length` entries, on the nodes."""

    def __init__(
        self, coordinator: Coordinator, source: Source, setting: Setting, arithmetic: Floats
    ) -> None:
        self.source, self.setting, self.arithmetic = source, setting, arithmetic
        rows, columns = source.matrix.shape
        self.by_rows = rows >= columns
        """Whether the vectors are the matrix's rows."""
        self.count, self.length = max(rows, columns), min(rows, columns)
        self.vector_bytes = self.length * arithmetic.dtype.itemsize
        self.tolerate = setting.scheme.tolerate
        self.health = Health(coordinator, setting.nodes)
        self.node_of = {rank: index for index, node in enumerate(setting.nodes) for rank in node.ranks}
        self.survey = Survey(arithmetic, self.count, self.length)
        self.sections: list[Stored] = []
        self.room = capacity.room_in(setting.budget)
        """The bytes that it may take on each node."""
        self._limits = {
            window: coordinator.reserved(window) + count * self.room
            for window, count in Counter(node.window for node in setting.nodes).items()
        }
        line_bytes = max(min(settings.LINE_BYTES, self.room // settings.LINES_IN_BUDGET), 1)
        self.geometry = Geometry(
            arithmetic, self.vector_bytes, line_bytes, setting.scheme.name == "replication"
        )
        self._route_for = lru_cache(settings.ROUTES_KEPT)(self._compile)

    @property
    def resident(self) -> int:
        return self.sections[-1].section.vectors.stop if self.sections else 0

    @property
    def vectors(self) -> Matrix:
        return self.source.matrix if self.by_rows else transposed(self.source.matrix)

    def load(self) -> int:
        """Place as much as fits, and survey all. Returns the room that all of it would take on a node."""
        nodes = sorted(self.health.nodes_up(math.inf)) or [0]
        tolerate = min(self.tolerate, len(nodes) - 1)
        whole = capacity.lay_out(self.geometry, self.count, nodes, tolerate)
        room = self.room
        # A frozen rank may hold on to some of the room, which only reserving shows.
        while not (
            upload := self.begin(capacity.what_fits(self.geometry, whole, nodes, tolerate, room), True)
        ):
            room = int(room * (1 - settings.FREE_SHARE))
        self.sections = list(upload.sections)
        with contextlib.closing(upload):
            self.drive(upload, math.inf)
        for vectors, values in self._blocks_from(self.resident):
            self.survey.add(vectors, values)
        if self.survey.finish():
            for vectors, values in self._blocks_from(0):
                self.survey.sketch_again(vectors, self._cleaned(values))
        scratch.release()  # products need none of the pages that the stripes passed through
        return capacity.need_of(whole, self.vector_bytes, self.room)

    def begin(self, sections: Sequence[Section], first_time: bool = False) -> Upload | None:
        """Reserve room for these sections, and start reading them. None if there is too little room."""
        coordinator, nodes = self.health.coordinator, self.setting.nodes
        staging = capacity.Staging.of(sections, self.vector_bytes, self.room)
        sizes = [{node: rows * self.vector_bytes for node, rows in each.rows.items()} for each in sections]
        sizes.append({node: staging.size for each in sections for node in each.nodes if staging.size})
        rooms = [Room(coordinator) for _ in sizes]
        if not all(room.reserve(nodes, own, self._limits) for room, own in zip(rooms, sizes, strict=True)):
            for room in rooms:
                room.release()
            return None
        stored = [Stored(section, room) for section, room in zip(sections, rooms, strict=False)]
        placing = Placing(
            self.health, self.arithmetic, self.setting.options, rooms[-1], staging.slots, staging.slot_bytes
        )
        return Upload(stored, self._prepare(stored, first_time), placing, rooms[-1], coordinator)

    def replace(self, index: int, stored: Stored) -> None:
        self.sections[index].room.release()
        self.sections[index] = stored
        self._route_for.cache_clear()

    def route(self) -> Route:
        return self._route_for(self.health.standings())

    def usual_task(self, rank: int) -> Task:
        """What the rank multiplies on a good day."""
        tasks = self._route_for((Standing.GOOD,) * len(self.health.ranks)).tasks
        return next((task for task in tasks if task.rank == rank), Task(rank, (), slice(0, 0)))

    def largest_holding(self) -> int:
        return capacity.fullest_node((stored.section for stored in self.sections), self.vector_bytes)

    def inflation(self, scaled_only: bool = False) -> float:
        """About the largest stored entry over the norm of its column. Scaling and summing raise it."""
        norms, inflation = np.where(self.survey.column_norms, self.survey.column_norms, 1), 0.0
        for stored in self.sections:
            largest = 0.0 if stored.peaks is None else (stored.peaks / norms).max()
            inflation = max(inflation, stored.section.coding.k**0.5 * max(largest, not scaled_only))
        return inflation

    def close(self) -> None:
        for stored in self.sections:
            stored.room.release()
        self.sections = []
        self._route_for.cache_clear()

    def _compile(self, standings: tuple[Standing, ...]) -> Route:
        return Route(self.sections, self.setting.nodes, standings, self.count, self.vector_bytes)

    def drive(self, upload: Upload, until: float) -> None:
        """Move it at full speed, to its end or until that time."""
        coordinator, timeout = self.health.coordinator, self.setting.options.timeout
        upload.step()
        while not upload.is_finished and coordinator.link.now() < until:
            if coordinator.hear(coordinator.link.now() + settings.POLL_SECONDS):
                coordinator.catch_up()
            elif timeout and coordinator.jobs.attended_time() > upload.placing.heard + timeout:
                owing = [node for rank, node in self.node_of.items() if coordinator.jobs.silence(rank)]
                raise RunError(timeout_message(timeout, self.setting.nodes, owing))
            upload.step()

    def _read(self, ranges: Sequence[range]) -> Iterator[np.ndarray]:
        stop = ranges[-1].stop if ranges else 0
        return read_vectors(self.vectors, ranges, stop, self.arithmetic.dtype, self._slab_bytes)

    @property
    def _slab_bytes(self) -> int:
        room = min(self.setting.budget.master, self.count * self.vector_bytes)
        return int(min(settings.SLAB_BYTES, room * settings.SLAB_SHARE))

    def _prepare(self, sections: Sequence[Stored], first_time: bool) -> Iterator[Prepared]:
        stripes = [(stored, *each) for stored in sections for each in enumerate(stored.section.stripes)]
        blocks = self._read([stripe.vectors for *_, stripe in stripes])
        for (stored, index, stripe), values in zip(stripes, blocks, strict=True):
            if first_time:
                self.survey.add(stripe.vectors, values)
            elif not self.survey.recognises(stripe.vectors, self._cleaned(values)):
                raise RunError(CHANGED)
            stored.scale(index, values, self.survey.norms[stripe.vectors.start : stripe.vectors.stop])
            yield stored, index, values

    def _blocks_from(self, start: int) -> Iterator[tuple[range, np.ndarray]]:
        step = max(1, self._slab_bytes // 4 // self.vector_bytes)
        ranges = [range(part.start, part.stop) for part in spans(self.count, step, start)]
        return zip(ranges, self._read(ranges), strict=True)

    def _cleaned(self, values: np.ndarray) -> np.ndarray:
        if self.survey.has_nan:
            values[np.isnan(values)] = 0
        return values

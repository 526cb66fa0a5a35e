"""One product on one day, with the real plan, master and workers, but no numbers."""

import math
from collections import Counter
from dataclasses import astuple, dataclass, replace

from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.orders import Access
from hpcbpx.engine.setting import Setting
from hpcbpx.engine.tally import WAYS, Tally
from hpcbpx.errors import RunError
from hpcbpx.options import Options
from hpcbpx.plan.pieces import A, B
from hpcbpx.plan.schemes import splits_depth
from hpcbpx.plan.tiling import Tile
from hpcbpx.plan.work import Role, Shape
from hpcbpx.simulate.case import Case, Day
from hpcbpx.simulate.meter import Meter
from hpcbpx.simulate.sample import Sample
from hpcbpx.simulate.virtual import Behaviour

_ENOUGH_MESSAGES = 600
# What BLAS, HDF5 and MPI touch during a product; benchmarks/planner.py checks the sums.
_RANK_BYTES = 4 << 20
_MASTER_BYTES = 4 << 20
_READER_BYTES = 30 << 20  # a worker that reads files loads HDF5, and goes slab by slab


@dataclass(frozen=True)
class Outcome:
    """What a product would take."""

    seconds: float
    """Infinite if the run would fail."""
    bytes: dict[str, int]
    multiplications: int
    messages: int
    recovered_fraction: float
    reassigned_fraction: float
    node_memory: int
    master_memory: int
    extrapolated: bool
    """Only some of the nodes or rounds were played."""


def name_plan(setting: Setting) -> tuple[str, list[str]]:
    """The code's name and the warnings, from a plan that is quick to make for any cluster."""
    tile = setting.tiling().step
    gram = setting.problem.gram and tile.rows == setting.problem.shape.rows
    if not splits_depth(setting.scheme, replace(setting.problem, shape=tile, gram=gram)):
        tile, gram = Shape(1, 1, 1), False
    plan = setting.plan(tile, gram)
    return plan.code, [*setting.scheme.warnings, *plan.warnings]


def dry_run(case: Case, options: Options, day: Day, full: bool = False) -> Outcome:
    """Unless `full`, a few nodes stand for a large cluster, and the first rounds for a long product."""
    setting = case.setting(options)
    run = _Run(case, setting, Sample.of(case, setting, day, full))
    rounds = ((tile, depth) for tile in run.tiling for depth in run.tiling.depths())
    try:
        run.play(*next(rounds))
        first, first_volume = run.totals(), run.volume
        for tile, depth in rounds:
            run.play(tile, depth)
            if not full and run.tally.messages > _ENOUGH_MESSAGES:
                break
    except RunError:
        return run.outcome(run.totals() | {"seconds": math.inf}, False)
    totals = run.totals()
    if cut_short := next(rounds, None) is not None:
        # The first round is no guide, since the master does not know the nodes' speeds yet.
        more = (run.tiling.volume - run.volume) / (run.volume - first_volume)
        totals = {name: total + more * (total - first[name]) for name, total in totals.items()}
    return run.outcome(totals, cut_short)


def _read_nothing(target: object) -> None:
    """A node's read takes time, and fills in no numbers."""


class _Run:
    def __init__(self, case: Case, setting: Setting, sample: Sample) -> None:
        self.tiling = setting.tiling()
        self.tally = Tally()
        self.volume = 0
        self._tile_bytes = 0
        self._case, self._setting, self._sample = case, setting, sample
        least = 2 * math.prod(astuple(self.tiling.step)) / (case.machine.flops * sum(case.node_sizes))
        least += self._operand_bytes(self.tiling.step, setting.problem.gram) / case.disk_rate
        behaviours = {
            rank: Behaviour(own.speed or 1.0, own.fails_at * least if own.speed else 0.0, changes=own.changes)
            for node, own in zip(sample.layout.nodes, sample.day, strict=True)
            for rank in node.ranks
        }
        self._meter = Meter(sample.layout, sample.machine, behaviours, sample.scale)
        self._coordinator = Coordinator(self._meter, sample.layout)
        self._a: tuple[slice, slice] | None = None
        self._a_key = self._coordinator.new_key()

    def play(self, tile: Tile, depth: slice) -> None:
        case, meter, coordinator = self._case, self._meter, self._coordinator
        shape, gram, rows = tile.shape(depth.stop - depth.start), tile.gram, tile.rows
        if self._sample.scale == 1:  # a sample's part of a tile is not symmetric
            self.tally.tile = tile
        plan = self._sample.setting.plan(*self._sample.share(self._setting, shape, gram))
        operands = fresh = self._operand_bytes(shape, gram)
        if self._a == (depth, rows) and not plan.summed:
            fresh -= self._operand_bytes(shape, True)
        else:
            coordinator.release(self._a_key)
            self._a, self._a_key = (depth, rows), coordinator.new_key()
        keys = {A: self._a_key, B: self._a_key if plan.problem.gram else coordinator.new_key()}
        round_ = self._sample.setting.round(plan, keys, frozenset([self._a_key] * (not plan.summed)))
        access = Access(readers=dict.fromkeys((A, B) if case.read_on_nodes else (), lambda _: _read_nothing))
        result = shape.rows * shape.columns * case.arithmetic.result_type.itemsize
        self._tile_bytes = max(self._tile_bytes, operands + result * (1 + bool(depth.start)))
        meter.begin(round_)
        meter.spend(fresh / case.disk_rate)
        meter.read_through(fresh)  # for the norms
        coordinator.run(round_, meter, self.tally, access)
        meter.work_through(result * bool(depth.start))
        if depth.stop == self._setting.problem.shape.depth:
            meter.spend(result * (1 + tile.mirrored) / case.disk_rate)
        self.volume += math.prod(astuple(shape))

    def totals(self) -> dict[str, float]:
        """The sums over the rounds so far, scaled up to the whole cluster."""
        scale, tally = self._sample.scale, self.tally
        totals = Counter({way: scale * tally.bytes[way] for way in WAYS})
        passed_on = (scale - 1) * self._meter.seeded
        totals.update({"sent": -passed_on, "relayed": passed_on})
        return dict(totals) | {
            "seconds": self._meter.now(),
            "multiplications": scale * tally.multiplications,
            "messages": scale * tally.messages,
        }

    def outcome(self, totals: dict[str, float], cut_short: bool) -> Outcome:
        sample = self._sample
        node_memory = max(
            arena.peak + sum(self._meter.answer_peak[rank] for rank in node.ranks)
            for node, arena in zip(sample.layout.nodes, self._coordinator.scheduler.state.arenas, strict=True)
        )
        return Outcome(
            totals["seconds"],
            {way: round(totals[way]) for way in WAYS},
            round(totals["multiplications"]),
            round(totals["messages"]),
            self.tally.fraction(Role.PARITY),
            self.tally.fraction(Role.REASSIGNED),
            node_memory
            + (_RANK_BYTES + _READER_BYTES * self._case.read_on_nodes) * max(self._case.node_sizes),
            self._tile_bytes + round(self._meter.scratch_peak) + _MASTER_BYTES,
            cut_short or sample.scale > 1 or sample.merged > 1,
        )

    def _operand_bytes(self, shape: Shape, gram: bool) -> int:
        width = shape.rows + (0 if gram else shape.columns)
        return shape.depth * width * self._case.arithmetic.operand_type.itemsize

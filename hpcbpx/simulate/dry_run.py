"""One product on one day, with the real plan, master and workers, but no numbers."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace

from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.orders import Access
from hpcbpx.engine.prepare import prepare_nodes
from hpcbpx.engine.setting import Setting
from hpcbpx.engine.tally import WAYS, Tally
from hpcbpx.errors import RunError
from hpcbpx.options import Options
from hpcbpx.plan.layout import Node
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
    rounds: int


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
    sample, tiling = Sample.of(case, setting, day, full), setting.tiling()
    least = 2 * math.prod(astuple(tiling.step)) / (case.machine.flops * sum(case.node_sizes))
    least += _operand_bytes(case, tiling.step, setting.problem.gram) / case.disk_rate
    behaviours = behaviours_of(sample.layout.nodes, sample.day, least)
    run = Rounds(
        case, setting, sample, Meter(sample.layout, sample.machine, behaviours, sample.scale, case.disk_rate)
    )

    def play(tile: Tile, depth: slice) -> None:
        run.play(tile, depth)
        if depth.stop == tiling.whole.depth:
            run.write(tile)

    rounds = ((tile, depth) for tile in tiling for depth in tiling.depths())
    try:
        play(*next(rounds))
        first, first_volume = run.totals(), run.volume
        for tile, depth in rounds:
            play(tile, depth)
            if not full and run.tally.messages > _ENOUGH_MESSAGES:
                break
    except RunError:
        return run.outcome(run.totals() | {"seconds": math.inf}, False)
    totals = run.totals()
    if cut_short := next(rounds, None) is not None:
        # The first round is no guide, since the master does not know the nodes' speeds yet.
        more = (tiling.volume - run.volume) / (run.volume - first_volume)
        totals = {name: total + more * (total - first[name]) for name, total in totals.items()}
    return run.outcome(totals, cut_short)


def _read_nothing(target: object) -> None:
    """A node's read takes time, and fills in no numbers."""


def behaviours_of(nodes: Sequence[Node], day: Day, seconds: float) -> dict[int, Behaviour]:
    """By rank. A node's `fails_at` is a share of these seconds."""
    return {
        rank: Behaviour(
            own.speed or 1.0, own.fails_at * seconds if own.speed else 0.0, changes=own.changes, link=own.link
        )
        for node, own in zip(nodes, day, strict=True)
        for rank in node.ranks
    }


def _operand_bytes(case: Case, shape: Shape, gram: bool) -> int:
    width = shape.rows + (0 if gram else shape.columns)
    return shape.depth * width * case.arithmetic.operand_type.itemsize


class Rounds:
    """One master and its nodes, which play one round after another."""

    def __init__(self, case: Case, setting: Setting, sample: Sample, meter: Meter) -> None:
        self.tally = Tally()
        self.volume = 0
        self._tile_bytes = 0
        self._case, self._setting, self._sample, self._meter = case, setting, sample, meter
        self._coordinator = Coordinator(self._meter, sample.layout)
        self._step = setting.tiling().step
        self._a: tuple[slice, slice] | None = None
        self._a_key = self._coordinator.new_key()

    def play(self, tile: Tile, depth: slice, on_progress: Callable[[float], None] | None = None) -> None:
        case, meter, coordinator = self._case, self._meter, self._coordinator
        shape, gram, rows = tile.shape(depth.stop - depth.start), tile.gram, tile.rows
        if self._sample.scale == 1:  # a sample's part of a tile is not symmetric
            self.tally.tile = tile
        plan = self._sample.setting.plan(*self._sample.share(self._setting, shape, gram))
        operands = fresh = _operand_bytes(case, shape, gram)
        if self._a == (depth, rows):
            fresh -= _operand_bytes(case, shape, True)
        else:
            coordinator.release(self._a_key)
            self._a, self._a_key = (depth, rows), coordinator.new_key()
        keys = {A: self._a_key, B: self._a_key if plan.problem.gram else coordinator.new_key()}
        if not self._setting.reuses_a(plan, self._step):
            self._a = None
        round_ = self._sample.setting.round(plan, keys, frozenset([self._a_key] if self._a else []))
        access = Access(readers=dict.fromkeys((A, B) if case.read_on_nodes else (), lambda _: _read_nothing))
        result = shape.rows * shape.columns * case.arithmetic.result_type.itemsize
        self._tile_bytes = max(self._tile_bytes, operands + result * (1 + bool(depth.start)))
        meter.begin(round_)
        prepare_nodes(coordinator, self._sample.setting, plan)
        meter.read_operands(fresh)
        coordinator.run(round_, meter, self.tally, access, on_progress)
        meter.work_through(result * bool(depth.start))
        self.volume += math.prod(astuple(shape))

    def write(self, tile: Tile) -> None:
        shape, entry = tile.shape(0), self._case.arithmetic.result_type.itemsize
        self._meter.write_file(shape.rows * shape.columns * entry * (1 + tile.mirrored))

    def forget_operands(self) -> None:
        self._a = None

    @property
    def node_memory(self) -> int:
        arenas, case = self._coordinator.scheduler.state.arenas, self._case
        fullest = max(
            arena.peak + sum(self._meter.answer_peak[rank] for rank in node.ranks)
            for node, arena in zip(self._sample.layout.nodes, arenas, strict=True)
        )
        return fullest + (_RANK_BYTES + _READER_BYTES * bool(case.read_on_nodes)) * max(case.node_sizes)

    @property
    def master_memory(self) -> int:
        return self._tile_bytes + round(self._meter.scratch_peak) + _MASTER_BYTES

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
        return Outcome(
            totals["seconds"],
            {way: round(totals[way]) for way in WAYS},
            round(totals["multiplications"]),
            round(totals["messages"]),
            self.tally.fraction(Role.PARITY),
            self.tally.fraction(Role.REASSIGNED),
            self.node_memory,
            self.master_memory,
            cut_short or sample.scale > 1 or sample.merged > 1,
            self._setting.tiling().rounds,
        )

"""One whole product on the master: tile by tile and round by round, from two matrices to a sink."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hpcbpx.engine.arrays import Conjugated, TransposedSink, mirror_image
from hpcbpx.engine.assembly import Assembly
from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.reading import packed_shape
from hpcbpx.engine.reported import Reported
from hpcbpx.engine.setting import Setting
from hpcbpx.engine.sparse_reading import Overfull
from hpcbpx.engine.staging import ResidentForms, Staging
from hpcbpx.engine.tally import Tally
from hpcbpx.engine.tile_sum import TileSum
from hpcbpx.matrix import Matrix, Sink, Unfinished, density_of
from hpcbpx.numerics.conditioning import restore
from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.options import Options
from hpcbpx.plan.pieces import A
from hpcbpx.plan.rounds import budget_for
from hpcbpx.plan.sparsity import dense_depth
from hpcbpx.plan.tiling import Tile, Tiling, remaining
from hpcbpx.plan.work import Shape
from hpcbpx.statistics.base import Transformed
from hpcbpx.statistics.transform import finish_tile

Progress = Callable[[float], None]
"""Hears what share of something is verified."""


class Product(Reported):
    """AᵀB for A of shape (depth, rows) and B of shape (depth, columns). Passing `a is b` means a Gram matrix.

    Creating one checks the options. With `resident`, A stays on the nodes. With `direct`, nodes read
    the operands from their files. Beside an encoded matrix it uses at most `node_room` bytes of each node
    for pieces. The remainder of a product with such a matrix also shares that product's `tally`.
    """

    def __init__(
        self,
        coordinator: Coordinator,
        a: Matrix,
        b: Matrix,
        options: Options,
        resident: ResidentForms | None = None,
        direct: bool = False,
        tally: Tally | None = None,
        node_room: int | None = None,
    ) -> None:
        self.arithmetic = arithmetic_for(a.dtype, b.dtype, options.modulus)
        self.shape = Shape(a.shape[0], a.shape[1], b.shape[1])
        self.setting = setting = Setting.of(
            coordinator.free_layout, options, self.shape, self.arithmetic, a is b, resident is not None
        ).keeping_sparse((density_of(a), density_of(b)))
        if node_room is not None:
            setting = setting.within(node_room)
            self.setting = setting = setting if tally is None else setting.as_remainder()
        self._finish = partial(finish_tile, *((b, a) if setting.swapped else (a, b)))
        self._needs_finishing = isinstance(a, Transformed)
        if options.conjugate and a.dtype.kind == "c":
            a = Conjugated(a)
        self._matrices = (b, a) if setting.swapped else (a, b)
        self._staging = Staging(coordinator, setting, *self._matrices, resident)
        self._direct = direct
        self._step = step = setting.tiling().step
        self._first_plan = setting.plan(step, setting.problem.gram and step.rows == self.shape.rows)
        self.warnings = [*setting.scheme.warnings, *self._first_plan.warnings]
        coordinator.begin_product(setting.nodes, options.straggle)
        super().__init__(coordinator, tally or Tally.within(setting.budget.master))

    @property
    def keeps_a_whole(self) -> bool:
        """Whether every round has all of A, so that a resident one can stay on the nodes."""
        whole = self.setting.problem.shape
        return (self._step.depth, self._step.rows) == (whole.depth, whole.rows)

    def run(self, sink: Sink, on_progress: Progress | None = None) -> None:
        self._began = self._coordinator.link.now()
        sink = TransposedSink(sink) if self.setting.swapped else sink
        tiling = self._agree_on_tiles(sink)
        saved, done = sink.restore(), np.array(sink.done)
        try:
            for index, whole_tile in enumerate(tiling):
                parts = list(remaining(whole_tile, done))
                for number, tile in enumerate(parts, index * len(parts)):
                    of_whole = partial(_report_part, on_progress, number, 1, len(tiling) * len(parts))
                    values = self._sum_rounds(tiling, tile, saved, sink, of_whole)
                    with self.phase("multiply"):
                        self.undefined |= self._finish(tile.rows, tile.columns, values)
                    with self.phase("write"):
                        if tile.mirrored:
                            sink.write(tile.columns, tile.rows, mirror_image(values, tile.symmetry))
                        sink.write(tile.rows, tile.columns, values)
                    del values
        finally:
            self._staging.release_all()

    def preload(self) -> int:
        """Put a resident A on the nodes. If it does not fit, returns the budget that it needs, or else 0."""
        if self._step != self.setting.problem.shape:
            return budget_for(self.setting.scheme, self.setting.problem)
        (depth, width), plan = self._matrices[0].shape, self._first_plan
        if depth and width:
            a = self._staging.hold(A, plan, slice(0, depth), slice(0, width))
            plan = self._staging.fitted(plan, a, a)
            assembly = Assembly(plan, a.operand, a.operand, self._coordinator.threads, a.probes)
            round_ = replace(self._staging.round(plan, a, a), preload=True)
            try:
                self._coordinator.run(
                    round_, assembly, Tally(), self._staging.access(plan, a, a, assembly, False)
                )
            finally:
                self._staging.release_all()
        return 0

    def _completed(self, report: dict[str, Any]) -> dict[str, Any]:
        return report | {"code": self._first_plan.code}

    def _agree_on_tiles(self, sink: Sink) -> Tiling:
        """A sink that resumes a job keeps the tiles that it has. The depths count unpacked rows."""
        step, (a, b) = self._step, self._matrices
        if (settled := sink.begin((step.rows, step.columns))) != (step.rows, step.columns):
            step = self.setting.tiling(settled).step
        self._staging.step = step
        whole = Shape(self.shape.depth, a.shape[1], b.shape[1])
        return Tiling.of(whole, Shape(step.depth * self.arithmetic.packing, *settled), self.setting.symmetry)

    def _sum_rounds(
        self, tiling: Tiling, tile: Tile, saved: Unfinished | None, sink: Sink, on_progress: Progress
    ) -> np.ndarray:
        total = TileSum(self.arithmetic, tile, saved)
        self._add_rounds(total, tile, deque(tiling.depths(total.depth)), sink, on_progress)
        return self._values_of(total, tiling.step)

    def _add_rounds(
        self, total: TileSum, tile: Tile, depths: deque[slice], sink: Sink, on_progress: Progress
    ) -> None:
        self._tally.tile, whole = tile, self.shape.depth
        while depths:
            depth = depths.popleft()
            of_tile = partial(_report_part, on_progress, depth.start, depth.stop - depth.start, whole)
            try:
                self._add_round(total, tile, depth, sink, of_tile)
            except Overfull:
                middle = (depth.start + depth.stop) // 2
                depths.extendleft((slice(middle, depth.stop), slice(depth.start, middle)))
                continue
            if depth.stop < whole:
                with self.phase("write"):
                    sink.save(total.unfinished())

    def _values_of(self, total: TileSum, step: Shape) -> np.ndarray:
        depth = dense_depth(replace(self.setting.problem, shape=step))
        return total.result(*self._matrices, max(1, depth // 2))

    def _add_round(self, total: TileSum, tile: Tile, depth: slice, sink: Sink, on_progress: Progress) -> None:
        coordinator, staging = self._coordinator, self._staging
        plan = self.setting.plan(tile.shape(packed_shape(depth, tile.rows, self.arithmetic)[0]), tile.gram)
        with self.phase("read"):
            a, b = staging.stage(plan, depth, tile)
            plan = staging.fitted(plan, a, b)
        with self.phase("multiply"):
            probes = a.probes if staging.is_resident(a) else None
            assembly = Assembly(plan, a.operand, b.operand, coordinator.threads, probes, tile.own_symmetry)
            is_final = depth == slice(0, self.shape.depth) and a.unchanged and b.unchanged
            is_final &= not self._needs_finishing

            def on_verified(share: float) -> None:
                on_progress(share)
                # After the last cell, stragglers are cut off before anything is written.
                if is_final and share < 1 and len(first_rows := assembly.finished_rows()):
                    sink.write_ahead(tile.rows, tile.columns, first_rows)

            access = staging.access(plan, a, b, assembly, self._direct)
            coordinator.run(staging.round(plan, a, b), assembly, self._tally, access, on_verified)
            product = assembly.finished_rows()
            restore(product, a.operand, b.operand)
        staging.end_round(plan)
        total.add(product, a, b)


def _report_part(on_progress: Progress | None, start: int, size: int, whole: int, share: float) -> None:
    if on_progress:
        on_progress((start + share * size) / whole)

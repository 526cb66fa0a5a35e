"""One task on the master of a group."""

from collections import deque

import numpy as np

from hpcbpx.dispatch.tasks import Task
from hpcbpx.engine.arrays import ArraySink
from hpcbpx.engine.assembly import Assembly
from hpcbpx.engine.groups.head_start import EarlyAssembly, Misguessed, Reading, both, may_start_early
from hpcbpx.engine.product import Product, Progress
from hpcbpx.engine.reading import Part, packed_shape, read_part
from hpcbpx.engine.tile_sum import TileSum
from hpcbpx.errors import RunError
from hpcbpx.matrix import Sink
from hpcbpx.numerics.conditioning import restore
from hpcbpx.plan.pieces import A, B
from hpcbpx.plan.tiling import Tile, spans


class TileProduct(Product):
    """A product of which only one task is computed."""

    guesses = True
    """Whether the nodes may begin before the master has read. A wrong guess ends that."""

    def compute(self, task: Task, on_progress: Progress) -> tuple[np.ndarray, float]:
        """Returns the values and a bound on their integers. A partial sum is left unfinished."""
        swapped, tile = self.setting.swapped, task.tile
        tile = Tile(tile.columns, tile.rows, tile.symmetry) if swapped else tile
        sides = tile.shape(0)
        self._staging.step = step = self.setting.tiling((sides.rows, sides.columns)).step
        depths = deque(spans(task.depth.stop, step.depth * self.arithmetic.packing, task.depth.start))
        total, nowhere = TileSum(self.arithmetic, tile, None), ArraySink((0, 0), self.arithmetic.result_type)
        total.depth = task.depth.start

        def of_task(share_of_all_rows: float) -> None:
            on_progress((share_of_all_rows * self.shape.depth - task.depth.start) / len(task.depth))

        try:
            self._add_rounds(total, tile, depths, nowhere, of_task)
        finally:
            self._staging.release_all()
        if len(task.depth) < self.shape.depth:
            values = total.unfinished().values
        else:
            with self.phase("multiply"):
                values = self._values_of(total, step)
                self.undefined |= self._finish(tile.rows, tile.columns, values)
        return values.T if swapped else values, total.bound

    def _add_round(self, total: TileSum, tile: Tile, depth: slice, sink: Sink, on_progress: Progress) -> None:
        rows = packed_shape(depth, tile.rows, self.arithmetic)[0]
        # A statistic's nodes need the means that the master finds as it reads.
        if (
            self.guesses
            and self._direct
            and not self._needs_finishing
            and may_start_early(self.setting, rows)
        ):
            try:
                return self._add_early_round(total, tile, depth, rows, on_progress)
            except Misguessed:
                self.guesses = False
        super()._add_round(total, tile, depth, sink, on_progress)

    def _add_early_round(
        self, total: TileSum, tile: Tile, depth: slice, rows: int, on_progress: Progress
    ) -> None:
        coordinator, staging, threads = self._coordinator, self._staging, self._coordinator.threads
        plan = self.setting.plan(tile.shape(rows), tile.gram)
        keys, sides = {A: coordinator.new_key(), B: coordinator.new_key()}, {A: tile.rows, B: tile.columns}

        def read(operand: int, some: slice) -> Part:
            matrix = self._matrices[operand]
            return read_part(matrix, some, sides[operand], self.arithmetic, keys[operand], None, threads)

        def suits_kernel(a: Part, b: Part, informed: Assembly) -> bool:
            return staging.access(plan, a, b, informed, True).kernel == access.kernel

        with self.phase("read"):
            reading = Reading(plan, depth, read)
        try:
            with self.phase("multiply"):
                assembly = EarlyAssembly(plan, reading, threads, tile.own_symmetry, suits_kernel)
                access = staging.access(plan, *both(reading.guesses), assembly, True)
                round_ = staging.round(plan, *both(reading.guesses))
                coordinator.run(round_, assembly, self._tally, access, on_progress)
        except RunError:
            reading.parts.result()  # if the nodes failed to read, the master's own error names the cause
            raise
        finally:
            coordinator.release(keys[A])
            reading.parts.exception()  # the next round needs the memory
        a, b = both(reading.parts.result())
        product = assembly.finished_rows()
        restore(product, a.operand, b.operand)
        total.add(product, a, b)

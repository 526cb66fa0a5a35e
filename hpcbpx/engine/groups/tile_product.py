"""One task on the master of a group."""

from collections import deque

import numpy as np

from hpcbpx.dispatch.tasks import Task
from hpcbpx.engine.arrays import ArraySink
from hpcbpx.engine.product import Product, Progress
from hpcbpx.engine.tile_sum import TileSum
from hpcbpx.plan.tiling import Tile, spans


class TileProduct(Product):
    """A product of which only one task is computed."""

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

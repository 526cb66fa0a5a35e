"""Where the groups' values go on rank 0: tiles into the result, and partial sums into their total."""

import math
from dataclasses import dataclass

import numpy as np

from hpcbpx.dispatch.tasks import Cutter, Task, largest_tiles, splits_depth
from hpcbpx.engine.arrays import mirror_image
from hpcbpx.engine.tile_sum import TileSum
from hpcbpx.io.chunks import grain_for
from hpcbpx.io.places import Place, Receipt, Witness
from hpcbpx.io.result import ResultFile
from hpcbpx.matrix import Matrix, Sink, Unfinished
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.plan.tiling import Symmetry, Tile, remaining
from hpcbpx.plan.work import Shape
from hpcbpx.statistics.survey import Survey
from hpcbpx.statistics.transform import finish_tile
from hpcbpx.statistics.undefined import Undefined

_CHECKED_ENTRIES = 1 << 18


class Tiles:
    """Each task is a tile of the result. With `shared`, the groups are to write it to the file themselves."""

    def __init__(
        self, sink: Sink, shape: Shape, symmetry: Symmetry, largest: tuple[int, int], shared: bool
    ) -> None:
        self._sink = sink
        self._file = file = sink if isinstance(sink, ResultFile) else None
        self.witness: Witness | None = None
        self.cannot_share = ""
        if file and shared:
            grain = grain_for((shape.rows, shape.columns))
            is_too_large = math.prod(grain) > 2 * math.prod(largest)
            self.cannot_share = "its chunks need more memory than they have" if is_too_large else file.share()
            self.witness = None if self.cannot_share else file.witness
        self.cutter = Cutter(file.grain if file else (1, 1))
        tiles = list(largest_tiles(shape, largest, self.cutter.grain, symmetry))
        self.whole_work = sum(Task.of(tile, range(shape.depth)).work for tile in tiles)
        missing = (part for tile in tiles for part in remaining(tile, file.done if file else []))
        self.tasks = [Task.of(tile, range(shape.depth)) for tile in missing]

    def place_for(self, task: Task) -> Place:
        assert self._file is not None
        return self._file.place(task.tile.rows, task.tile.columns, task.tile.mirrored)

    def accept_written(self, receipt: Receipt) -> None:
        assert self._file is not None
        self._file.accept(receipt)

    def accept(self, task: Task, values: np.ndarray, bound: float) -> None:
        tile = task.tile
        if tile.mirrored:
            self._sink.write(tile.columns, tile.rows, mirror_image(values, tile.symmetry))
        self._sink.write(tile.rows, tile.columns, values)

    def close(self) -> Undefined:
        return Undefined()


class Surveys:
    """Each task surveys some rows for a statistic, before `Sums` are computed."""

    cutter = Cutter(along_depth=True)

    def __init__(self, shape: Shape) -> None:
        self.tasks = [Task(range(shape.rows), range(shape.columns), range(shape.depth))]
        self.whole_work = self.tasks[0].work
        self.total: Survey | None = None

    def add(self, survey: Survey) -> None:
        self.total = self.total.merged(survey) if self.total else survey


@dataclass(eq=False)
class _Run:
    """The sum over some consecutive rows of the operands."""

    depth: range
    values: np.ndarray
    bound: float


class Sums:
    """Each task is all of C over some rows. Neighbouring sums are added at once, so few are held."""

    witness = None
    cannot_share = ""
    cutter = Cutter(along_depth=True)

    def __init__(self, sink: Sink, a: Matrix, b: Matrix, arithmetic: Arithmetic, symmetry: Symmetry) -> None:
        self._sink, self._operands, self._arithmetic = sink, (a, b), arithmetic
        self._tile = tile = Tile(slice(0, a.shape[1]), slice(0, b.shape[1]), symmetry)
        self._depth = a.shape[0]
        self._runs: list[_Run] = []
        self._is_finished = False
        sink.begin((a.shape[1], b.shape[1]))
        if (saved := sink.restore()) and (saved.rows, saved.columns) == (tile.rows, tile.columns):
            values = np.array(saved.values, arithmetic.symbol_type, order="C")
            self._runs.append(_Run(range(saved.depth), values, math.inf))
        self.whole_work = Task.of(tile, range(self._depth)).work
        self.tasks = [Task.of(tile, range(self._runs[0].depth.stop if self._runs else 0, self._depth))]

    @staticmethod
    def suit(sink: Sink, shape: Shape, gram: bool, largest: tuple[int, int], groups: int, room: int) -> bool:
        """`room` counts entries. Tiles that an earlier run has stored would be lost."""
        fits = shape.rows <= largest[0] and shape.columns <= largest[1] and shape.rows * shape.columns > 0
        has_tiles = isinstance(sink, ResultFile) and bool(sink.done or sink.grain != (1, 1))
        return fits and not has_tiles and splits_depth(shape, gram, groups, room)

    def accept(self, task: Task, values: np.ndarray, bound: float) -> None:
        run = _Run(task.depth, values, bound)
        self._is_finished = len(task.depth) == self._depth  # then the group has finished the statistic
        for other in [
            x for x in self._runs if task.depth.start == x.depth.stop or task.depth.stop == x.depth.start
        ]:
            self._runs.remove(other)
            self._arithmetic.add(run.values, other.values)
            run.depth = range(min(run.depth.start, other.depth.start), max(run.depth.stop, other.depth.stop))
            run.bound += other.bound
        self._runs.append(run)
        if run.depth.start == 0 and run.depth.stop < self._depth:
            self._sink.save(Unfinished(self._tile.rows, self._tile.columns, run.depth.stop, run.values))

    def close(self) -> Undefined:
        (run,), tile = self._runs, self._tile
        total = TileSum(self._arithmetic, tile, Unfinished(tile.rows, tile.columns, self._depth, run.values))
        total.bound = run.bound
        values = total.result(*self._operands, max(_CHECKED_ENTRIES // max(run.values.shape), 1))
        undefined = Undefined()
        if not self._is_finished:
            undefined = finish_tile(*self._operands, tile.rows, tile.columns, values)
        self._sink.write(tile.rows, tile.columns, values)
        return undefined

"""The parts into which a product is cut for the groups. These functions have no state."""

import itertools
from dataclasses import dataclass, replace

from hpcbpx.dispatch import settings
from hpcbpx.plan.tiling import Symmetry, Tile, Tiling
from hpcbpx.plan.work import Shape

_TASKS_PER_GROUP = 4  # about what the shrinking sizes come to


@dataclass(frozen=True)
class Task:
    """A tile of C, summed over some rows of the operands. Usually those are all."""

    rows: range
    columns: range
    depth: range
    symmetry: Symmetry = Symmetry.NONE
    """That of the whole of C."""

    @classmethod
    def of(cls, tile: Tile, depth: range) -> "Task":
        rows, columns = (range(side.start, side.stop) for side in (tile.rows, tile.columns))
        return cls(rows, columns, depth, tile.symmetry)

    @property
    def tile(self) -> Tile:
        rows, columns = (slice(side.start, side.stop) for side in (self.rows, self.columns))
        return Tile(rows, columns, self.symmetry)

    @property
    def on_diagonal(self) -> bool:
        return self.symmetry is not Symmetry.NONE and self.rows == self.columns

    @property
    def work(self) -> float:
        return len(self.rows) * len(self.columns) * len(self.depth) / (1 + self.on_diagonal)

    def overlaps(self, other: "Task") -> bool:
        pairs = (self.rows, other.rows), (self.columns, other.columns), (self.depth, other.depth)
        return all(own.start < theirs.stop and theirs.start < own.stop for own, theirs in pairs)


@dataclass(frozen=True)
class Cutter:
    """Cuts either the tiles, at multiples of `grain` rows and columns, or else only the depth."""

    grain: tuple[int, int] = (1, 1)
    along_depth: bool = False

    def cost(self, task: Task) -> float:
        """A coded round computes most of both halves of a tile on the diagonal, so those are kept small."""
        return task.work * (1 + (task.on_diagonal and not self.along_depth))

    def split(self, task: Task, parts: float) -> list[Task]:
        """One step towards a compact first part, of which the task has so many. A tiny one stays whole."""
        share = max(round(parts) // 2, 1) / parts
        if self.along_depth:
            return [replace(task, depth=depth) for depth in _cut(task.depth, 1 / parts, 1)]
        if task.on_diagonal:
            sides = _cut(task.rows, 0.5, self.grain[0])
            pairs = [*itertools.pairwise(sides), *zip(sides, sides, strict=True)]
            return [replace(task, rows=rows, columns=columns) for rows, columns in pairs]
        by_rows = [replace(task, rows=rows) for rows in _cut(task.rows, share, self.grain[0])]
        by_columns = [replace(task, columns=columns) for columns in _cut(task.columns, share, self.grain[1])]
        is_wide = settings.TALLNESS * len(task.columns) > len(task.rows)
        return by_columns if len(by_rows) == 1 or (is_wide and len(by_columns) > 1) else by_rows


def _cut(side: range, share: float, grain: int) -> list[range]:
    step = -(-settings.SMALLEST_SIDE // grain) * grain
    lowest, highest = (
        side.start // grain * grain + step,
        (side.stop - settings.SMALLEST_SIDE) // grain * grain,
    )
    if lowest > highest:
        return [side]
    edge = min(max(round((side.start + share * len(side)) / grain) * grain, lowest), highest)
    return [range(side.start, edge), range(edge, side.stop)]


def splits_depth(shape: Shape, gram: bool, groups: int, most_entries: int) -> bool:
    """Whether each group should sum all of C over some rows. Rank 0 has room for `most_entries` of sums."""
    entries, tasks = shape.rows * shape.columns, _TASKS_PER_GROUP * groups
    if entries * (groups + 3) > most_entries:
        return False
    operands = shape.depth * (shape.rows if gram else shape.rows + shape.columns)
    too_small_for_tiles = entries < tasks * settings.NARROW_SIDE**2
    return tasks * entries <= settings.SUMS_SHARE * operands or (
        too_small_for_tiles and shape.depth >= 4 * tasks * max(shape.rows, shape.columns)
    )


def largest_tiles(
    shape: Shape, largest: tuple[int, int], grain: tuple[int, int], symmetry: Symmetry
) -> Tiling:
    """C in tiles of at most the `largest` rows and columns, or of one grain."""
    sides = []
    for whole, most, unit in zip((shape.rows, shape.columns), largest, grain, strict=True):
        grains = -(-whole // unit)
        count = 1 if whole <= most else -(-grains // max(most // unit, 1))
        sides.append(max(-(-grains // count) * unit, 1))
    return Tiling.of(shape, Shape(max(shape.depth, 1), *sides), symmetry)

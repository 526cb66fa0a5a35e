"""How C is cut into tiles. Each tile is the sum of one round for each part of the depth."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from hpcbpx.matrix import Box
from hpcbpx.plan.work import Shape


def spans(size: int, step: int, start: int = 0) -> Iterator[slice]:
    return (slice(first, min(first + step, size)) for first in range(start, size, step))


class Symmetry(Enum):
    """How the entries below C's diagonal follow from those above it."""

    NONE = "none"
    SYMMETRIC = "symmetric"
    HERMITIAN = "Hermitian"


@dataclass(frozen=True)
class Tile:
    """A rectangle of C."""

    rows: slice
    columns: slice
    symmetry: Symmetry = Symmetry.NONE
    """That of the whole of C."""

    @property
    def own_symmetry(self) -> Symmetry:
        return self.symmetry if self.rows == self.columns else Symmetry.NONE

    @property
    def gram(self) -> bool:
        """Whether its two operands are one."""
        return self.own_symmetry is Symmetry.SYMMETRIC

    @property
    def mirrored(self) -> bool:
        """Whether it also gives a tile below the diagonal."""
        return self.symmetry is not self.own_symmetry

    def shape(self, depth: int) -> Shape:
        return Shape(depth, self.rows.stop - self.rows.start, self.columns.stop - self.columns.start)

    def entries_from(self, rows: range, columns: range) -> int:
        """How many entries of C take their value from this part of the tile."""
        if self.own_symmetry is Symmetry.NONE:
            return len(rows) * len(columns) * (1 + self.mirrored)

        def within(height: int, width: int) -> int:
            # In a corner of the tile, an entry above the diagonal counts twice and one below it not at all.
            side = min(height, width)
            return side * (2 * width - side)

        return (
            within(rows.stop, columns.stop)
            - within(rows.start, columns.stop)
            - within(rows.stop, columns.start)
            + within(rows.start, columns.start)
        )


def remaining(tile: Tile, done: Sequence[Box] | np.ndarray) -> Iterator[Tile]:
    """Cut out of a tile what is stored, and yield the rest. It is cut only along the edges of `done`.

    A part of a symmetric C counts as stored once its mirror image is stored too.
    """
    if not len(done):
        yield tile
        return
    boxes = np.asarray(done, np.int64).reshape(-1, 4)
    layers = [boxes] if tile.symmetry is Symmetry.NONE else [boxes, boxes[:, [2, 3, 0, 1]]]
    parts = [(tile, layers)]
    while parts:
        part, layers = parts.pop()
        whole = np.array([part.rows.start, part.rows.stop, part.columns.start, part.columns.stop])
        layers = [np.clip(layer, whole[[0, 0, 2, 2]], whole[[1, 1, 3, 3]]) for layer in layers]
        layers = [layer[(layer[:, 0] < layer[:, 1]) & (layer[:, 2] < layer[:, 3])] for layer in layers]
        if not all(len(layer) for layer in layers):
            yield part
        elif partial := [layer for layer in layers if not (layer == whole).all(axis=1).any()]:
            parts += [(half, layers) for half in reversed(_cut_along(part, np.concatenate(partial)))]


def _cut_along(tile: Tile, boxes: np.ndarray) -> list[Tile]:
    """Cut a tile at the middle one of the boxes' edges that run through it."""
    rows, columns = tile.rows, tile.columns
    down, across = (
        np.setdiff1d(edges, [side.start, side.stop])
        for edges, side in ((boxes[:, :2], rows), (boxes[:, 2:], columns))
    )
    side, edges = (rows, down) if len(down) else (columns, across)
    cut = int(edges[len(edges) // 2])
    first, second = slice(side.start, cut), slice(cut, side.stop)
    if tile.own_symmetry is not Symmetry.NONE:
        pairs = [(first, first), (first, second), (second, second)]
    else:
        pairs = [(half, columns) if len(down) else (rows, half) for half in (first, second)]
    return [Tile(*pair, tile.symmetry) for pair in pairs]


@dataclass(frozen=True)
class Tiling:
    """A product of the shape `whole`, in rounds of at most the shape `step`."""

    whole: Shape
    step: Shape
    symmetry: Symmetry

    @classmethod
    def of(cls, whole: Shape, step: Shape, symmetry: Symmetry) -> "Tiling":
        """Only square tiles can be mirrored."""
        return cls(whole, step, symmetry if step.rows == step.columns else Symmetry.NONE)

    def __iter__(self) -> Iterator[Tile]:
        """The tiles that must be computed."""
        for rows in spans(self.whole.rows, self.step.rows):
            first = 0 if self.symmetry is Symmetry.NONE else rows.start
            for columns in spans(self.whole.columns, self.step.columns, first):
                yield Tile(rows, columns, self.symmetry)

    def __len__(self) -> int:
        down = math.ceil(self.whole.rows / self.step.rows)
        across = math.ceil(self.whole.columns / self.step.columns)
        return down * across if self.symmetry is Symmetry.NONE else down * (down + 1) // 2

    def depths(self, start: int = 0) -> Iterator[slice]:
        return spans(self.whole.depth, self.step.depth, start)

    @property
    def rounds(self) -> int:
        return len(self) * math.ceil(self.whole.depth / self.step.depth)

    @property
    def volume(self) -> int:
        """The entries of all tiles, times the depth."""
        rows, side, area = self.whole.rows, self.step.rows, self.whole.rows * self.whole.columns
        if self.symmetry is not Symmetry.NONE:
            area = (area + rows // side * side**2 + (rows % side) ** 2) // 2
        return self.whole.depth * area

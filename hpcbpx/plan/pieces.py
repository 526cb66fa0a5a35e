"""What nodes hold of the operands: pieces, which are blocks as they are or coded sums of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.recipes import Equation
from hpcbpx.numerics.sums import Sums, slots_in

A, B = 0, 1


class Block(NamedTuple):
    """Some rows of an operand, with ranges of its columns packed side by side."""

    operand: int
    depth: range
    columns: tuple[range, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.depth), sum(map(len, self.columns))


@dataclass(frozen=True)
class Encoding:
    """How to compute a coded block from its sources. It travels to the node that does so."""

    sums: Sums
    rectangles: tuple[np.ndarray, ...]
    """The slots in the coded block itself, then those in each source."""

    def on_rows(self, rows: range) -> "Encoding":
        """For arrays that hold only these rows of each block."""
        parts = tuple(own.reshape(-1, 4).copy() for own in self.rectangles)
        for own in parts:
            own[:, :2] = own[:, :2].clip(rows.start, rows.stop) - rows.start
        return Encoding(self.sums, parts)

    def run(
        self, arithmetic: Arithmetic, target: np.ndarray, sources: Sequence[np.ndarray], threads: int
    ) -> None:
        slots = [slots_in(*pair) for pair in zip([target, *sources], self.rectangles, strict=True)]
        arithmetic.run_sums(self.sums, np.vstack(slots), target.dtype, threads)


@dataclass(frozen=True)
class CodedBlock:
    """Strips of equal width side by side, each a weighted sum of column ranges of the `sources`."""

    operand: int
    shape: tuple[int, int]
    sources: tuple[Block, ...]
    sums: tuple[Equation, ...]
    """For each strip, the (part, weight) pairs that it sums."""
    parts: tuple[tuple[int, int, int], ...]
    """For each part, the index of its source, its first column there and the one after its last."""
    owns_sources: bool = False
    """Its node needs the sources only to encode it."""

    def __hash__(self) -> int:
        # It is looked up often, and these fields tell the blocks of one plan apart.
        return hash((self.sources, self.sums[0]))

    @property
    def additions(self) -> int:
        return sum(map(len, self.sums)) * self.shape[0] * self.shape[1] // len(self.sums)

    @cached_property
    def encoding(self) -> Encoding:
        count = len(self.sums)
        depth, width = self.shape[0], self.shape[1] // count
        used = sorted({part for terms in self.sums for part, _ in terms}, key=self.parts.__getitem__)
        slot = {part: count + index for index, part in enumerate(used)}
        sums = Sums.of(
            (strip, [(slot[part], weight) for part, weight in terms]) for strip, terms in enumerate(self.sums)
        )
        rectangles = [[(0, depth, strip * width, (strip + 1) * width) for strip in range(count)]]
        rectangles += [[] for _ in self.sources]
        for source, left, right in map(self.parts.__getitem__, used):
            rectangles[1 + source].append((0, self.sources[source].shape[0], left, right))
        return Encoding(sums, tuple(np.array(own, np.int64) for own in rectangles))


Piece = Block | CodedBlock


class View(NamedTuple):
    """A range of a piece's columns."""

    piece: Piece
    start: int
    stop: int

    @classmethod
    def whole(cls, piece: Piece) -> "View":
        return cls(piece, 0, piece.shape[1])


def combination(terms: Sequence[tuple[float, Block]], shape: tuple[int, int]) -> Piece:
    """Σ weight · block, padded with zeros to `shape`."""
    operand = terms[0][1].operand
    present = [(weight, block) for weight, block in terms if weight and all(block.shape)]
    if len(present) == 1 and present[0][0] == 1 and present[0][1].shape == shape:
        return present[0][1]
    sources = tuple(block for _, block in present)
    weights = tuple(enumerate(weight for weight, _ in present))
    parts = tuple((index, 0, block.shape[1]) for index, block in enumerate(sources))
    return CodedBlock(operand, shape, sources, (weights,), parts)


def cut(whole: range, parts: int | Sequence[float]) -> list[range]:
    """Cut a range into a number of equal parts, or in proportion to weights. Some may be empty."""
    totals = np.cumsum([0, *([1] * parts if isinstance(parts, int) else parts)])
    edges = (whole.start + np.rint(totals * len(whole) / totals[-1]).astype(np.int64)).tolist()
    return [range(start, stop) for start, stop in pairwise(edges)]

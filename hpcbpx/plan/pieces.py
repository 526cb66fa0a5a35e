"""What nodes hold of the operands: blocks as they are, and coded mixes of them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.sums import Sums, slots_in

A, B = 0, 1

Rectangle = tuple[int, int, int, int]
"""Top, bottom, left, right."""


class Block(NamedTuple):
    """Some rows of an operand, with ranges of its columns packed side by side."""

    operand: int
    depth: range
    columns: tuple[range, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.depth), sum(map(len, self.columns))


class Term(NamedTuple):
    weight: float
    block: Block
    rectangle: Rectangle


@dataclass(frozen=True)
class Encoding:
    """How to compute a mix from its sources. It travels to the node that does so."""

    sums: Sums
    rectangles: tuple[np.ndarray, ...]
    """The slots in the mix itself, then those in each source."""

    def run(
        self, arithmetic: Arithmetic, mix: np.ndarray, sources: Sequence[np.ndarray], threads: int
    ) -> None:
        slots = [slots_in(*pair) for pair in zip([mix, *sources], self.rectangles, strict=True)]
        arithmetic.run_sums(self.sums, np.vstack(slots), mix.dtype, threads)


@dataclass(eq=False)
class Mix:
    """Weighted sums of parts of blocks: `count` strips of equal width, side by side."""

    operand: int
    shape: tuple[int, int]
    sources: tuple[Block, ...]
    count: int
    terms: Callable[[int], Iterable[Term]]
    """The terms of one strip. They are only listed on a day when the mix is needed."""
    owns_sources: bool = False
    """Its node has no other use for them."""

    @cached_property
    def encoding(self) -> Encoding:
        depth, width = self.shape[0], self.shape[1] // self.count
        strips = [list(self.terms(index)) for index in range(self.count)]
        used: dict[Block, dict[Rectangle, None]] = {source: {} for source in self.sources}
        for terms in strips:
            for term in terms:
                used[term.block][term.rectangle] = None
        pairs = [(block, rectangle) for block, rectangles in used.items() for rectangle in rectangles]
        slot = {pair: self.count + index for index, pair in enumerate(pairs)}
        sums = Sums.of(
            (index, [(slot[term.block, term.rectangle], term.weight) for term in terms])
            for index, terms in enumerate(strips)
        )
        own = [(0, depth, index * width, (index + 1) * width) for index in range(self.count)]
        return Encoding(sums, tuple(np.array(list(part), np.int64) for part in [own, *used.values()]))


Piece = Block | Mix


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
    parts = [Term(weight, block, (0, block.shape[0], 0, block.shape[1])) for weight, block in present]
    return Mix(operand, shape, tuple(block for _, block in present), 1, lambda _: parts)


def cut(whole: range, parts: int | Sequence[float]) -> list[range]:
    """Cut a range into a number of equal parts, or in proportion to weights. Some may be empty."""
    totals = np.cumsum([0, *([1] * parts if isinstance(parts, int) else parts)])
    edges = (whole.start + np.rint(totals * len(whole) / totals[-1]).astype(np.int64)).tolist()
    return [range(start, stop) for start, stop in pairwise(edges)]

"""Which node stores which column of which stripe, and where. These are plain values."""

import math
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.plan.pieces import cut
from hpcbpx.plan.schemes import default_mojette_size
from hpcbpx.resident import settings
from hpcbpx.resident.coding import Coding, coding_for


@dataclass(frozen=True)
class Stripe:
    """Consecutive vectors that make one codeword, with `width` of them in each strip."""

    vectors: range
    width: int
    nodes: tuple[int, ...]
    """The node of each column."""
    places: tuple[range, ...]
    """The rows that each column takes among those that its node stores for the section."""

    @property
    def filled(self) -> int:
        """How many strips have vectors. Only a section's last stripe has empty ones."""
        return math.ceil(len(self.vectors) / self.width)


@dataclass(frozen=True)
class Section:
    """Consecutive stripes with one code. A section is placed, or replaced, as a whole."""

    vectors: range
    coding: Coding
    nodes: frozenset[int]
    """Those that it was laid out for."""
    stripes: tuple[Stripe, ...]
    rows: dict[int, int]
    """How many vectors, plain and coded, each node stores."""

    @property
    def longest_line(self) -> int:
        return self.coding.b * max(stripe.width for stripe in self.stripes)


@dataclass(frozen=True)
class Geometry:
    """What a layout depends on, besides the vectors and the nodes."""

    arithmetic: Arithmetic
    vector_bytes: int
    line_bytes: int
    """A line is one message, and should have about this size."""
    copies: bool = False
    """Store copies instead of projections."""

    def cut_into_sections(self, count: int, nodes: int, tolerate: int) -> list[range]:
        """Each is large, and has enough stripes for every node to hold every column once."""
        k, b = self._code_size(nodes, tolerate)
        most = min(count // (nodes * k * b), count * self.vector_bytes // settings.LEAST_SECTION_BYTES)
        return cut(range(count), min(max(most, 1), settings.MOST_SECTIONS)) if count else []

    def section(self, vectors: range, nodes: Sequence[int], tolerate: int) -> Section:
        k, most_strips = self._code_size(len(nodes), tolerate)
        # A turn is one stripe for each node. Choose b so that those stripes are all full, or nearly.
        whole_width = math.ceil(len(vectors) / (len(nodes) * k * most_strips))
        # A slanted projection is longer than a line by a fixed number of strips, so few strips waste memory.
        # A small matrix therefore has fewer stripes than nodes.
        most_stripes = len(vectors) // (k * _least_strips(k, tolerate))
        codewords = max(
            min(len(nodes) * whole_width, most_stripes), math.ceil(len(vectors) / (k * most_strips))
        )
        b = math.ceil(len(vectors) / (k * codewords))
        coding = coding_for(k, tolerate, b, self.arithmetic)
        turns = math.ceil(whole_width * b * self.vector_bytes / self.line_bytes)
        stripes: list[Stripe] = []
        start = vectors.start
        for turn in cut(range(whole_width), min(turns, whole_width, settings.MOST_TURNS)):
            # Each turn has another order, so that many nodes share in making up for a lost one.
            order = random.Random(start).sample(nodes, len(nodes))
            for first in range(len(nodes)):
                if own := range(start, min(start + k * b * len(turn), vectors.stop)):
                    columns = tuple(order[(first + column) % len(nodes)] for column in range(k + tolerate))
                    stripes.append(Stripe(own, math.ceil(len(own) / (k * b)), columns, ()))
                    start = own.stop
        return _with_places(vectors, coding, frozenset(nodes), stripes)

    def _code_size(self, nodes: int, tolerate: int) -> tuple[int, int]:
        k, b = default_mojette_size(nodes, tolerate, self.arithmetic)
        return (1, 1) if self.copies or k == 1 else (k, b)


def _least_strips(k: int, tolerate: int) -> int:
    slopes = sum((index + 1) // 2 for index in range(tolerate))
    return max(math.ceil(slopes * (k - 1) / (k + tolerate) / settings.MOST_OVERHANG), 1)


def _with_places(vectors: range, coding: Coding, nodes: frozenset[int], stripes: list[Stripe]) -> Section:
    """A node stores all its lines first, so that on a good day they are one product."""
    rows: Counter[int] = Counter()
    places: list[list[range]] = [[] for _ in stripes]
    for columns in (range(coding.k), range(coding.k, len(coding.columns))):
        for stripe, own in zip(stripes, places, strict=True):
            for column in columns:
                symbols, node = coding.columns[column], stripe.nodes[column]
                count = len(symbols) * stripe.width
                if column < coding.k:
                    count = len(stripe.vectors[symbols.start * stripe.width :][:count])
                own.append(range(rows[node], rows[node] + count))
                rows[node] += count
    placed = (
        Stripe(each.vectors, each.width, each.nodes, tuple(own))
        for each, own in zip(stripes, places, strict=True)
    )
    return Section(vectors, coding, nodes, tuple(placed), dict(+rows))

"""A product, compiled for one pattern of usable ranks: what each rank multiplies, and how to decode that.

The ranks together multiply *rows*, which are stored vectors, plain or coded. Some matrix D turns these rows
into the vectors V. So the dots V·x are D times the rows' dots. The sums Vᵀ·x are the same map run backwards:
the rows are summed with the coefficients Dᵀ·x.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcbpx.plan.layout import Node
from hpcbpx.plan.pieces import cut
from hpcbpx.resident import settings
from hpcbpx.resident.coding import Decoding
from hpcbpx.resident.health import Standing
from hpcbpx.resident.selection import Pick, select
from hpcbpx.resident.stored import Stored


class Task(NamedTuple):
    """One rank's part of a product."""

    rank: int
    runs: tuple[tuple[int, int], ...]
    """Its rows, as pairs of an offset in the node's window and a count."""
    rows: slice
    """Their position among all rows."""

    @property
    def count_of_rows(self) -> int:
        return int(self.rows.stop - self.rows.start)


class _Decoder(NamedTuple):
    """For all stripes that lack the same strips: `vectors[targets] = matrix @ rows[sources]`."""

    matrix: np.ndarray
    sources: np.ndarray
    targets: np.ndarray


class Route:
    """For `count` vectors of `vector_bytes` each. `standings` are those of the nodes' ranks, in order.

    Its index arrays use one position past the end for the padding of a short strip, which holds zero.
    """

    def __init__(
        self,
        sections: Sequence[Stored],
        nodes: Sequence[Node],
        standings: Sequence[Standing],
        count: int,
        vector_bytes: int,
    ) -> None:
        standing = dict(zip((rank for node in nodes for rank in node.ranks), standings, strict=True))
        best = [min(standing[rank] for rank in node.ranks) for node in nodes]
        teams = [
            [rank for rank in node.ranks if standing[rank] is own]
            for node, own in zip(nodes, best, strict=True)
        ]
        self._picks, self.undecodable = select(sections, best, list(map(len, teams)))
        self.undecoded = sum(map(len, self.undecodable))
        self._count = count
        self.tasks: list[Task] = []
        self._first_row: dict[tuple[int, int], int] = {}
        """By the number of a pick and its column."""
        self.rows = self._deal(teams, vector_bytes)
        self.ranks = dict.fromkeys(task.rank for task in self.tasks).keys()
        self.waits = any(standing[rank] is Standing.BEHIND for rank in self.ranks)
        """Whether it needs a rank that is behind."""
        self._row_of = np.full(count + 1, self.rows)
        self._vector_of = np.full(self.rows + 1, count)
        self._factors: np.ndarray | None = None
        self._decoders = self._compile()
        self.decoded = sum(int((decoder.targets < count).sum()) for decoder in self._decoders)
        """How many vectors come from decoding."""
        usual = self.rows / max(len(self.tasks), 1)
        self.to_usual = [min(usual / task.count_of_rows, settings.SLOW_FACTOR) for task in self.tasks]
        """Turns each task's time into an average task's. A small task's time is latency, hence the limit."""
        self.decoding_ranks = frozenset(
            task.rank for task in self.tasks if (self._vector_of[task.rows] == count).any()
        )

    def dots_from(self, row_dots: np.ndarray) -> np.ndarray:
        """`row_dots` has a last row of zeros. Vectors that the route lacks get zero."""
        dots = row_dots.take(self._row_of, axis=0)
        for matrix, sources, targets in self._decoders:
            dots[targets] = (matrix @ row_dots.take(sources, axis=0).reshape(len(sources), -1)).reshape(
                *targets.shape, -1
            )
        if self._factors is not None:
            dots *= self._factors
        return dots[:-1]

    def coefficients_for(self, x: np.ndarray) -> np.ndarray:
        padded = np.concatenate([x, np.zeros_like(x[:1])])
        if self._factors is not None:
            padded *= self._factors
        coefficients = padded.take(self._vector_of, axis=0)
        for matrix, sources, targets in self._decoders:
            coefficients[sources] += (
                matrix.T @ padded.take(targets, axis=0).reshape(len(targets), -1)
            ).reshape(*sources.shape, -1)
        return coefficients[:-1]

    def row_dots_for(self, dots: np.ndarray) -> np.ndarray:
        """What the ranks should answer if these are the vectors' dots. It is slow, and serves an audit."""
        padded = np.concatenate([dots, np.zeros_like(dots[:1])])
        if self._factors is not None:
            padded /= np.where(self._factors, self._factors, 1)
        rows = np.empty((self.rows + 1, dots.shape[1]), dots.dtype)
        for number, pick in enumerate(self._picks):
            vectors, symbol_rows = self._positions(number, pick)
            rows[symbol_rows] = np.tensordot(pick.stored.section.coding.generator, padded[vectors], 1)
        return rows[:-1]

    def _deal(self, teams: Sequence[Sequence[int]], vector_bytes: int) -> int:
        """Number the rows node by node, and share each node's among its team. Returns how many there are."""
        wanted = defaultdict(list)
        for number, pick in enumerate(self._picks):
            stripe = pick.stored.section.stripes[pick.stripe]
            for column, symbols in pick.symbols.items():
                node, skipped = (
                    stripe.nodes[column],
                    symbols.start - pick.stored.section.coding.columns[column].start,
                )
                rows = stripe.places[column][skipped * stripe.width :][: len(symbols) * stripe.width]
                wanted[node].append(
                    (pick.stored.room.offsets[node] + rows.start * vector_bytes, len(rows), number, column)
                )
        total = 0
        for node in sorted(wanted):
            start, runs = total, list[tuple[int, range]]()
            for offset, count, number, column in sorted(wanted[node]):
                self._first_row[number, column] = total
                if runs and runs[-1][0] + len(runs[-1][1]) * vector_bytes == offset:
                    runs[-1] = runs[-1][0], range(runs[-1][1].start, total + count)
                else:
                    runs.append((offset, range(total, total + count)))
                total += count
            for rank, own in zip(teams[node], cut(range(start, total), len(teams[node])), strict=True):
                parts = (
                    (offset, rows, range(max(rows.start, own.start), min(rows.stop, own.stop)))
                    for offset, rows in runs
                )
                own_runs = tuple(
                    (offset + (part.start - rows.start) * vector_bytes, len(part))
                    for offset, rows, part in parts
                    if part
                )
                if own:
                    self.tasks.append(Task(rank, own_runs, slice(own.start, own.stop)))
        return total

    def _positions(self, number: int, pick: Pick) -> tuple[np.ndarray, np.ndarray]:
        """The vectors of each strip, and the rows of each symbol."""
        stripe, coding = pick.stored.section.stripes[pick.stripe], pick.stored.section.coding
        vectors = np.full((coding.k * coding.b, stripe.width), self._count)
        vectors.flat[: len(stripe.vectors)] = np.arange(stripe.vectors.start, stripe.vectors.stop)
        rows = np.full((coding.columns[-1].stop, stripe.width), self.rows)
        for column, symbols in pick.symbols.items():
            count = min(len(symbols) * stripe.width, len(stripe.places[column]))
            first = self._first_row[number, column]
            rows[symbols.start : symbols.stop].flat[:count] = np.arange(first, first + count)
        return vectors, rows

    def _compile(self) -> list[_Decoder]:
        alike: dict[Decoding, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
        for number, pick in enumerate(self._picks):
            vectors, rows = self._positions(number, pick)
            self._row_of[vectors], self._vector_of[rows[: len(vectors)]] = rows[: len(vectors)], vectors
            if pick.decoding.missing:
                alike[pick.decoding].append(
                    (rows[list(pick.decoding.sources)], vectors[list(pick.decoding.missing)])
                )
            if (factors := pick.stored.factors.get(pick.stripe)) is not None:
                if self._factors is None:
                    self._factors = np.ones((self._count + 1, 1), factors.dtype)
                self._factors[vectors.flat[: len(factors)], 0] = factors
        self._row_of[-1], self._vector_of[-1] = self.rows, self._count
        return [
            _Decoder(decoding.matrix, *(np.hstack(side) for side in zip(*parts, strict=True)))
            for decoding, parts in alike.items()
        ]

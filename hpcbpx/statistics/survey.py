"""A survey that several processes share by rows, for a product that is shared in the same way.

Otherwise each of them would read all rows to find the means, and the one that finishes C would do so too.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from hpcbpx.matrix import Matrix, density_of
from hpcbpx.plan.tiling import spans
from hpcbpx.statistics.alleles import Alleles
from hpcbpx.statistics.columns import ColumnSurvey, Standardized
from hpcbpx.statistics.pairs import PairCounts

_ROOM_PER_CELL, _MOST_CELLS = 64, 1 << 23


@dataclass(frozen=True)
class Survey:
    """What a statistic must know of some rows: the columns of each operand, or the pairs of present cells."""

    columns: tuple[ColumnSurvey, ...] = ()
    pairs: PairCounts | None = None

    def merged(self, other: "Survey") -> "Survey":
        """Of the rows of both, neither of which may be used again."""
        columns = tuple(own.merged(theirs) for own, theirs in zip(self.columns, other.columns, strict=True))
        return Survey(columns, self.pairs.merged(other.pairs) if self.pairs and other.pairs else None)

    def inform(self, a: Matrix, b: Matrix) -> None:
        """Spare two transformed operands their own survey. This one must cover all rows."""
        if isinstance(a, Alleles):
            a.all_pairs = self.pairs
        for matrix, found in zip(_standardized(a, b), self.columns, strict=True):
            matrix.adopt(slice(0, matrix.shape[1]), found)


def survey_in_steps(a: Matrix, b: Matrix, rows: slice, room: int) -> Iterator[tuple[float, Survey]]:
    """Keeps within `room` bytes. Yields the share of the rows that is done, and their survey."""
    whole = [slice(0, matrix.shape[1]) for matrix in (a, b)]
    density = max(density_of(matrix) or 1 for matrix in (a, b))
    survey, cells = None, min(room // _ROOM_PER_CELL, _MOST_CELLS)
    for part in spans(rows.stop, int(cells / (density * max(a.shape[1], b.shape[1]))) + 1, rows.start):
        if isinstance(a, Alleles) and isinstance(b, Alleles):
            survey = survey or Survey(pairs=PairCounts((a.shape[1], b.shape[1]), a.threads))
            assert survey.pairs
            a.count_pairs(b, part, whole[0], whole[1], survey.pairs)
        else:
            step = Survey(tuple(matrix.survey_rows(part) for matrix in _standardized(a, b)))
            survey = survey.merged(step) if survey else step
        yield (part.stop - rows.start) / (rows.stop - rows.start), survey


def _standardized(a: Matrix, b: Matrix) -> list[Standardized]:
    return [matrix for matrix in ((a,) if a is b else (a, b)) if isinstance(matrix, Standardized)]

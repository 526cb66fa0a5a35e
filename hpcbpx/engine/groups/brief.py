"""What a group's master is told when it is appointed, and what it tells of each task."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcbpx.engine.tally import Tally
from hpcbpx.io.operands import Operand
from hpcbpx.io.places import Witness
from hpcbpx.io.sight import Sighting
from hpcbpx.matrix import Matrix, density_of
from hpcbpx.options import Options
from hpcbpx.plan.layout import Layout
from hpcbpx.statistics.survey import Survey
from hpcbpx.statistics.undefined import Undefined


@dataclass(frozen=True)
class Outline:
    """All of an operand but its values."""

    shape: tuple[int, int]
    dtype: np.dtype
    density: float | None

    @classmethod
    def of(cls, matrix: Matrix) -> "Outline":
        return cls(matrix.shape, matrix.dtype, density_of(matrix))


@dataclass(frozen=True)
class Brief:
    """A product as one group sees it. A Gram matrix has one operand."""

    outlines: tuple[Outline, ...]
    files: tuple[Operand | None, ...]
    """None for an operand that is to be fetched from rank 0."""
    sighting: Sighting
    witness: Witness | None
    """None if the tiles are to be sent to rank 0."""
    slab_bytes: int
    """Values travel to and from rank 0 in letters of about this size."""
    layout: Layout
    options: Options
    timeline_entries: int
    survey: Survey | None = None
    """What the statistic must know of all rows, if that has been found already."""
    only_survey: bool = False
    """The tasks are to survey their rows, and multiply nothing."""


@dataclass(frozen=True)
class Account:
    """What an attempt adds to the report. Its nodes are numbered within the group."""

    time: float
    """The master's clock when it sent this."""
    tally: Tally
    phases: dict[str, float]
    code: str
    node_details: list[dict[str, Any]]
    undefined: Undefined
    notes: tuple[list[str], ...]
    """What the readers have found out about each operand."""
    bound: float
    """No integer of a partial sum is larger."""
    survey: Survey | None = None

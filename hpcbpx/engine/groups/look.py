"""The job in which a worker finds out whether it sees the operands' files."""

from collections.abc import Sequence
from dataclasses import dataclass

from hpcbpx.errors import InputError
from hpcbpx.io.operands import Operand
from hpcbpx.io.sight import Sighting


@dataclass(frozen=True)
class Look:
    """Stands in a `Read` in the place of its reader."""

    sighting: Sighting
    operands: Sequence[Operand]

    def __call__(self, target: object) -> None:
        if why := self.sighting.differs():
            raise InputError(why)
        # Opening a file imports its reader, which would make the worker look slow in its first round.
        for operand in self.operands:
            rows, columns = operand.shape
            operand.read(slice(0, min(rows, 1)), slice(0, min(columns, 1)))

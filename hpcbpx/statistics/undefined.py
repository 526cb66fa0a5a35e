"""The columns for which a statistic has no value, and what the user is told about them."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

_LISTED = 5


class Cause(Enum):
    """Why entries of C are NaN. The text follows the numbers of the columns."""

    CONSTANT = "all cells are equal, so the correlation is undefined (NaN)"
    EMPTY = "every cell is missing, so there is no mean to fill in, and the result is NaN"
    UNPAIRED = "no row is present both there and in some other column, so such a pair's relationship is NaN"
    TOO_FEW_ROWS = "a covariance needs two rows or more, so the result is NaN"


@dataclass(frozen=True)
class Undefined:
    """A set of a cause, an operand's name and one of its columns. Those of several tiles merge with `|`."""

    columns: frozenset[tuple[Cause, str, int]] = frozenset()

    @classmethod
    def of(cls, cause: Cause, name: str, columns: Iterable[int]) -> "Undefined":
        return cls(frozenset((cause, name, int(column)) for column in columns))

    def __or__(self, other: "Undefined") -> "Undefined":
        return Undefined(self.columns | other.columns) if other.columns else self

    def warnings(self) -> list[str]:
        groups: dict[tuple[str, str], list[int]] = {}
        for cause, name, column in self.columns:
            groups.setdefault((name, cause.value), []).append(column)
        return [
            f"in {_listed(sorted(columns))} of {name} (counted from 0), {text}"
            for (name, text), columns in sorted(groups.items())
        ]


def _listed(columns: list[int]) -> str:
    more = f" and {len(columns) - _LISTED:,} more" if len(columns) > _LISTED else ""
    return f"column{'s' * (len(columns) > 1)} {', '.join(map(str, columns[:_LISTED]))}{more}"

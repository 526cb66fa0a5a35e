"""An array code, as the paper tabulates it."""

from dataclasses import dataclass

Symbol = tuple[int, ...]
"""The data blocks that a symbol sums, in ascending order. Its length is the symbol's degree."""


@dataclass(frozen=True)
class Code:
    """Sums of k·b data blocks, stored in one column per node.

    Block ``l * b + z`` is strip z of line l. On a grid of C it lies in row l and column z.
    """

    name: str
    k: int
    b: int
    columns: tuple[tuple[Symbol, ...], ...]
    tolerance: int
    """Peeling recovers every block after the loss of any this many columns."""

    @property
    def n(self) -> int:
        return len(self.columns)

    @property
    def blocks(self) -> int:
        return self.k * self.b

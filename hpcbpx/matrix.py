"""What the engine needs from an operand and from the place where the result goes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

Box = tuple[int, int, int, int]
"""A rectangle of a matrix: top, bottom, left, right."""

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Matrix(Protocol):
    """A 2-D operand that can be read block by block."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype:
        """A boolean, integer, float or complex type in native byte order."""

    def read(self, rows: slice, columns: slice, out: np.ndarray | None = None) -> np.ndarray:
        """Return a block, which the caller must not change unless it passed `out`.

        Both slices have a start and a stop within the shape. `out` is C-contiguous and has the
        block's shape; values are cast to its type.
        """


class SparseMatrix(Matrix, Protocol):
    """An operand that may also hand out a block as a list of its entries."""

    @property
    def density(self) -> float | None:
        """About what share of its cells is stored. None means that it is dense, and only `read` works."""

    def read_sparse(self, rows: slice, columns: slice, most: int) -> "csr_array | None":
        """Return a block that the caller may change, or None as soon as it has over `most` entries.

        Each row's columns are in order, and none occurs twice.
        """


def density_of(matrix: Matrix) -> float | None:
    """None unless it is a `SparseMatrix` that can be read as one."""
    return getattr(matrix, "density", None)


@dataclass(frozen=True)
class Unfinished:
    """A tile of C that is summed over the first `depth` rows of the operands."""

    rows: slice
    columns: slice
    depth: int
    values: np.ndarray


class Sink(Protocol):
    """Takes C tile by tile, and remembers what an interrupted run has done."""

    def begin(self, tile: tuple[int, int]) -> tuple[int, int]:
        """Propose the shape of C's tiles; return the one to use, which is the old one on resuming."""

    @property
    def done(self) -> list[Box]:
        """The rectangles that are stored already. An earlier run may have cut C in another way."""

    def write_ahead(self, rows: slice, columns: slice, first_rows: np.ndarray) -> None:
        """Hear that these rows of the tile are final. More may follow, and at last `write` brings all."""

    def write(self, rows: slice, columns: slice, values: np.ndarray) -> None:
        """Store a finished tile. `values` may have any strides."""

    def save(self, unfinished: Unfinished) -> None:
        """Remember the tile under way, in place of the one saved before."""

    def restore(self) -> Unfinished | None:
        """Return what an earlier run saved last, unless that tile was finished."""

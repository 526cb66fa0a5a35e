"""An operand that a group's master gets from rank 0, because it is not in a file that the master sees."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcbpx.engine.groups.brief import Outline
from hpcbpx.plan.tiling import spans

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Request = tuple[slice, slice, int | None]
"""Rows, columns, and for a sparse block the most entries."""


def slabs_of(rows: slice, row_bytes: int, slab_bytes: int) -> list[slice]:
    return list(spans(rows.stop, max(slab_bytes // max(row_bytes, 1), 1), rows.start))


class FetchedMatrix:
    """A `SparseMatrix`, dense or not. `fetch` yields rank 0's answer to each request."""

    def __init__(
        self, outline: Outline, fetch: Callable[[Sequence[Request]], Iterator[Any]], slab_bytes: int
    ) -> None:
        self.shape, self.dtype, self.density = outline.shape, outline.dtype, outline.density
        self._fetch = fetch
        self._slab_bytes = slab_bytes

    def read(self, rows: slice, columns: slice, out: np.ndarray | None = None) -> np.ndarray:
        width = columns.stop - columns.start
        if out is None:
            out = np.empty((rows.stop - rows.start, width), self.dtype)
        slabs = slabs_of(rows, width * self.dtype.itemsize, self._slab_bytes)
        for slab, values in zip(slabs, self._fetch([(slab, columns, None) for slab in slabs]), strict=True):
            np.copyto(out[slab.start - rows.start : slab.stop - rows.start], values, casting="unsafe")
        return out

    def read_sparse(self, rows: slice, columns: slice, most: int) -> "csr_array | None":
        (block,) = self._fetch([(rows, columns, most)])
        return block

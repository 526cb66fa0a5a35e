"""A resident matrix that stays sparse. The nodes hold copies of it, since coded sums would fill in."""

from typing import cast

import numpy as np

from hpcbpx.io.scipy_matrix import ScipyMatrix
from hpcbpx.io.sparse_slabs import whole_of
from hpcbpx.matrix import Matrix, SparseMatrix, density_of
from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.options import Options
from hpcbpx.plan.rounds import Budget
from hpcbpx.plan.sparsity import worth_keeping
from hpcbpx.plan.work import Shape
from hpcbpx.resident.source import Source
from hpcbpx.resident.transformed import warn_of_undefined
from hpcbpx.statistics.sparse_columns import SparseStandardized
from hpcbpx.statistics.transform import transformed

_BYTES_PER_ENTRY = 72  # for the snapshot, a form for each direction, and their pieces on the way


def stays_sparse(matrix: Matrix, options: Options, budget: Budget | None) -> bool:
    """Whether to load it as a `SparseSnapshot`. With a `budget`, that must fit it."""
    if density_of(matrix) is None:
        return False
    arithmetic = arithmetic_for(matrix.dtype, matrix.dtype, options.modulus)
    density, _ = worth_keeping((density_of(matrix), None), Shape(*matrix.shape, 1), arithmetic)
    if density is None or options.statistic == "relationship":
        return False
    size = density * matrix.shape[0] * matrix.shape[1] * _BYTES_PER_ENTRY
    return budget is None or size <= min(budget.master, budget.node)


class SparseSnapshot(Source):
    """A copy of a sparse matrix in rank 0's memory, after the transform that `options` ask for.

    Most columns keep their means, so `finish` subtracts those from each product.
    """

    def __init__(self, matrix: Matrix, options: Options, threads: int) -> None:
        self._transform = transform = transformed(matrix, matrix, options, threads)[0]
        entries = whole_of(cast(SparseMatrix, transform))
        super().__init__(
            ScipyMatrix("A", entries.astype(transform.dtype, copy=False) if options.transforms else entries)
        )
        self._means: np.ndarray | None = None
        if isinstance(transform, SparseStandardized):
            warn_of_undefined(transform)
            self._means = transform.means_left(slice(0, matrix.shape[1])) if transform.centers else None

    @property
    def transform(self) -> Matrix:
        return self._transform

    def finish(self, product: np.ndarray, b: np.ndarray, transpose: bool) -> None:
        if self._means is None:
            return
        b = np.array(b.T, np.promote_types(b.dtype, np.float64), order="C")  # NumPy sums a row pairwise
        with np.errstate(all="ignore"):
            product -= np.outer(self._means, b.sum(axis=1)) if transpose else b @ self._means

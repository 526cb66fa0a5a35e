"""Choose the transform that a product's options ask for."""

from dataclasses import replace

import numpy as np

from hpcbpx.errors import InputError
from hpcbpx.matrix import Matrix, density_of
from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.options import Options
from hpcbpx.plan.sparsity import SPARSE_BELOW
from hpcbpx.statistics.alleles import Alleles
from hpcbpx.statistics.base import Transformed
from hpcbpx.statistics.columns import Standardized
from hpcbpx.statistics.sparse_columns import SparseStandardized
from hpcbpx.statistics.undefined import Undefined


def transformed(a: Matrix, b: Matrix, options: Options, threads: int = 1) -> tuple[Matrix, Matrix, Options]:
    """The operands and options of the product that gives the statistic. Nothing is read yet."""
    if not options.transforms:
        return a, b, options
    arithmetic_for(a.dtype, b.dtype, None)  # refuses what is not numbers
    is_complex = "c" in (a.dtype.kind, b.dtype.kind)
    if options.statistic == "relationship":
        if is_complex:
            raise InputError("a relationship matrix needs allele counts, and these operands are complex")
        first = Alleles(a, "A", threads)
        second = first if a is b else Alleles(b, "B", threads)
        first.pool_with(second)
        return first, second, options
    left = _standardized(a, "A", threads, options)
    right = left if a is b else _standardized(b, "B", threads, options)
    if is_complex and options.statistic in ("covariance", "correlation") and not options.conjugate:
        # NumPy conjugates B, which gives the conjugate of AᴴB.
        left.conjugates_result = right.conjugates_result = True
        options = replace(options, conjugate=True)
    return left, right, options


def _standardized(matrix: Matrix, name: str, threads: int, options: Options) -> Standardized:
    density = density_of(matrix)
    is_sparse = density is not None and density < SPARSE_BELOW
    return (SparseStandardized if is_sparse else Standardized)(matrix, name, threads, options)


def finish_tile(a: Matrix, b: Matrix, rows: slice, columns: slice, values: np.ndarray) -> Undefined:
    """Turn a summed tile of AᵀB into the statistic, in place. A plain product is finished as it is."""
    if isinstance(a, Transformed) and isinstance(b, Transformed):
        return a.finish(b, rows, columns, values)
    return Undefined()

"""Products of columns that repeat one value.

Adding the same number again and again rounds the same way each time. A GEMM's error then grows with
the length of its runs, not with their square root, and decoding would multiply it past the bound.
"""

from dataclasses import dataclass

import numpy as np

from hpcbpx.numerics.blocks import chunks
from hpcbpx.numerics.floats import Floats

_SAMPLED_ROWS = 32
_EXACT_BITS = 6
_RUN = 48
_TILE = (128, 512)


def repetitive_columns(values: np.ndarray) -> int:
    """Count the columns that, by a sample of rows, mostly hold one inexact magnitude or zero."""
    if len(values) <= _RUN:
        return 0
    sample = np.abs(values[np.linspace(0, len(values) - 1, _SAMPLED_ROWS).astype(np.intp)])
    common = np.sort(sample, axis=0)[-_SAMPLED_ROWS // 8]
    # Values count as equal if their difference is lost in the rounding of a running sum.
    repeats = (np.abs(sample - common) <= 512 * np.finfo(sample.dtype).eps * common).sum(axis=0)
    mostly = (repeats >= _SAMPLED_ROWS // 4) & (4 * repeats >= 3 * np.count_nonzero(sample, axis=0))
    inexact = np.ldexp(np.frexp(common)[0], _EXACT_BITS) % 1 != 0
    return int(np.count_nonzero(mostly & inexact))


@dataclass(frozen=True)
class PairwiseFloats(Floats):
    """Multiplies in short runs that are added as a tree, at about half the speed."""

    def multiply(self, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
        for rows in chunks(out.shape[0], _TILE[0]):
            for columns in chunks(out.shape[1], _TILE[1]):
                out[rows, columns] = _tree_product(a[:, rows], b[:, columns])


def _tree_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if len(a) <= _RUN:
        return a.T @ b
    half = len(a) // 2
    total = _tree_product(a[:half], b[:half])
    total += _tree_product(a[half:], b[half:])
    return total

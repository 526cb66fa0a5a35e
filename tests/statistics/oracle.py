"""The statistics from their definitions, in long double precision, and products that compute them."""

import numpy as np

from hpcbpx.engine.arrays import ArrayMatrix
from hpcbpx.engine.product import Product
from hpcbpx.options import Options
from hpcbpx.statistics.transform import transformed
from tests.engine.virtual import run


def centred(x):
    x = np.asarray(x, np.longdouble)
    x = x - x[0]
    return x - x.mean(axis=0)


def unit(x):
    return x / np.sqrt((np.asarray(x, np.longdouble) ** 2).sum(axis=0))


def relationship(counts):
    present = ~np.isnan(counts)
    z = np.zeros(counts.shape)
    for row, cells, flags in zip(z, counts, present, strict=True):
        if flags.any() and 0 < (p := cells[flags].mean() / 2) < 1:
            row[flags] = (cells[flags] - 2 * p) / np.sqrt(2 * p * (1 - p))
    with np.errstate(invalid="ignore"):
        return z.T @ z / (present.T.astype(int) @ present.astype(int))


def assert_within_bound(c, a, b):
    """The promise of docs/accuracy.md, for the transformed columns `a` and `b`."""
    tolerance = 2e-5 if c.dtype == np.float32 else 2e-13
    norms = np.outer(*(np.sqrt((x**2).sum(axis=0)) for x in (a, b)))
    assert (np.abs(c - a.T @ b) <= tolerance * norms).all()


def product(coordinator, a, b=None, direct=False, **options):
    left = ArrayMatrix(a) if isinstance(a, np.ndarray) else a
    right = left if b is None else ArrayMatrix(b) if isinstance(b, np.ndarray) else b
    return Product(coordinator, *transformed(left, right, Options().updated(options)), direct=direct)


def compute(coordinator, a, b=None, **options):
    return run(product(coordinator, a, b, **options))

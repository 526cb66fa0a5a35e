"""The matrix, of which any rank can make any part, and NumPy's answers for it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from scipy.sparse.linalg import LinearOperator, svds

from benchmarks.operands import ALL, CHUNK, cut, windows

DATASET = "A"
VECTORS = 4
SINGULAR_VALUES = 10
DECAY = 0.25

Times = Callable[[bool, np.ndarray], np.ndarray]
"""Returns Aᵀ times a vector or block if its first argument is true, and otherwise A times it."""


@dataclass(frozen=True)
class Matrix:
    """Normal entries. If it is decaying, column j is scaled by (1 + j)^−DECAY. `path` is its HDF5 file."""

    rows: int
    columns: int
    decaying: bool = False
    path: str = ""

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def is_wide(self) -> bool:
        return self.columns > self.rows

    def strips(self, count: int) -> list[tuple[slice, slice]]:
        """Cut the longer side, so that the vector which every node needs is the shorter one."""
        return [(ALL, part) if self.is_wide else (part, ALL) for part in cut(max(self.shape), count)]

    def make(self, rows: slice = ALL, columns: slice = ALL) -> np.ndarray:
        part = windows(0, *self.shape)[rows, columns].copy()
        if self.decaying:
            part *= np.arange(1.0, 1 + self.columns)[columns] ** -DECAY
        return part

    def fetch(self, rows: slice = ALL, columns: slice = ALL) -> np.ndarray:
        """Read a part from the file if there is one, and otherwise make it."""
        if not self.path:
            return self.make(rows, columns)
        with h5py.File(self.path, locking=False) as file:
            return file[DATASET][rows, columns]

    def slabs(self) -> Iterator[tuple[slice, np.ndarray]]:
        for rows in cut(self.rows, max(1, self.rows * self.columns // (CHUNK << 14))):
            yield rows, self.make(rows)

    def write(self) -> None:
        with h5py.File(Path(self.path), "w") as file:
            dataset = file.create_dataset(DATASET, self.shape, "f8")
            for rows, slab in self.slabs():
                dataset[rows] = slab

    def both_products(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return A·x and Aᵀ·y by NumPy, without holding A."""
        forward, backward = np.empty_like(y), np.zeros_like(x)
        for rows, slab in self.slabs():
            forward[rows] = slab @ x
            backward += slab.T @ y[rows]
        return forward, backward


def _largest(errors: np.ndarray) -> float:
    worst = float(np.abs(errors).max())
    return worst if np.isfinite(worst) else np.inf


class Vectors:
    """A few vectors for each direction, with their products. They take turns, so a stale answer is wrong."""

    def __init__(self, matrix: Matrix) -> None:
        rng = np.random.default_rng(1)
        x, y = (rng.standard_normal((length, VECTORS)) for length in (matrix.columns, matrix.rows))
        self._vectors = [x.T.copy(), y.T.copy()]
        self._products = [product.T.copy() for product in matrix.both_products(x, y)]

    def vector(self, transposed: bool, turn: int) -> np.ndarray:
        return self._vectors[transposed][turn % VECTORS]

    def error(self, transposed: bool, turn: int, found: np.ndarray) -> float:
        """Return the worst error in units of the vector's length, which is about ‖aᵢ‖·‖x‖."""
        expected = self._products[transposed][turn % VECTORS]
        if found.shape != expected.shape:
            return np.inf
        return _largest(found - expected) / self._vectors[transposed].shape[1]


def decompose(
    shape: tuple[int, int], times: Times, before_product: Callable[[int], None] = lambda count: None
) -> tuple[tuple[np.ndarray, ...], int]:
    """Return SciPy's `svds` from a fixed start, and the number of products that it took."""
    count = 0

    def counted(transposed: bool) -> Callable[[np.ndarray], np.ndarray]:
        def product(x: np.ndarray) -> np.ndarray:
            nonlocal count
            before_product(count)
            count += 1
            return times(transposed, x)

        return product

    forward, backward = counted(False), counted(True)
    operator = LinearOperator(shape, forward, backward, matmat=forward, rmatmat=backward, dtype=float)
    start = np.random.default_rng(2).standard_normal(min(shape))
    return svds(operator, SINGULAR_VALUES, v0=start), count


def decompose_by_numpy(matrix: Matrix) -> tuple[list[float], int]:
    """Return the largest singular values in rising order, and the number of products."""
    a = matrix.make()
    (_, values, _), count = decompose(a.shape, lambda transposed, x: (a.T if transposed else a) @ x)
    return sorted(values.tolist()), count


def decomposition_error(matrix: Matrix, found: tuple[np.ndarray, ...], values: list[float]) -> float:
    """Return the worst error of the values, of A·v = s·u, of Aᵀ·u = s·v and of the vectors' norms."""
    u, s, vt = found
    av, atu = matrix.both_products(vt.T.copy(), u)
    errors = np.sort(s) - values, av - u * s, atu - vt.T * s, values[-1] * (u.T @ u - np.eye(len(s)))
    return max(map(_largest, errors)) / values[-1]

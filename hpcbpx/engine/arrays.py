"""Operands and results that are NumPy arrays, and views of others."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from hpcbpx.matrix import Box, Matrix, Sink, SparseMatrix, Unfinished, density_of
from hpcbpx.plan.tiling import Symmetry, spans

_CACHED_SIDE = 256
_THREADED_BYTES = 1 << 24


def copy_block(target: np.ndarray, source: np.ndarray, threads: int = 1) -> None:
    if threads > 1 and target.nbytes > _THREADED_BYTES:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(copy_block, np.array_split(target, threads), np.array_split(source, threads)))
        return
    # NumPy transposes row by row, which misses the cache on every entry; squares do not.
    if abs(source.strides[1]) <= abs(source.strides[0]) or min(source.shape) < _CACHED_SIDE // 4:
        target[...] = source
        return
    # The padding keeps a square's rows out of each other's cache sets, whatever the source's stride.
    square = np.empty((_CACHED_SIDE, _CACHED_SIDE + 8), source.dtype).T
    for rows in spans(source.shape[0], _CACHED_SIDE):
        for columns in spans(source.shape[1], _CACHED_SIDE):
            cached = square[: rows.stop - rows.start, : columns.stop - columns.start]
            cached[...] = source[rows, columns]
            target[rows, columns] = cached


def mirror_image(values: np.ndarray, symmetry: Symmetry) -> np.ndarray:
    return values.conj().T if symmetry is Symmetry.HERMITIAN else values.T


def mirror_rows(square: np.ndarray, rows: range, symmetry: Symmetry) -> None:
    """Set the entries of these rows that lie below the diagonal from their images above it."""
    for part in spans(rows.stop, _CACHED_SIDE, rows.start):
        copy_block(square[part, : part.start], mirror_image(square[: part.start, part], symmetry))
        block = square[part, part]
        np.copyto(block, mirror_image(block, symmetry), where=np.tri(len(block), k=-1, dtype=bool))
        if symmetry is Symmetry.HERMITIAN:
            np.fill_diagonal(block.imag, 0)


@dataclass(frozen=True, eq=False)
class ArrayMatrix:
    """An operand in memory."""

    array: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype.newbyteorder("=")

    def read(self, rows: slice, columns: slice, out: np.ndarray | None = None) -> np.ndarray:
        if out is None:
            return self.array[rows, columns]
        copy_block(out, self.array[rows, columns])
        return out


@dataclass(frozen=True, eq=False)
class Conjugated:
    """The complex conjugate of an operand."""

    matrix: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def read(self, rows: slice, columns: slice, out: np.ndarray | None = None) -> np.ndarray:
        return np.conjugate(self.matrix.read(rows, columns, out), out=out)

    @property
    def density(self) -> float | None:
        return density_of(self.matrix)

    def read_sparse(self, rows: slice, columns: slice, most: int) -> Any:
        if (block := cast(SparseMatrix, self.matrix).read_sparse(rows, columns, most)) is not None:
            np.conjugate(block.data, out=block.data)
        return block


@dataclass(frozen=True, eq=False)
class Transposed:
    """The transpose of an operand."""

    matrix: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[1], self.matrix.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def read(self, rows: slice, columns: slice, out: np.ndarray | None = None) -> np.ndarray:
        return ArrayMatrix(self.matrix.read(columns, rows).T).read(slice(None), slice(None), out)

    @property
    def density(self) -> float | None:
        return density_of(self.matrix)

    def read_sparse(self, rows: slice, columns: slice, most: int) -> Any:
        block = cast(SparseMatrix, self.matrix).read_sparse(columns, rows, most)
        return None if block is None else block.T.tocsr()


def transposed(matrix: Matrix) -> Matrix:
    if isinstance(matrix, ArrayMatrix):
        return ArrayMatrix(matrix.array.T)
    return matrix.matrix if isinstance(matrix, Transposed) else Transposed(matrix)


class ArraySink:
    """Collects C in memory."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype) -> None:
        self.array = np.empty(shape, dtype)

    def begin(self, tile: tuple[int, int]) -> tuple[int, int]:
        return tile

    @property
    def done(self) -> list[Box]:
        return []

    def write_ahead(self, rows: slice, columns: slice, first_rows: np.ndarray) -> None:
        """Does nothing, since `write` can take over a whole tile without a copy."""

    def write(self, rows: slice, columns: slice, values: np.ndarray) -> None:
        if values.shape == self.array.shape and values.flags.c_contiguous:
            self.array = values
        else:
            copy_block(self.array[rows, columns], values)

    def save(self, unfinished: Unfinished) -> None:
        """Does nothing, since a product in memory is never resumed."""

    def restore(self) -> Unfinished | None:
        return None


@dataclass(frozen=True)
class TransposedSink:
    """Takes Cᵀ, and passes C on to `sink`."""

    sink: Sink

    def begin(self, tile: tuple[int, int]) -> tuple[int, int]:
        return self.sink.begin(tile[::-1])[::-1]

    @property
    def done(self) -> list[Box]:
        return [(left, right, top, bottom) for top, bottom, left, right in self.sink.done]

    def write_ahead(self, rows: slice, columns: slice, first_rows: np.ndarray) -> None:
        """Does nothing: these rows are columns of C, which would be slow to write to a file."""

    def write(self, rows: slice, columns: slice, values: np.ndarray) -> None:
        self.sink.write(columns, rows, values.T)

    def save(self, unfinished: Unfinished) -> None:
        self.sink.save(_transposed(unfinished))

    def restore(self) -> Unfinished | None:
        unfinished = self.sink.restore()
        return unfinished and _transposed(unfinished)


def _transposed(tile: Unfinished) -> Unfinished:
    return Unfinished(tile.columns, tile.rows, tile.depth, tile.values.T)

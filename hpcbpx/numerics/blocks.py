"""Small operations on blocks that several number types share."""

from collections.abc import Iterator

import numpy as np

MIRRORED_ROWS = 128


def has_contiguous_rows(block: np.ndarray) -> bool:
    """Whether BLAS and the kernels can read `block` in place: aligned rows, in order and apart."""
    rows, columns = block.shape
    return (
        block.flags.aligned
        and (columns <= 1 or block.strides[1] == block.itemsize)
        and (rows <= 1 or block.strides[0] >= columns * block.itemsize)
        and block.strides[0] % block.itemsize == 0
    )


def as_operand(block: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return `block` as `dtype` with contiguous rows, copying only if it has to."""
    if block.dtype == dtype and has_contiguous_rows(block):
        return block
    return block.astype(dtype, order="C")


def chunks(length: int, most: int) -> Iterator[slice]:
    """Cut a range into the fewest slices of at most `most`, all of about one length."""
    count = -(-length // max(most, 1))
    return (slice(length * index // count, length * (index + 1) // count) for index in range(count))


def cached_rows(block: np.ndarray) -> Iterator[slice]:
    """Cut a block into bands of rows that stay in the cache through several passes of NumPy."""
    return chunks(len(block), (1 << 15) // max(block.shape[1], 1))


def mirror_upper(square: np.ndarray, rows: slice) -> None:
    """Copy into these rows, at most `MIRRORED_ROWS`, the images of their entries below the diagonal."""
    for columns in chunks(rows.start, MIRRORED_ROWS):
        square[rows, columns] = square[columns, rows].T
    block = square[rows, rows]
    np.copyto(block, block.T, where=np.tri(len(block), k=-1, dtype=bool))


def parity_probes(rng: np.random.Generator, count: int, dtype: np.dtype) -> np.ndarray:
    """Return probes for errors that show only in one bit, such as 2⁶³ among wrapping integers.

    Each random vector of zeros and ones finds any error with probability at least 1/2, and the vector of
    ones always finds a single wrong entry.
    """
    probes = rng.integers(0, 2, (count, 32), dtype)
    probes[:, 0] = 1
    return probes

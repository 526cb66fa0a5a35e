"""Weighted sums of blocks, the one operation behind encoding and peeling."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Sums:
    """Steps that run in order: ``slot[targets[i]] = Σ weights[j] · slot[sources[j]]``.

    j runs from ``starts[i]`` to ``starts[i + 1]``, and a step may read what an earlier one wrote.
    Slots are aligned at their top left corner: a source that is smaller than the target is padded
    with zeros, and a larger one is cut. A target only ever receives its final values, so two ranks
    may run the same sums into the same memory. A written slot may overlap another only if both have
    the same corner and stride.
    """

    targets: np.ndarray
    starts: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    """float64. Exact arithmetics use whole numbers below 2³¹ in magnitude."""

    @classmethod
    def of(cls, steps: Iterable[tuple[int, Iterable[tuple[int, float]]]]) -> "Sums":
        """Build from (target, [(source, weight), ...]) pairs."""
        targets, starts, sources, weights = [], [0], [], []
        for target, terms in steps:
            for source, weight in terms:
                sources.append(source)
                weights.append(weight)
            targets.append(target)
            starts.append(len(sources))
        indices = (np.array(values, np.int64) for values in (targets, starts, sources))
        return cls(*indices, weights=np.array(weights, np.float64))  # type: ignore[misc]


def slots_in(array: np.ndarray, rectangles: np.ndarray) -> np.ndarray:
    """Describe rectangles (top, bottom, left, right) of a 2-D array for `Arithmetic.run_sums`.

    Each row of the result is an address, the bytes from row to row, a height and a width in
    elements. The caller keeps `array` alive while the slots are in use.
    """
    top, bottom, left, right = np.asarray(rectangles, np.int64).reshape(-1, 4).T
    rows, columns = array.shape
    if columns > 1 and rows and array.strides[1] != array.itemsize:
        raise ValueError("the rows of a slot must be contiguous")
    if ((top < 0) | (bottom > rows) | (top > bottom) | (left < 0) | (right > columns) | (left > right)).any():
        raise ValueError("a slot lies outside its array")
    address = array.ctypes.data + top * array.strides[0] + left * array.itemsize
    return np.stack([address, np.full_like(top, array.strides[0]), bottom - top, right - left], axis=1)

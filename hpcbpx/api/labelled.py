"""The labels of pandas frames and xarray arrays that a program passes as operands."""

from typing import Any

import numpy as np

from hpcbpx.engine.arrays import ArrayMatrix
from hpcbpx.io.labels import Labels, from_vector


class LabelledArray(ArrayMatrix):
    """An array whose columns have labels."""

    def __init__(self, array: np.ndarray, labels: Labels) -> None:
        super().__init__(array)
        self._labels = labels

    def column_labels(self) -> Labels:
        return self._labels


def with_labels(array: np.ndarray, value: Any, axis: int) -> ArrayMatrix:
    """The columns of `array` run along this axis of the object `value`."""
    labels = labels_of(value, axis)
    return LabelledArray(array, labels.loaded()) if labels else ArrayMatrix(array)


def labels_of(value: Any, axis: int) -> Labels | None:
    if hasattr(value, "iloc"):
        indexes = list(value.axes)
    elif hasattr(value, "indexes") and hasattr(value, "dims") and len(value.dims) <= 2:
        indexes = [value.indexes.get(name) for name in value.dims]
    else:
        return None
    index = indexes[axis] if axis < len(indexes) else None
    if index is None or not len(index):
        return None
    return from_vector(str(index.name or ""), len(index), lambda span: index[span].to_numpy())

"""A resident matrix that is centred, scaled or filled as it is read from its source."""

import contextlib
from collections.abc import Iterator

import numpy as np

from hpcbpx.caller import warn
from hpcbpx.options import Options
from hpcbpx.resident.source import Source
from hpcbpx.statistics.columns import Standardized
from hpcbpx.statistics.transform import transformed


class TransformedSource(Source):
    """Another source, seen through the transform that `options` ask for."""

    def __init__(self, source: Source, options: Options, threads: int) -> None:
        current = _Current(source)
        super().__init__(transformed(current, current, options, threads)[0])
        self._source = source

    @contextlib.contextmanager
    def loading(self) -> Iterator[None]:
        with self._source.loading():
            yield
            # No product should have to read the source only to learn about a column.
            if isinstance(self.matrix, Standardized):
                warn_of_undefined(self.matrix)

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        with self._source.opened():
            yield

    def close(self) -> None:
        self._source.close()


def warn_of_undefined(matrix: Standardized) -> None:
    """It surveys all columns."""
    every = slice(0, matrix.shape[1])
    matrix.survey(every)
    for message in matrix.undefined(every).warnings():
        warn(f"{message}; the operator has zeros there")


class _Current:
    """Reads the source's matrix of the moment, since a snapshot takes the place of the user's array."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.shape, self.dtype = source.matrix.shape, source.matrix.dtype

    def read(self, rows: slice, columns: slice, out: np.ndarray | None = None) -> np.ndarray:
        return self._source.matrix.read(rows, columns, out)

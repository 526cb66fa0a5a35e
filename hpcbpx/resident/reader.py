"""Read a resident matrix stripe by stripe, in a thread of its own, so that disk and link work at once."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

import numpy as np

from hpcbpx.engine.arrays import Transposed, copy_block
from hpcbpx.host import scratch
from hpcbpx.matrix import Matrix

Item = TypeVar("Item")


def read_vectors(
    vectors: Matrix, ranges: Iterable[range], stop: int, dtype: np.dtype, slab_bytes: int
) -> Iterator[np.ndarray]:
    """A new array for each of these consecutive ranges of rows, none of which goes beyond `stop`."""
    length = vectors.shape[1]
    whole = slice(0, length)
    slab, held = np.empty((length, 0)), range(0)
    for part in ranges:
        values = scratch.empty((len(part), length), dtype)
        if not isinstance(vectors, Transposed):
            yield vectors.read(slice(part.start, part.stop), whole, values)
            continue
        # They are columns in the file, and reading a few costs as much as reading many.
        if part.stop > held.stop:
            count = max(1, slab_bytes // values.nbytes) * len(part)
            held = range(part.start, min(part.start + count, stop))
            del slab
            slab = scratch.empty((length, len(held)), dtype)
            vectors.matrix.read(whole, slice(held.start, held.stop), slab)
        copy_block(values, slab[:, part.start - held.start : part.stop - held.start].T)
        yield values


class ReadAhead(Generic[Item]):
    """Takes up to `depth` items from an iterator before they are asked for."""

    def __init__(self, items: Iterator[Item], depth: int) -> None:
        self._next: Callable[[], Item | None] = lambda: next(items, None)
        self._thread = ThreadPoolExecutor(1, "hpcbpx-read")
        self._coming: deque[Future[Item | None]] = deque(
            self._thread.submit(self._next) for _ in range(depth)
        )

    @property
    def is_ready(self) -> bool:
        return self._coming[0].done()

    def take(self) -> Item | None:
        """Waits for the next item. None follows the last."""
        item = self._coming.popleft().result()
        self._coming.append(self._thread.submit(self._next))
        return item

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

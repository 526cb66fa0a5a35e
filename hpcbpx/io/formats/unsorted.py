"""A sparse matrix whose entries are stored in any order. They are sorted by row into a temporary file."""

import itertools
import threading
from collections.abc import Callable, Iterator

import numpy as np

from hpcbpx.io.formats.raw import RawArray
from hpcbpx.io.formats.sparse import CompressedRows, SparseSource
from hpcbpx.io.formats.streams import Spool
from hpcbpx.io.source import Damaged, Entries, InMemory, refuse_if_hollow

# Entries go first to the band of rows that they belong to, and then each band is sorted in memory.
_BAND_ENTRIES = 1 << 18
# Every piece of the listing takes a write to each band, so beyond this many the bands grow instead.
_MOST_BANDS = 1024


class UnsortedEntries(SparseSource):
    """`listing` goes through at most `count` entries. It is called twice, when the first block is read."""

    def __init__(
        self, shape: tuple[int, int], dtype: np.dtype, count: int, listing: Callable[[], Iterator[Entries]]
    ) -> None:
        refuse_if_hollow(shape, dtype, count, max(shape), "entries")
        self.shape, self.dtype, self.entry_count = shape, dtype, count
        self._listing = listing
        self._by_rows: CompressedRows | None = None
        self._lock = threading.Lock()

    def entries(self, rows: slice, columns: slice) -> Iterator[Entries]:
        with self._lock:
            self._by_rows = self._by_rows or self._sort()
        return self._by_rows.entries(rows, columns)

    def _sort(self) -> CompressedRows:
        starts = self._row_starts()
        count = int(starts[-1])
        step = max(_BAND_ENTRIES, count // _MOST_BANDS)
        tops = np.unique(np.searchsorted(starts, np.arange(0, count, step), "right") - 1)
        record = np.dtype([("row", np.int64), ("column", np.int64), ("value", self.dtype)], align=True)
        self._spool = spool = Spool()
        ends = starts[tops].tolist()
        for some in self._listing():
            records = np.empty(len(some.values), record)
            records["row"], records["column"], records["value"] = some
            records = records[np.argsort(some.rows, kind="stable")]
            for band, part in enumerate(np.split(records, np.searchsorted(records["row"], tops[1:]))):
                if len(part):
                    spool.write(ends[band] * record.itemsize, part)
                    ends[band] += len(part)
        for start, end in itertools.pairwise([0, *ends]):
            records = np.frombuffer(
                spool.read(start * record.itemsize, (end - start) * record.itemsize), record
            )
            spool.write(start * record.itemsize, records[np.argsort(records["row"], kind="stable")])
        indices, values = (
            RawArray(spool.descriptor, offset, (count,), dtype, record.itemsize)
            for dtype, offset in ((record["column"], 8), (self.dtype, 16))
        )
        return CompressedRows(self.shape, InMemory(starts), indices, values)

    def _row_starts(self) -> np.ndarray:
        counts = np.zeros(self.shape[0] + 1, np.int64)
        for some in self._listing():
            if len(some.rows) and not 0 <= some.rows.min() <= some.rows.max() < self.shape[0]:
                raise Damaged("its sparse index points outside the matrix")
            np.add.at(counts[1:], some.rows, 1)
        return np.cumsum(counts, out=counts)

"""The CPU time that workers spend in their kernels, added up in a file that rank 0 can read at any time.

The machine's speed changes from run to run, but hardly the kernels' share of a run.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

COUNTERS = ("gemm_cpu", "encoding_cpu", "multiplications")


class Stopwatch:
    def __init__(self, path: Path, rank: int, ranks: int) -> None:
        with path.open("ab") as file:
            file.truncate(8 * ranks * len(COUNTERS))
        self._counts = np.memmap(path, np.float64, "r+", shape=(ranks, len(COUNTERS)))
        self._rank = rank

    @contextmanager
    def timing(self, multiplications: int = 0) -> Iterator[None]:
        """Count a GEMM on this thread, or without multiplications an encoding."""
        start = time.thread_time()
        yield
        seconds = time.thread_time() - start
        self._counts[self._rank] += (seconds, 0, multiplications) if multiplications else (0, seconds, 0)

    def totals(self) -> dict[str, float]:
        return dict(zip(COUNTERS, self._counts.sum(axis=0).tolist(), strict=True))

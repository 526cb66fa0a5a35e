"""Start a contender on emulated hosts, and collect its runs."""

import os
import sys
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks import launch, network
from benchmarks.iterative import cases
from benchmarks.iterative.cases import Cell
from benchmarks.iterative.matrix import Matrix, decompose_by_numpy

LIMIT_SECONDS = 240


class Launcher:
    """Runs launches, and keeps the matrices' files in `scratch` between them."""

    def __init__(self, logs: Path, scratch: Path, quick: bool, stretch: float) -> None:
        self.logs, self.scratch, self.quick = logs, scratch, quick
        self.series_seconds = {day: stretch * seconds for day, seconds in cases.SERIES_SECONDS.items()}
        self._numpy_svds = cache(decompose_by_numpy)

    def _matrix(self, cell: Cell) -> Matrix:
        matrix = Matrix(*cases.size(cell.shape, self.quick), decaying=cell.source == cases.DECAYING)
        if cell.source == cases.ARRAY:
            return matrix
        matrix = replace(matrix, path=str(self.scratch / f"{cell.shape}-{cell.source}.h5"))
        if not Path(matrix.path).exists():
            matrix.write()
            with open(matrix.path) as file:  # Otherwise the kernel would write it out during a launch.
                os.fsync(file.fileno())
        return matrix

    def run(self, cells: Sequence[Cell]) -> list[dict[str, Any]]:
        """Return a run for each of these cells, which differ only in their day."""
        last = cells[-1]
        contender = cases.CONTENDERS[last.contender]
        if missing := contender.missing_library():
            return [cell._asdict() | {"status": "skipped", "note": missing} for cell in cells]
        if last.memory:
            contender = replace(contender, settings=contender.settings | {"memory": last.memory})
        matrix = self._matrix(last)
        job = {
            "contender": asdict(contender),
            "matrix": asdict(matrix),
            "days": [cell.day for cell in cells],
            "series_seconds": self.series_seconds,
            "numpy_svds": self._numpy_svds(matrix) if matrix.decaying else None,
        }

        def command(folder: Path) -> list[str]:
            program = [sys.executable, "-m", "benchmarks.iterative.trial", str(folder)]
            return network.on_hosts([cases.LINK_BITS_PER_SECOND] * contender.ranks, *program)

        log = self.logs / f"iterative-{'-'.join(filter(None, last))}.log"
        limit = LIMIT_SECONDS + 2 * sum(self.series_seconds.values())
        runs = launch.collect(job, command, launch.environment_on_hosts(contender), log, limit)
        return [cell._asdict() | run for cell, run in zip(cells, runs, strict=True)]

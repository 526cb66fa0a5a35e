"""The correlation of a dense HDF5 file."""

from pathlib import Path

import h5py
import numpy as np

from benchmarks.statistics.job import Job, ours, script, tenfold, time_over
from hpcbpx.plan.tiling import spans

_OPTIONS = ["--statistic", "correlation"]


def write(path: Path, rows: int, columns: int) -> None:
    rng = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        matrix = file.create_dataset("X", (rows, columns), "f8")
        for part in spans(rows, 1000):
            matrix[part] = 280 + rng.random((part.stop - part.start, columns))


def _job(rows: int, columns: int) -> Job:
    return Job(
        f"Correlation, {rows:,} × {columns:,}",
        lambda folder, divisor: write(folder / "X.h5", rows // divisor, columns // divisor),
        {
            "hpcbpx": ours("X.h5", *_OPTIONS),
            "its Gram matrix": ours("X.h5", answer="gram"),
            "numpy.corrcoef": script("corrcoef", "X.h5"),
        },
        [time_over("hpcbpx", ["its Gram matrix"], 1.15), time_over("hpcbpx", ["numpy.corrcoef"], 1)],
    )


JOBS = {
    "correlation": _job(20_000, 4_000),
    "correlation-deep": _job(200_000, 1_000),
    "correlation-tenfold": tenfold("Correlation", write, (20_000, 2_000), ".h5", _OPTIONS),
}

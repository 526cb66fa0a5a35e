"""XᵀX of a sparse AnnData file: from file to file, and as a call on a matrix in memory."""

import dataclasses
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse

from benchmarks.statistics.job import RESULT, Contender, Job, ours, script, tenfold, time_over
from hpcbpx.plan.tiling import spans

_LEAST_SPEED_UP = 1.5
# A smaller matrix would be made dense, and neither load the kernels nor compile them.
_LEAST_ROWS, _LEAST_COLUMNS = 4_200, 512


def write(path: Path, rows: int, columns: int, density: float) -> None:
    rng, rows, columns = np.random.default_rng(0), max(rows, _LEAST_ROWS), max(columns, _LEAST_COLUMNS)
    slabs = [
        scipy.sparse.random(part.stop - part.start, columns, density, "csr", random_state=rng)
        for part in spans(rows, 10_000)
    ]
    matrix = scipy.sparse.vstack(slabs, "csr")
    with h5py.File(path, "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": matrix.shape})
        for name in ("indptr", "indices", "data"):
            group[name] = getattr(matrix, name)


def _call(library: str) -> Contender:
    peer = script("sparse_call", "X.h5ad")
    return dataclasses.replace(peer, words=[*peer.words, library], timed_in=f"{RESULT}.seconds")


def _job(rows: int, columns: int, density: float) -> Job:
    return Job(
        f"Sparse Gram matrix, {rows:,} × {columns:,} at {density:.1%}",
        lambda folder, divisor: write(folder / "X.h5ad", rows // divisor, columns // divisor, density),
        {
            "hpcbpx.multiply": _call("hpcbpx"),
            "(x.T @ x).toarray()": _call("scipy"),
            "the command": ours("X.h5ad"),
            "a SciPy script": script("sparse_gram", "X.h5ad"),
        },
        [
            time_over("hpcbpx.multiply", ["(x.T @ x).toarray()"], 1 / _LEAST_SPEED_UP),
            time_over("the command", ["a SciPy script"], 1 / _LEAST_SPEED_UP),
        ],
    )


JOBS = {
    "sparse": _job(100_000, 2_000, 0.05),
    "sparse-wide": _job(50_000, 8_000, 0.005),
    "sparse-tenfold": tenfold(
        "Sparse Gram matrix", partial(write, density=0.05), (100_000, 2_000), ".h5ad", []
    ),
    "sparse-wide-tenfold": tenfold(
        "Sparse correlation",
        partial(write, density=0.005),
        (50_000, 8_000),
        ".h5ad",
        ["--statistic", "correlation"],
    ),
}

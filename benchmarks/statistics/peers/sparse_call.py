"""Time XᵀX of a matrix in memory, in SciPy or hpcbpx. A smaller product first loads the library's kernels."""

import sys
import time
from pathlib import Path

import h5py
from sparse_gram import load

import hpcbpx

if __name__ == "__main__":
    _, operand, result, library = sys.argv
    whole = load(operand)
    for x in (whole[:4200, :512], whole):
        start = time.perf_counter()
        product = hpcbpx.multiply(x, x) if library == "hpcbpx" else (x.T @ x).toarray()
        Path(result).with_suffix(".seconds").write_text(repr(time.perf_counter() - start))
    with h5py.File(result, "w") as target:
        target["C"] = product

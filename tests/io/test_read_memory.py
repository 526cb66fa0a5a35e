"""Reading a matrix block by block takes memory for a block, not for the matrix."""

import subprocess
import sys

import h5py
import numpy as np
import pytest

from tests.io.reading import write_hdf5

SHAPE = (2048, 4096)  # 64 MiB as float64.

# Linux's own high-water mark also counts mapped pages and HDF5's buffers, which tracemalloc misses.
PROGRAM = """
import re, sys
import numpy as np
from hpcbpx.io.operands import open_operand
import hpcbpx.io.formats.hdf5

def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) >> 10

before = peak()
for spec in sys.argv[1:]:
    for transpose in (False, True):
        with open_operand(spec, transpose=transpose) as operand:
            rows, columns = operand.shape
            out = np.empty((rows, columns // 16))
            starts = range(0, columns, out.shape[1])
            total = sum(operand.read(slice(0, rows), slice(s, s + out.shape[1]), out).sum() for s in starts)
            print(int(total), peak() - before)
            del out
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_peak_memory_follows_the_block(tmp_path):
    path, ones = tmp_path / "a.h5", np.ones(SHAPE)
    np.save(tmp_path / "a.npy", ones)
    write_hdf5(path, ones, "plain")
    write_hdf5(path, ones.astype("i2"), "packed", {"scale_factor": 1.0}, chunks=(128, 128), compression="lzf")
    with h5py.File(path, "a") as file:
        group = file.create_group("sparse")
        group.attrs.update(h5sparse_format="csr", h5sparse_shape=SHAPE)
        group["indptr"] = np.arange(SHAPE[0] + 1) * (SHAPE[1] // 2)
        group["indices"] = np.tile(np.arange(0, SHAPE[1], 2), SHAPE[0])
        group["data"] = np.full(ones.size // 2, 2.0)
    np.savez_compressed(tmp_path / "a.npz", ones)
    (tmp_path / "a.csv").write_text(("1," * (SHAPE[1] - 1) + "1\n") * SHAPE[0])
    specs = [*tmp_path.glob("a.[nc]*"), f"{path}:plain", f"{path}:packed", f"{path}:sparse"]
    printed = subprocess.run(
        [sys.executable, "-c", PROGRAM, *specs], capture_output=True, text=True, timeout=120
    )
    totals, mebibytes = np.array(printed.stdout.split(), int).reshape(-1, 2).T
    assert totals.tolist() == [ones.size] * 12, printed.stderr
    assert mebibytes.max() < 24

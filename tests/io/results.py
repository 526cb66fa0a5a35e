"""Helpers for the tests of writing."""

import itertools
import subprocess
import sys
import textwrap
from pathlib import Path

import h5py
import numpy as np

from hpcbpx.io.result import ResultFile
from hpcbpx.plan.tiling import Tile, remaining

ROOT = Path(__file__).parents[2]
JOB = {"A": "first input", "B": "second input"}
MATRIX = np.arange(1.0, 25).reshape(4, 6)


def open_result(path, values=MATRIX, dataset="/C", **options):
    options = {"overwrite": False, "resume": False, "job": JOB} | options
    return ResultFile(path, dataset, values.shape, values.dtype, **options)


def tiles(shape, tile):
    cuts = [
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, tile, strict=True)
    ]
    return list(itertools.product(*cuts))


def has(result, rows, columns):
    return not list(remaining(Tile(rows, columns), result.done))


def fill(result, values=MATRIX, tile=(2, 3), limit=None):
    """Write the tiles that are missing, or the first few of them, and return how many that was."""
    missing = [box for box in tiles(values.shape, result.begin(tile)) if not has(result, *box)][:limit]
    for box in missing:
        result.write(*box, values[box])
    return len(missing)


def store(path, values=MATRIX, dataset="/C", tile=(2, 3), attributes=None, **options):
    with open_result(path, values, dataset, **options) as result:
        written = fill(result, values, tile)
        result.publish(attributes or {})
    return written


def interrupt(path, after=2, **options):
    with open_result(path, **options) as result:
        fill(result, limit=after)


def load(path, dataset="/C"):
    with h5py.File(path) as file:
        return file[dataset][()]


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def run_python(script, *arguments, prefix=()):
    command = [*prefix, sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout

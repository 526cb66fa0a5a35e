"""A package that cannot be written to, as on a cluster's software tree."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from hpcbpx.numerics.jit import cache_directory
from hpcbpx.numerics.select import warm_up
from tests.command.outcomes import assert_decoded, dataset, report
from tests.launching import ROOT, hpcbpx, succeeded
from tests.oracle import assert_product

JOB = "multiply a.npy b.npy -o C.h5 --modulus 2 --ranks-per-node 1 --straggle 1:0 --report run.json"


@pytest.fixture
def installed(operands):
    """A copy of the package in the current directory, where `python -m` finds it first.

    Permissions do not stop root, so a file stands in the place of each directory that might be written to.
    """
    shutil.copytree(ROOT / "hpcbpx", "hpcbpx", ignore=shutil.ignore_patterns("__pycache__"))
    for package in Path("hpcbpx").rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    Path("home").touch()
    return {"HOME": Path("home").absolute(), "XDG_CACHE_HOME": None, "NUMBA_CACHE_DIR": None}


def test_ranks_compile_into_a_temporary_folder_if_there_is_no_writable_home(installed, tmp_path):
    """Only the kernels of this job are missing there. tests/numerics/test_jit.py begins with empty caches."""
    cache = tmp_path / "scratch" / f"hpcbpx-{os.geteuid()}"
    cache.mkdir(0o700, parents=True)
    warm_up()
    for path in cache_directory().glob("*.sum_kernels.*.kernel"):
        shutil.copy(path, cache)
    before = {path: path.stat().st_mtime_ns for path in cache.iterdir()}
    a, b = np.random.default_rng(0).integers(0, 2, (2, 61, 211))
    np.save("a.npy", a)
    np.save("b.npy", b)

    done = succeeded(hpcbpx(*JOB.split(), "--tolerate=1", ranks=3, env=installed | {"TMPDIR": cache.parent}))
    assert_product(dataset(), a, b, 2)
    assert_decoded(report())
    assert "Warning" not in done.stderr
    assert {path.suffix for path in cache.iterdir()} == {".kernel"}
    assert list(cache.glob("*.bit_kernels.*"))
    assert {path: path.stat().st_mtime_ns for path in before} == before  # they were found, not compiled again

"""A package that cannot be written to, as on a cluster's software tree."""

import shutil
from pathlib import Path

import pytest

from tests.command.outcomes import assert_decoded, dataset, report
from tests.launching import ROOT, hpcbpx, succeeded
from tests.oracle import assert_product

JOB = "multiply A.h5 B.h5 -o C.h5 --ranks-per-node 1 --straggle 1:0 --report run.json"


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


def test_no_writable_home_and_eight_ranks_filling_an_empty_cache(operands, installed, tmp_path):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    env = installed | {"TMPDIR": scratch}

    def kernels():
        return {path: path.stat().st_mtime_ns for path in scratch.glob("hpcbpx-*/*")}

    done = succeeded(hpcbpx(*JOB.split(), ranks=8, env=env))
    assert_product(dataset(), *operands)
    assert_decoded(report())
    assert "Warning" not in done.stderr
    filled = kernels()
    assert {path.suffix for path in filled} == {".kernel"}

    succeeded(hpcbpx(*JOB.split(), "--overwrite", ranks=3, env=env))
    assert_product(dataset(), *operands)
    assert kernels().items() >= filled.items()  # none was damaged and compiled again

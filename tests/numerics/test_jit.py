"""Each test runs fresh interpreters on its own copy of the package, so that its cache starts empty."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hpcbpx
from hpcbpx.numerics import jit
from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.numerics.sums import Sums, slots_in

PRIVATE = f"hpcbpx-{os.geteuid()}"
KERNEL = """
from hpcbpx.numerics.jit import kernel

@kernel
def double(x):
    return x + x
"""
SCRIPT = """
import os, sys
from hpcbpx.numerics import jit
from hpcbpx.numerics.compiling import compiling

if "UNKNOWN_NUMBA" in os.environ:
    jit._NEWEST_KNOWN_NUMBA = (0, 0)
    del jit._DiskCache
said = []
compiling.say = said.append
from hpcbpx.numerics.trial_kernels import double

for value in [3, 0.25][:: int(sys.argv[1])]:
    assert repr(double(value)) == repr(2 * value)
dispatchers = double.dispatchers.values() if "UNKNOWN_NUMBA" in os.environ else [double]
hits = sum(dispatcher.stats.cache_hits.total() for dispatcher in dispatchers)
assert (compiling.count, len(said)) == (2 - hits, hits < 2)
print(hits, jit.cache_directory())
"""


class Install:
    def __init__(self, root):
        self.root, self.numerics = root, root / "hpcbpx/numerics"
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(hpcbpx.__file__).parent, root / "hpcbpx", ignore=ignored)
        (self.numerics / "trial_kernels.py").write_text(KERNEL)
        self.environment = {"HOME": os.devnull, "TMPDIR": str(root), "OPENBLAS_NUM_THREADS": "1"}

    def make_read_only(self):
        """A file in the directory's place stops even root, whom permissions do not."""
        (self.numerics / "__pycache__").touch()

    def start(self, order=1):
        inherited = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        return subprocess.Popen(
            [sys.executable, "-c", SCRIPT, str(order)],
            cwd=self.root,
            env=inherited | self.environment,
            stdout=subprocess.PIPE,
            text=True,
        )

    def run(self):
        return finish(self.start())


def finish(process):
    """Return the number of signatures that came from the cache, and its directory."""
    output, _ = process.communicate(timeout=120)
    assert process.returncode == 0
    hits, directory = output.strip().split(" ", 1)
    return int(hits), directory


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_eight_ranks_fill_an_empty_cache_at_once(install):
    for rank in [install.start(order) for order in (1, -1) * 4]:
        finish(rank)
    cache = install.numerics / "__pycache__"
    assert install.run() == (2, str(cache))
    assert len(list(cache.glob("*.kernel*"))) == 2


def test_a_read_only_install_uses_a_private_directory_and_only_sound_files(install):
    install.make_read_only()
    cache = install.root / PRIVATE
    assert install.run() == (0, str(cache))
    assert cache.stat().st_mode & 0o777 == 0o700
    assert install.run()[0] == 2

    damaged, shared = cache.iterdir()
    damaged.write_bytes(damaged.read_bytes()[:-100])
    shared.chmod(0o666)
    assert install.run()[0] == 0
    assert install.run()[0] == 2

    with (install.numerics / "simd.py").open("a") as file:
        file.write("# A change in a module that kernels call.\n")
    assert install.run()[0] == 0


def test_kernels_run_without_any_cache(install):
    install.make_read_only()
    install.environment["TMPDIR"] = os.devnull
    assert install.run() == (0, "None")


def test_an_unknown_numba_uses_its_public_cache(install):
    install.environment["UNKNOWN_NUMBA"] = "1"
    assert install.run()[0] == 0
    assert install.run()[0] == 2
    assert (
        len(list((install.numerics / "__pycache__").glob("*.nbi"))) == 2
    )  # no two signatures share an index

    shutil.rmtree(install.numerics / "__pycache__")
    install.make_read_only()
    assert install.run()[0] == 0


def test_the_public_cache_runs_the_real_kernels(monkeypatch, tmp_path):
    from hpcbpx.numerics import sum_kernels

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(sum_kernels, "_run", jit._PublicKernel(sum_kernels._run.py_func))
    rows = np.array([[1.0, 2.0], [10.0, 20.0], [0.0, 0.0]])
    slots = slots_in(rows, np.array([[row, row + 1, 0, 2] for row in range(3)]))
    arithmetic_for(rows.dtype, rows.dtype, None).run_sums(
        Sums.of([(2, [(0, 1), (1, -2)])]), slots, rows.dtype
    )
    assert rows[2].tolist() == [-19, -38]
    assert list(tmp_path.rglob("*.nbc"))


def test_a_disabled_compiler_is_named(monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    with pytest.raises(hpcbpx.InputError, match="NUMBA_DISABLE_JIT"):
        jit.kernel(lambda: None)


@pytest.fixture
def choose(tmp_path, monkeypatch):
    """Choose a directory as a read-only install without a home does."""
    monkeypatch.setattr(jit, "_INSTALLED", Path(os.devnull, "__pycache__"))
    monkeypatch.setenv("HOME", os.devnull)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    return jit.cache_directory.__wrapped__


def test_the_order_of_directories(choose, tmp_path, monkeypatch):
    assert choose() == tmp_path / PRIVATE
    for variable, inside in [("HOME", ".cache"), ("XDG_CACHE_HOME", ""), ("NUMBA_CACHE_DIR", "")]:
        monkeypatch.setenv(variable, str(tmp_path / variable))
        assert choose() == tmp_path / variable / inside / PRIVATE


def test_a_directory_that_others_can_write_is_refused(choose, tmp_path):
    (tmp_path / PRIVATE).mkdir()
    (tmp_path / PRIVATE).chmod(0o777)
    assert choose() is None


def test_a_link_is_refused(choose, tmp_path):
    (tmp_path / "elsewhere").mkdir(0o700)
    (tmp_path / PRIVATE).symlink_to(tmp_path / "elsewhere")
    assert choose() is None


def test_another_users_directory_is_refused(choose, monkeypatch):
    other = os.geteuid() + 1
    monkeypatch.setattr(os, "geteuid", lambda: other)
    assert choose() is None

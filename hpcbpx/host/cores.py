"""How many cores a rank may use, and BLAS threads to match."""

import contextlib
import functools
import importlib
import os
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from hpcbpx.host import cgroups, environment

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "MKL_DOMAIN_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_MOST_OPENBLAS_THREADS = 64  # as NumPy's and SciPy's wheels are built


def usable_cores() -> frozenset[int]:
    """Return the cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def core_quota() -> float | None:
    """Return the CPU time that the cgroups allow, in cores, or None if there is no limit."""
    quotas = []
    for group in cgroups.hierarchy("cpu"):
        words = cgroups.read_text(group / "cpu.max").split() or [
            cgroups.read_text(group / name).strip() for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")
        ]
        if words[0].isdecimal():
            quotas.append(int(words[0]) / int(words[1]))
    return min(quotas, default=None)


def threads_for(mine: frozenset[int], others: Sequence[frozenset[int]]) -> int:
    """Return a rank's fair number of threads, given the cores of the host's other computing ranks.

    Each core is split evenly among the ranks that may run on it, and the quota among all of them.
    """
    shares = [sum(1 / (1 + sum(core in other for other in others)) for core in mine)]
    if quota := core_quota():
        shares.append(quota / (1 + len(others)))
    if granted := environment.number("SLURM_CPUS_PER_TASK"):
        shares.append(granted)
    return max(1, int(min(shares) + 1e-9))  # Six sixths add up to just under one.


def thread_settings() -> dict[str, str]:
    """Return the variables with which the user has chosen the number of BLAS threads."""
    return {name: value for name in THREAD_VARIABLES if (value := os.environ.get(name))}


def threads_at_load() -> int:
    """Return the number of threads that OpenBLAS starts when it is loaded."""
    chosen = environment.number("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS", "OMP_NUM_THREADS")
    return min(chosen or _MOST_OPENBLAS_THREADS, _MOST_OPENBLAS_THREADS, len(usable_cores()))


def blas_libraries() -> list[Any]:
    """Return threadpoolctl's controller of each loaded BLAS, NumPy's among them."""
    importlib.import_module("numpy")
    return _scan_for_blas(len(sys.modules))


@functools.lru_cache(maxsize=1)
def _scan_for_blas(module_count: int) -> list[Any]:
    """A scan takes milliseconds, so it is repeated only after an import, which may bring another BLAS."""
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextlib.contextmanager
def fitted_blas(threads: int, libraries: list[Any] | None = None) -> Iterator[None]:
    """Run BLAS on this many threads inside the block, unless the user has chosen a number.

    Looking for the libraries can deadlock with another thread's import. Where one may run, pass them.
    """
    with contextlib.ExitStack() as restore:
        for library in blas_libraries() if libraries is None else libraries:
            before = library.num_threads
            if before not in (threads, None) and not thread_settings():
                library.set_num_threads(threads)
                restore.callback(library.set_num_threads, before)
        yield

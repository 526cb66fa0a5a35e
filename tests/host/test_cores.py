import os
import subprocess
import sys

import numpy  # noqa: F401  (loads BLAS)
import pytest
import threadpoolctl

from hpcbpx.host import cores


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


def test_usable_cores_follow_the_affinity():
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(before)})
    try:
        assert cores.usable_cores() == {max(before)}
    finally:
        os.sched_setaffinity(0, before)


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({"v 2/job/cpu.max": "max 100000"}, None),
        ({"v 2/job/step/cpu.max": "400000 100000", "v 2/job/cpu.max": "75000 50000"}, 1.5),
        ({"cpu/job/cpu.cfs_quota_us": -1, "cpu/job/cpu.cfs_period_us": 100000}, None),
        ({"cpu/job/cpu.cfs_quota_us": 50000, "cpu/job/cpu.cfs_period_us": 100000}, 0.5),
        ({"another/cpu.cfs_quota_us": 50000, "another/cpu.cfs_period_us": 100000}, None),
    ],
)
def test_quota(machine, files, quota):
    machine(files)
    assert cores.core_quota() == quota


@pytest.mark.parametrize(
    ("mine", "others", "threads"),
    [
        (range(8), [], 8),
        (range(8), [range(8)] * 2, 2),
        (range(12), [range(12)] * 5, 2),
        (range(4), [range(4, 8)], 4),
        (range(4), [range(2, 6)], 3),
        (range(2), [range(2)] * 6, 1),
    ],
)
def test_cores_are_shared_fairly(machine, mine, others, threads):
    assert cores.threads_for(frozenset(mine), [frozenset(other) for other in others]) == threads


def test_the_quota_and_slurm_cap_the_share(machine, export):
    everything = frozenset(range(64))
    machine({"v 2/cpu.max": "900000 100000"})
    assert cores.threads_for(everything, [everything]) == 4
    export("SLURM_CPUS_PER_TASK=3")
    assert cores.threads_for(everything, [everything]) == 3


def test_blas_threads_are_set_and_restored_also_after_an_error():
    with threadpoolctl.threadpool_limits(2):
        with cores.fitted_blas(1):
            assert blas_threads() == {1}
        with pytest.raises(KeyError), cores.fitted_blas(1):
            raise KeyError
        assert blas_threads() == {2}


@pytest.mark.parametrize(("setting", "threads"), [("OMP_NUM_THREADS=2", 2), ("MKL_NUM_THREADS=", 1)])
def test_the_users_choice_of_threads_stands(export, setting, threads):
    export(setting)
    with threadpoolctl.threadpool_limits(2), cores.fitted_blas(1):
        assert blas_threads() == {threads}


def test_imports_are_light_and_a_blas_loaded_later_is_fitted_too():
    script = """
import sys
from hpcbpx.host import cores, launcher, memory
launcher.mpi_library()
assert not {"numpy", "mpi4py.MPI"} & set(sys.modules)
with cores.fitted_blas(1):
    import scipy.linalg, threadpoolctl
threadpoolctl.threadpool_limits(2)
with cores.fitted_blas(1):
    assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {1}
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0

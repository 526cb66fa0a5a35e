import os
import resource

import pytest

from hpcbpx.host import cgroups, memory


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"v 2/job/memory.max": "max", "v 2/job/memory.current": 5}, 8000 * 1024),
        (
            {
                "v 2/job/step/memory.max": 9000,
                "v 2/job/step/memory.current": 100,
                "v 2/job/memory.max": 5000,
                "v 2/job/memory.current": 4000,
                "v 2/job/memory.stat": "file 3000\nshmem 1000\nactive_file 1500\ninactive_file 500",
            },
            3000,
        ),
        ({"v 2/memory.max": 900, "v 2/memory.high": 700, "v 2/memory.current": 100}, 600),
        ({"v 2/memory.max": 900, "v 2/memory.current": 950}, 0),
        (
            {
                "memory/job/step/memory.limit_in_bytes": 9223372036854771712,
                "memory/job/memory.limit_in_bytes": 5000,
                "memory/job/memory.usage_in_bytes": 4000,
                "memory/job/memory.stat": "inactive_file 1\ntotal_inactive_file 700\ntotal_active_file 300",
            },
            2000,
        ),
        ({"memory/memory.stat": "hierarchical_memory_limit 800", "memory/memory.usage_in_bytes": 50}, 750),
    ],
)
def test_the_tightest_cgroup_counts_less_what_cannot_be_reclaimed(machine, files, expected):
    machine(files)
    assert memory.host_limit().room == expected


@pytest.mark.parametrize(
    ("variables", "kibibytes"),
    [
        ("SLURM_MEM_PER_NODE=5", 4096),
        ("SLURM_MEM_PER_CPU=2 SLURM_CPUS_ON_NODE=3 SLURM_CPUS_PER_TASK=1", 5120),
        ("SLURM_MEM_PER_NODE=0", 8000),
        ("SLURM_MEM_PER_NODE=100", 8000),
        ("SLURM_MEM_PER_NODE=lots", 8000),
    ],
)
def test_slurms_grant_counts_less_what_is_held(machine, export, variables, kibibytes):
    export(variables)
    assert memory.host_limit().room == kibibytes * 1024


def test_this_machine_with_and_without_proc(tmp_path, monkeypatch):
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    assert 0 < memory.host_limit().room <= total
    monkeypatch.setattr(cgroups, "PROC", tmp_path)
    assert memory.host_limit().room == total // 2


def test_shared_memory_is_the_free_space_of_its_file_system():
    status = os.statvfs("/dev/shm")
    assert memory.available_shared_memory() == pytest.approx(status.f_bavail * status.f_frsize, rel=0.2)


def test_slurms_grant_is_shared_with_the_other_ranks(machine, export):
    export("SLURM_MEM_PER_NODE=5")
    assert memory.host_limit(ranks_on_host=3) == (2 << 20, "Slurm's --mem")


def test_a_host_that_does_not_overcommit_limits_mappings(machine):
    machine({"proc/meminfo": "MemAvailable: 8000 kB\nCommitLimit: 5000 kB\nCommitted_AS: 2000 kB"})
    assert memory.host_limit().room == 8000 << 10
    machine({"proc/sys/vm/overcommit_memory": 2})
    assert memory.host_limit() == memory.mapping_limit() == (3000 << 10, "vm.overcommit_memory=2")


@pytest.fixture
def ulimit(monkeypatch):
    limits = {}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2)
    return limits


def test_the_tighter_ulimit_counts_less_what_is_mapped(machine, ulimit):
    machine({"proc/self/status": "VmSize:\t 900 kB\nVmData:\t 100 kB"})
    ulimit[resource.RLIMIT_AS] = 2000 << 10
    assert memory.mapping_limit() == (1100 << 10, "ulimit -v")
    ulimit[resource.RLIMIT_DATA] = 1000 << 10
    assert memory.mapping_limit() == (900 << 10, "ulimit -d")


def test_a_window_is_no_larger_than_a_file_may_be(ulimit):
    assert 0 < memory.window_limit(4).room < memory.available_shared_memory()
    ulimit[resource.RLIMIT_FSIZE] = 4096
    assert memory.window_limit(4) == (4096, "ulimit -f")

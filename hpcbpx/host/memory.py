"""How much memory a job may still take on this host."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from hpcbpx.host import cgroups, environment

SHARED_MEMORY = Path("/dev/shm")
_UNKNOWN_MACHINE = 2 << 30


def available_memory() -> int:
    """Return the bytes left under the tightest of the machine's, the cgroups' and Slurm's limits."""
    return max(0, min([_machine_room(), *_cgroup_rooms(), *_slurm_rooms()]))


def available_shared_memory() -> int:
    """Return the free bytes of the file system that backs MPI's shared windows."""
    return shutil.disk_usage(SHARED_MEMORY if SHARED_MEMORY.is_dir() else tempfile.gettempdir()).free


def _machine_room() -> int:
    available = cgroups.read_table(cgroups.PROC / "meminfo").get("MemAvailable")
    if available is not None:
        return available
    try:  # Other systems tell only the total.
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    except (ValueError, OSError):
        return _UNKNOWN_MACHINE


def _cgroup_rooms() -> Iterator[int]:
    for group in cgroups.hierarchy("memory"):
        stat = cgroups.read_table(group / "memory.stat")
        used = cgroups.read_number(group / "memory.current")
        if used is not None:
            limits = [cgroups.read_number(group / name) for name in ("memory.max", "memory.high")]
            reclaimable = ["active_file", "inactive_file", "slab_reclaimable"]
        else:
            used = cgroups.read_number(group / "memory.usage_in_bytes") or 0
            # The second covers ancestors that a container cannot see.
            limits = [
                cgroups.read_number(group / "memory.limit_in_bytes"),
                stat.get("hierarchical_memory_limit"),
            ]
            reclaimable = ["total_active_file", "total_inactive_file"]
        held = max(0, used - sum(stat.get(name, 0) for name in reclaimable))
        yield from (limit - held for limit in limits if limit is not None)


def _slurm_rooms() -> Iterator[int]:
    """Slurm's grant holds also where no cgroup enforces it. A grant of 0 is the whole node."""
    cpus = environment.number("SLURM_CPUS_ON_NODE", "SLURM_CPUS_PER_TASK") or 1
    per_cpu = environment.number("SLURM_MEM_PER_CPU") or 0
    if mebibytes := environment.number("SLURM_MEM_PER_NODE") or per_cpu * cpus:
        held = cgroups.read_table(cgroups.PROC / "self/status").get("RssAnon", 0)
        yield (mebibytes << 20) - held

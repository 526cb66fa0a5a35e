"""How much memory a job may still take, and which limit says so.

Some limits count the pages that all processes of a host have touched. Others count what one process has
mapped, touched or not. Shared windows must also fit in /dev/shm.
"""

import os
import resource
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from hpcbpx.errors import InputError
from hpcbpx.host import cgroups, environment
from hpcbpx.host.cores import threads_at_load
from hpcbpx.sizes import UNLIMITED, Limit, format_size

SHARED_MEMORY = Path("/dev/shm")
_UNKNOWN_MACHINE = 2 << 30
_STRICT_OVERCOMMIT = 2
_IDLE_RANK_BYTES = 128 << 20
_QUEUE_GROWTH_BYTES = 4 << 20
_BLAS_THREAD_BYTES = 40 << 20  # OpenBLAS's buffer and a stack


class _Ulimit(NamedTuple):
    """A limit on the mappings of one process, and the bytes of it that the libraries take, as measured."""

    name: str
    resource: int
    usage: str
    """The line of /proc/self/status that counts against it."""
    imports: int
    """For Python, NumPy and HDF5, without the threads of BLAS."""
    mpi: int
    """For starting MPI."""
    kernels: int
    """For numba and the BLAS that it loads, without that BLAS's threads."""
    thread: int
    """For each thread that computes: its stack, its heap and a BLAS buffer."""


_ULIMITS = (
    _Ulimit("ulimit -v", resource.RLIMIT_AS, "VmSize", 280 << 20, 220 << 20, 300 << 20, 104 << 20),
    _Ulimit("ulimit -d", resource.RLIMIT_DATA, "VmData", 70 << 20, 40 << 20, 120 << 20, 48 << 20),
)


def host_limit(ranks_on_host: int = 1) -> Limit:
    """The tightest of the limits that the ranks on this host share."""
    held = _own_status().get("RssAnon", 0)
    held += (ranks_on_host - 1) * min(held, _IDLE_RANK_BYTES)
    limits = [Limit(_machine_room(), "the host's free memory"), *_commit_limits()]
    limits += [Limit(room, "the cgroup's memory limit") for room in _cgroup_rooms()]
    limits += [Limit(grant - held, "Slurm's --mem") for grant in _slurm_grants()]
    return min(limits).share(1)


def mapping_limit() -> Limit:
    """How much more this process can map just now."""
    return min([UNLIMITED, *_commit_limits(), *(limit for _, limit in _ulimits())]).share(1)


def process_limit(threads: int, needs_kernels: bool) -> Limit:
    """How much this process can map for a job, once its threads have started and its kernels are loaded.

    A job that may never load the kernels gets some room even where they would not fit.
    """
    limits = [UNLIMITED]
    for ulimit, (room, name) in _ulimits():
        # Only the first thread is sure to start, and the others share heaps when room is short.
        room -= max(ulimit.thread, min(threads * ulimit.thread, room // 2))
        kernels = ulimit.kernels + threads_at_load() * _BLAS_THREAD_BYTES
        left = room if "numba" in sys.modules else room - kernels
        limits.append(Limit(left if needs_kernels else max(left, room // 4), name))
    return min(limits).share(1)


def check_room_to_start(with_mpi: bool) -> None:
    """Refuse before the libraries are loaded, since under a tight ulimit they crash or hang while loading."""
    for ulimit, _ in _ulimits():
        allowed = resource.getrlimit(ulimit.resource)[0]
        needed = ulimit.imports + with_mpi * ulimit.mpi + threads_at_load() * _BLAS_THREAD_BYTES
        if allowed < needed:
            raise InputError(
                f"{ulimit.name} allows {format_size(allowed)}, but the libraries alone need about "
                f"{format_size(needed)}; raise that limit, or lower OPENBLAS_NUM_THREADS"
            )


def available_shared_memory() -> int:
    """Return the free bytes of the file system that backs MPI's shared windows."""
    return shutil.disk_usage(SHARED_MEMORY if SHARED_MEMORY.is_dir() else tempfile.gettempdir()).free


def window_limit(ranks_on_host: int) -> Limit:
    """The room for all shared windows of this host. MPI's own queues there still grow as they are used."""
    free = available_shared_memory()
    room = free - min(ranks_on_host * _QUEUE_GROWTH_BYTES, free // 2)
    limit = Limit(room, f"the shared memory in {SHARED_MEMORY}")
    largest_file = resource.getrlimit(resource.RLIMIT_FSIZE)[0]  # a window is a file
    return limit if largest_file == resource.RLIM_INFINITY else min(limit, Limit(largest_file, "ulimit -f"))


def _own_status() -> dict[str, int]:
    return cgroups.read_table(cgroups.PROC / "self/status")


def _ulimits() -> Iterator[tuple[_Ulimit, Limit]]:
    for ulimit in _ULIMITS:
        if (allowed := resource.getrlimit(ulimit.resource)[0]) != resource.RLIM_INFINITY:
            yield ulimit, Limit(allowed - _own_status().get(ulimit.usage, 0), ulimit.name)


def _commit_limits() -> Iterator[Limit]:
    """A host that does not overcommit counts the mappings of all its processes in full."""
    if cgroups.read_number(cgroups.PROC / "sys/vm/overcommit_memory") == _STRICT_OVERCOMMIT:
        table = cgroups.read_table(cgroups.PROC / "meminfo")
        if "CommitLimit" in table:
            yield Limit(table["CommitLimit"] - table.get("Committed_AS", 0), "vm.overcommit_memory=2")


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


def _slurm_grants() -> Iterator[int]:
    """Slurm's grant holds also where no cgroup enforces it. A grant of 0 is the whole node."""
    cpus = environment.number("SLURM_CPUS_ON_NODE", "SLURM_CPUS_PER_TASK") or 1
    per_cpu = environment.number("SLURM_MEM_PER_CPU") or 0
    if mebibytes := environment.number("SLURM_MEM_PER_NODE") or per_cpu * cpus:
        yield mebibytes << 20

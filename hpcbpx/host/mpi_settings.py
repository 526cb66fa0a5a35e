"""What the command sets in the environment before MPI starts. A value that the user has set is kept."""

import os
import re
import shutil
import socket
import tempfile

from hpcbpx.errors import InputError
from hpcbpx.host import memory
from hpcbpx.host.environment import number
from hpcbpx.sizes import format_size

_ALWAYS = {
    # MPICH 4 otherwise checks each page of a shared window for an address that is free on all ranks.
    "MPIR_CVAR_SHM_SYMHEAP_RETRY": "0",
    # An idle OpenBLAS thread otherwise spins for a tenth of a second, on a core that a worker needs.
    "OPENBLAS_THREAD_TIMEOUT": "18",
    # Only shared windows are used, and this component prints errors while declining them.
    "OMPI_MCA_osc": "^ucx",
}

# MPICH gives each rank a queue of cells in /dev/shm. Messages to frozen ranks keep their cells, so more
# cells let a job survive more frozen ranks on a host.
_CELLS = "MPIR_CVAR_CH4_SHM_POSIX_IQUEUE_NUM_CELLS"
_DEFAULT_CELLS, _MORE_CELLS = 64, 256
_CELL_BYTES = 17 << 10  # with its share of the headers
_LARGEST_SHARE_FOR_MORE_CELLS = 1 / 4

# UCX and Open MPI crash when their queues do not fit in /dev/shm, but can keep them in another directory.
# This gives the variable that names it, and the room that each rank should have.
_MOVABLE_QUEUES = {"UCX_POSIX_DIR": 16 << 20, "OMPI_MCA_btl_vader_backing_directory": 4 << 20}
_SPARE_BYTES = 20 << 20


def apply_settings() -> None:
    """Call it before the MPI library is loaded, since UCX reads some of them at that moment."""
    settings = dict(_ALWAYS)
    # All ranks of a host must choose alike. So this goes by the size of /dev/shm, not by what is free in it.
    if _queue_bytes(_MORE_CELLS) <= _LARGEST_SHARE_FOR_MORE_CELLS * _shared_memory_size():
        settings[_CELLS] = str(_MORE_CELLS)
    spare = memory.available_shared_memory() - _SPARE_BYTES
    for name, bytes_per_rank in _MOVABLE_QUEUES.items():
        if spare < bytes_per_rank * _ranks_on_host():
            settings[name] = tempfile.gettempdir()
    for name, value in settings.items():
        os.environ.setdefault(name, value)


def lack_of_room_for_queues(library: str) -> InputError | None:
    """MPICH fills its queues as it starts, and a rank that finds no room for them dies of SIGBUS."""
    needed = _queue_bytes(number(_CELLS) or _DEFAULT_CELLS)
    if not library.startswith("MPICH") or (free := memory.available_shared_memory()) >= needed:
        return None
    return InputError(
        f"the shared memory in {memory.SHARED_MEMORY} on {socket.gethostname()} has {format_size(free)} "
        f"free, but MPI needs {format_size(needed)} for {_ranks_on_host()} ranks; "
        "empty or enlarge it (docker run --shm-size=8g), or start fewer ranks"
    )


def is_first_on_host() -> bool:
    return not number("MPI_LOCALRANKID", "PALS_LOCAL_RANKID", "SLURM_LOCALID")


def _shared_memory_size() -> float:
    return shutil.disk_usage(memory.SHARED_MEMORY).total if memory.SHARED_MEMORY.is_dir() else float("inf")


def _queue_bytes(cells: int) -> int:
    ranks = _ranks_on_host()
    return ranks * cells * _CELL_BYTES if ranks > 1 else 0


def _ranks_on_host() -> int:
    if told := number("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "PALS_LOCAL_SIZE"):
        return told
    # Slurm lists the hosts' counts as in "4(x2),3".
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, hosts in runs for _ in range(int(hosts or 1))]
    host = number("SLURM_NODEID") or 0
    return counts[host] if host < len(counts) else 1

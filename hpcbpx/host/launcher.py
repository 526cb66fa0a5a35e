"""Which launcher started this process, and which one suits the MPI library."""

import functools
import os
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from hpcbpx.errors import InputError
from hpcbpx.host.environment import number
from hpcbpx.host.library import WITH_PMIX, Library, find_library, open_mpi_series

INSTALL_MPI = "load your site's MPI module, or run: pip install 'hpcbpx[mpich]'"

_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # Slurm numbers its batch and interactive steps from here.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_", "PMI_RANK", "PMI_SIZE", "PMI_FD", "PMIX_RANK", "MPI_LOCAL")
_HOST_LISTS = (
    "PBS_NODEFILE",
    "LSB_MCPU_HOSTS",
    "PE_HOSTFILE",
    "HYDRA_HOST_FILE",
    "OMPI_MCA_orte_default_hostfile",
    "PRTE_MCA_prte_default_hostfile",
)


@dataclass(frozen=True)
class Launch:
    rank: int
    size: int | None
    name: str  # "Hydra", "Open MPI", "srun", or "PMI" or "PMIx" for any other launcher
    pmix: bool = False  # Whether it offers its ranks PMIx.


def launched() -> Launch | None:
    """Return the launch of which this process is a rank, or None for a plain process."""
    pmi_rank, pmix_rank = number("PMI_RANK"), number("PMIX_RANK")
    pmix = pmix_rank is not None
    # An mpiexec comes first: under Slurm its ranks also inherit the variables of a step.
    if (rank := number("OMPI_COMM_WORLD_RANK")) is not None:
        return Launch(rank, number("OMPI_COMM_WORLD_SIZE"), "Open MPI", pmix=True)
    if "MPI_LOCALNRANKS" in os.environ and (rank := number("PMI_RANK", "PMI_ID")) is not None:
        return Launch(rank, number("PMI_SIZE"), "Hydra")
    step, task = number("SLURM_STEP_ID", "SLURM_STEPID"), number("SLURM_PROCID")
    if step is not None and task is not None:
        if step >= _FIRST_SPECIAL_STEP or _typed_into_srun_shell():
            return None
        return Launch(task, number("SLURM_STEP_NUM_TASKS"), "srun", pmix)
    if pmix_rank is not None:
        return Launch(pmix_rank, None, "PMIx", pmix)
    if pmi_rank is not None:
        return Launch(pmi_rank, number("PMI_SIZE"), "PMI")
    return None


def _typed_into_srun_shell() -> bool:
    """After ``srun --pty bash`` the shell is the task, and its commands are plain processes."""
    on_terminal = os.isatty(0) or os.isatty(2)
    return "SLURM_PTY_PORT" in os.environ and on_terminal and number("SLURM_TASK_PID") != os.getpid()


def mpi_library() -> str | None:
    """Return the name and version of the library that mpi4py would load, or None if there is none."""
    library = find_library()
    return library.name if library else None


def mismatch(launch: Launch, world_size: int | None, library: str) -> str | None:
    """Return a message if the launcher does not match the library, whose name is from `mpi_library`.

    Before MPI_Init, pass None for `world_size`: pairs that are known to fail are then named.
    """
    several = launch.rank > 0 or (launch.size or 1) > 1
    series = open_mpi_series(library)
    lacks_pmix = library.startswith("MPICH ") and not library.endswith(WITH_PMIX)
    if world_size is not None:
        isolated = world_size == 1
    else:  # Open MPI 4 may have been built for Slurm's PMI; later ones speak only PMIx.
        isolated = series is not None and not launch.pmix and (series >= 5 or launch.name == "Hydra")

    if world_size is None and launch.pmix and lacks_pmix:
        effect = "MPI cannot start"
    elif several and isolated:
        effect = "each process would run the whole job alone"
    else:
        return None

    if launch.name == "srun":
        launcher = "srun with PMIx" if launch.pmix else "srun"
        plugin = "pmix" if series or library.endswith(WITH_PMIX) else "pmi2"
        remedy = f"use 'srun --mpi={plugin}'"
    else:
        known = {"Hydra": "MPICH's mpiexec (Hydra)", "Open MPI": "Open MPI's mpiexec"}
        launcher = known.get(launch.name, f"a {launch.name} launcher")
        remedy = "use the mpiexec that came with that library"
    return (
        f"this job was started by {launcher}, which does not match the MPI library, {library}, so {effect}; "
        f"{remedy}, or leave out the launcher and pass --ranks {launch.size or 'N'}"
    )


def launch_command(ranks: int, program: list[str]) -> tuple[list[str], dict[str, str]]:
    """Return the command line and the whole environment that start `program` on `ranks` ranks."""
    library = find_library()
    if library is None:
        raise InputError(f"running on {ranks} ranks needs an MPI library, and none was found; {INSTALL_MPI}")
    launcher = _find_launcher(library)

    flags, settings = [], {}
    if series := open_mpi_series(library.name):
        # By default each rank is bound to one core, which would leave its BLAS one thread.
        flags = ["--oversubscribe", "--bind-to", "none"]
        settings = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
        if _on_one_host():
            transports = "self,sm" if series >= 5 else "self,vader"
            settings |= {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": transports, "OMPI_MCA_osc": "^ucx"}
    elif "HYDRA" in _banner(launcher) and _on_one_host():
        loopback = "lo" if sys.platform == "linux" else "lo0"
        flags = ["-launcher", "fork", "-hosts", "127.0.0.1", "-iface", loopback]
        settings = {"UCX_TLS": "sm,self"}

    inherited = {name: value for name, value in os.environ.items() if not name.startswith(_RANK_VARIABLES)}
    return [launcher, *flags, "-n", str(ranks), *program], settings | inherited


def _on_one_host() -> bool:
    """Whether no scheduler or host file offers other hosts. After salloc, the shell is on none of them."""
    if "SLURM_JOB_ID" in os.environ:
        return number("SLURM_JOB_NUM_NODES", "SLURM_NNODES") == 1 and "SLURMD_NODENAME" in os.environ
    return not any(os.environ.get(name) for name in _HOST_LISTS)


def belongs_to(launcher: str, library: str) -> bool:
    """Whether an mpiexec is of the library's kind, by what it says of its version."""
    banner = _banner(launcher)
    if series := open_mpi_series(library):
        return open_mpi_series(banner) == series
    return "HYDRA" in banner or "Intel(R) MPI" in banner


def _find_launcher(library: Library) -> str:
    rejected = []
    for launcher in _launchers(library):
        if belongs_to(launcher, library.name):
            return launcher
        rejected.append(launcher)
    found = f"{rejected[0]} does not belong to it" if rejected else "no mpiexec was found"
    raise InputError(
        f"cannot start ranks for {library.name} ({library.path}): {found}; "
        f"put that library's mpiexec on PATH, or start the job with srun, or {INSTALL_MPI}"
    )


def _launchers(library: Library) -> Iterator[str]:
    prefixes = [parent.parent for parent in library.path.parents if parent.name in ("lib", "lib64")]
    directories = [*(prefix / "bin" for prefix in prefixes[:1]), Path(sys.executable).parent]
    # Distributions install several MPIs side by side, under suffixes.
    suffixes = [".openmpi"] if open_mpi_series(library.name) else [".hydra", ".mpich"]
    for directory in directories + [Path(entry) for entry in os.get_exec_path() if entry]:
        for name in ["mpiexec", *(f"mpiexec{suffix}" for suffix in suffixes), "mpirun"]:
            if launcher := shutil.which(name, path=directory):
                yield os.path.abspath(launcher)


@functools.cache
def _banner(launcher: str) -> str:
    import subprocess

    try:
        command = [launcher, "--version"]
        answer = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=20)
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return (answer.stdout + answer.stderr).decode(errors="replace")

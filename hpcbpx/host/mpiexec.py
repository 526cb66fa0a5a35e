"""Finds the mpiexec that belongs to the MPI library, and starts ranks with it. This serves `--ranks`."""

import functools
import os
import re
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

from hpcbpx.errors import InputError
from hpcbpx.host.cgroups import read_text
from hpcbpx.host.environment import number
from hpcbpx.host.launcher import INSTALL_MPI
from hpcbpx.host.library import Library, find_library, open_mpi_series

MOST_RANKS_PER_HOST = 512
"""The limit on a small host. One with many processors may have `_MOST_RANKS_PER_PROCESSOR` on each."""
_MOST_RANKS_PER_PROCESSOR = 4

# What a launcher tells a rank about its job. A second mpiexec that saw these would try to join that job.
_RANK_VARIABLES = re.compile(
    r"PMI_(RANK|SIZE|FD|ID|PORT|JOBID|HOSTNAME)$|MPI_LOCAL|MV2_COMM_WORLD_"
    r"|PMIX_(?!MCA_|PREFIX|INSTALL_)|PRTE_LAUNCHED"
    r"|OMPI_(COMM_WORLD_|WORLD_|UNIVERSE_SIZE|APP_CTX_|NUM_APP_CTX|FIRST_RANKS|FILE_LOCATION)"
    r"|OMPI_MCA_(ess|pmix$|num_procs|initial_wdir|orte_(ess_|hnp_uri|local_daemon_uri|launch$|\w+_session_dir))"
)
_HOST_FILES = (
    "PBS_NODEFILE",
    "PE_HOSTFILE",
    "HYDRA_HOST_FILE",
    "OMPI_MCA_orte_default_hostfile",
    "PRTE_MCA_prte_default_hostfile",
)
_LSF_HOSTS = "LSB_MCPU_HOSTS"  # "ash 8 birch 8"


def become_launcher(ranks: int, program: list[str], variables: dict[str, str]) -> NoReturn:
    """Replace this process by an mpiexec that runs `program`, with `variables` added to its environment."""
    command, environment = launch_command(ranks, program)
    # mpiexec forwards its input to rank 0, and so would swallow the lines of a `while read` loop.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.set_inheritable(0, True)
    os.execve(command[0], command, environment | variables)


def launch_command(ranks: int, program: list[str]) -> tuple[list[str], dict[str, str]]:
    """Return the command line and the whole environment that start `program` on `ranks` ranks."""
    library = find_library()
    if library is None:
        raise InputError(f"running on {ranks} ranks needs an MPI library, and none was found; {INSTALL_MPI}")
    _check_rank_count(ranks)
    launcher = _find_launcher(library)

    flags, settings = [], {}
    if series := open_mpi_series(library.name):
        # By default each rank is bound to one core, which would leave its BLAS one thread.
        flags = ["--oversubscribe", "--bind-to", "none"]
        settings = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
        if on_one_host():
            transports = "self,sm" if series >= 5 else "self,vader"
            settings |= {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": transports, "OMPI_MCA_osc": "^ucx"}
    elif "HYDRA" in _banner(launcher) and on_one_host():
        loopback = "lo" if sys.platform == "linux" else "lo0"
        flags = ["-launcher", "fork", "-hosts", "127.0.0.1", "-iface", loopback]
        settings = {"UCX_TLS": "sm,self"}

    if "SLURM_JOB_ID" in os.environ:
        # mpiexec starts its daemons with srun, and that step does not inherit the job's --no-kill.
        settings["SLURM_NO_KILL"] = "set"
        if "SLURM_PTY_PORT" in os.environ:  # The step of an srun shell holds the processors.
            settings["SLURM_OVERLAP"] = "1"

    inherited = {name: value for name, value in os.environ.items() if not _RANK_VARIABLES.match(name)}
    # To mpiexec, a lone colon begins another program's command line. In ours it can only be a file's name.
    program = ["./:" if word == ":" else word for word in program]
    return [launcher, *flags, "-n", str(ranks), *program], settings | inherited


def _check_rank_count(ranks: int) -> None:
    hosts = _count_hosts()
    most = hosts * max(MOST_RANKS_PER_HOST, _MOST_RANKS_PER_PROCESSOR * (os.cpu_count() or 1))
    if ranks > most:
        where = "one host" if hosts == 1 else f"{hosts:,} hosts"
        raise InputError(
            f"--ranks {ranks} is over the limit of {most:,} for {where}; "
            "give about as many ranks as there are cores, or start the job with mpiexec yourself"
        )


def _count_hosts() -> int:
    """Return how many hosts the scheduler or a host file offers."""
    hosts = set(os.environ.get(_LSF_HOSTS, "").split()[::2])
    for path in filter(os.path.isfile, (os.environ.get(name, "") for name in _HOST_FILES)):
        hosts.update(re.findall(r"^\s*([^\s#:]+)", read_text(Path(path)), re.MULTILINE))
    return number("SLURM_JOB_NUM_NODES", "SLURM_NNODES") or len(hosts) or 1


def on_one_host() -> bool:
    """Whether no scheduler or host file offers other hosts. After salloc, the shell is on none of them."""
    if "SLURM_JOB_ID" in os.environ:
        return number("SLURM_JOB_NUM_NODES", "SLURM_NNODES") == 1 and "SLURMD_NODENAME" in os.environ
    return not any(os.environ.get(name) for name in (*_HOST_FILES, _LSF_HOSTS))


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

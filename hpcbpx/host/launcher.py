"""Tells which launcher started this process, and whether that launcher suits the MPI library."""

import functools
import os
import re
import stat
from dataclasses import dataclass

from hpcbpx.errors import InputError
from hpcbpx.host.environment import number
from hpcbpx.host.library import WITH_PMIX, find_library, open_mpi_series
from hpcbpx.host.processes import Process, ancestors, find_process

INSTALL_MPI = "load your site's MPI module, or run: pip install 'hpcbpx[mpich]'"

_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # Slurm numbers its batch and interactive steps from here.
_DAEMONS = re.compile(r"hydra_|pmi_proxy|mpiexec|mpirun|mpispawn|prte|orte|slurmstepd|palsd|flux-shell|jsmd")


@dataclass(frozen=True)
class Launch:
    """This process's place in a job, as its launcher describes it in the environment."""

    rank: int
    size: int | None
    """None where the launcher does not say."""
    name: str
    """The name of a `_Launcher`."""
    pmix: bool = False
    """Whether the launcher offers PMIx to its ranks."""
    shares_host: bool = False
    """Whether the launcher says that other ranks run on this host."""

    @property
    def has_company(self) -> bool:
        """Whether this process can tell, without MPI, that the job has other ranks."""
        return self.rank > 0 or (self.size or 1) > 1 or self.shares_host

    @property
    def reports_mismatch(self) -> bool:
        """Rank 0 speaks for all. Where it cannot tell that it has company, rank 1 speaks instead."""
        return self.rank == (0 if self.size or self.shares_host else 1)

    def check_ranks(self, ranks: int | None, as_given: str) -> None:
        """Refuse a user's count of ranks that is not the launcher's."""
        if ranks and self.size and ranks != self.size:
            raise InputError(f"{as_given} contradicts the launcher, which started {self.size}; leave one out")


@dataclass(frozen=True)
class _Launcher:
    """A kind of launcher, and the variables that it sets for a rank."""

    name: str
    description: str
    rank: tuple[str, ...]
    size: str = ""
    ranks_on_host: str = ""


# The first that fits is taken. An mpiexec comes before srun, since its ranks inherit the variables of the
# step that runs its daemons. srun comes before PALS, whose variables it also sets on a Cray.
_LAUNCHERS = (
    _Launcher("Open MPI", "Open MPI's mpiexec", ("OMPI_COMM_WORLD_RANK",), "OMPI_COMM_WORLD_SIZE"),
    _Launcher("Hydra", "MPICH's mpiexec (Hydra)", ("PMI_RANK", "PMI_ID"), "PMI_SIZE", "MPI_LOCALNRANKS"),
    _Launcher("mpirun_rsh", "MVAPICH's mpirun_rsh", ("MV2_COMM_WORLD_RANK",), "MV2_COMM_WORLD_SIZE"),
    _Launcher("Flux", "Flux", ("FLUX_TASK_RANK",), "FLUX_JOB_SIZE"),
    _Launcher("srun", "srun", ("SLURM_PROCID",), "SLURM_STEP_NUM_TASKS"),
    _Launcher("PALS", "Cray's PALS", ("PALS_RANKID",), "PMI_SIZE", "PALS_LOCAL_SIZE"),
    _Launcher("aprun", "Cray's aprun", ("ALPS_APP_PE",), "PMI_SIZE"),
    _Launcher("jsrun", "IBM's jsrun", ("JSM_NAMESPACE_RANK",), "JSM_NAMESPACE_SIZE"),
    _Launcher("PMIx", "a PMIx launcher", ("PMIX_RANK",)),
    _Launcher("PMI", "a PMI launcher", ("PMI_RANK",), "PMI_SIZE"),
)


def launched() -> Launch | None:
    """Return the launch of which this process is a rank, or None for a plain process."""
    launch = _launch_in_environment()
    return None if launch is None or _is_out_of_reach(launch, number("PMI_FD")) else launch


def inherited_launch() -> Launch | None:
    """Return the launch of the rank that started this process, if this process is not that rank itself."""
    return None if launched() else _launch_in_environment()


def _launch_in_environment() -> Launch | None:
    step = number("SLURM_STEP_ID", "SLURM_STEPID")
    for launcher in _LAUNCHERS:
        rank, on_host = number(*launcher.rank), number(launcher.ranks_on_host)
        if rank is None or (launcher.name == "Hydra" and on_host is None):
            continue
        if launcher.name == "srun":
            if step is None:  # A batch script has a SLURM_PROCID too.
                continue
            if step >= _FIRST_SPECIAL_STEP or _typed_into_srun_shell(rank):
                return None
        size = number(launcher.size)
        pmix = launcher.name == "Open MPI" or (launcher.name != "Hydra" and number("PMIX_RANK") is not None)
        return Launch(rank, size, launcher.name, pmix, shares_host=size is None and (on_host or 1) > 1)
    return None


def _typed_into_srun_shell(task_number: int) -> bool:
    """After ``srun --pty bash`` the shell is the task, and its commands are plain processes.

    A second srun that is typed there passes SLURM_PTY_PORT on to its tasks, but gives them no terminal.
    """
    task_pid = number("SLURM_TASK_PID")
    if "SLURM_PTY_PORT" not in os.environ or task_pid == os.getpid():
        return False
    task = find_process(task_pid)
    if os.isatty(0) or os.isatty(2) or (task and task.has_terminal):
        return True
    starter = find_process(task.parent) if task else None
    if starter and starter.name == "slurmstepd":
        return False
    # A container hides the task. The shell is task 0, and a step that is meant for MPI offers PMI.
    return task_number == 0 and number("PMI_RANK", "PMIX_RANK") is None


@functools.cache  # The answer from before MPI started also holds after it has closed the descriptor.
def _is_out_of_reach(launch: Launch, pmi_descriptor: int | None) -> bool:
    """Whether this process only inherited a rank's variables, so that it cannot join the job.

    A wrapper script passes its rank on. A program that has started MPI itself has used it up.
    """
    if pmi_descriptor is not None and not launch.pmix and not _is_socket(pmi_descriptor):
        return True
    marks = {f"{name}={os.environ[name]}" for kind in _LAUNCHERS for name in kind.rank if name in os.environ}
    for process in ancestors():
        if _DAEMONS.match(process.name) or marks.isdisjoint(process.read("environ").split("\0")):
            break
        if _runs_mpi(process):
            return True
    return False


def _is_socket(descriptor: int) -> bool:
    try:
        return stat.S_ISSOCK(os.fstat(descriptor).st_mode)
    except (OSError, OverflowError):
        return False


def _runs_mpi(process: Process) -> bool:
    """A profiler may preload the library into a mere shell. MPI_Init also adds threads or shared memory."""
    maps = process.read("maps")
    return "/libmpi" in maps and (process.threads > 1 or " rw-s " in maps)


def mpi_library() -> str | None:
    """Return the name and version of the library that mpi4py would load, or None if there is none."""
    library = find_library()
    return library.name if library else None


def mismatch(launch: Launch, world_size: int | None, library: str) -> str | None:
    """Return a message if the launcher does not match the library, whose name is from `mpi_library`.

    Before MPI_Init, pass None for `world_size`: pairs that are known to fail are then named.
    """
    series = open_mpi_series(library)
    lacks_pmix = library.startswith("MPICH ") and not library.endswith(WITH_PMIX)
    if world_size is not None:
        isolated = world_size == 1
    elif not (launch.size or launch.shares_host):  # Only MPI_Init can tell, as rank 0 may be alone.
        isolated = False
    else:  # Open MPI 4 may have been built for Slurm's PMI; later ones speak only PMIx.
        isolated = series is not None and not launch.pmix and (series >= 5 or launch.name == "Hydra")

    if world_size is None and launch.pmix and lacks_pmix:
        effect = "MPI cannot start"
    elif launch.has_company and isolated:
        effect = "each process would run the whole job alone"
    else:
        return None

    if launch.name == "srun":
        launcher = "srun with PMIx" if launch.pmix else "srun"
        plugin = "pmix" if series or library.endswith(WITH_PMIX) else "pmi2"
        remedy = f"use 'srun --mpi={plugin}'"
    else:
        launcher = next(known.description for known in _LAUNCHERS if known.name == launch.name)
        remedy = "use the mpiexec that came with that library, or an mpi4py built for this launcher's MPI"
    return (
        f"this job was started by {launcher}, which does not match the MPI library, {library}, so {effect}; "
        f"{remedy}, or leave out the launcher and pass --ranks {launch.size or 'N'}"
    )

import json
import os
import subprocess
import sys

import pytest

from hpcbpx import InputError
from hpcbpx.host import mpiexec
from hpcbpx.host.launcher import Launch, launched, mismatch, mpi_library
from hpcbpx.host.library import Library, short_name
from hpcbpx.host.mpiexec import launch_command
from tests.launching import HPCBPX, ROOT, run, succeeded

BATCH = "SLURM_JOB_ID=9 SLURM_PROCID=0 SLURM_NTASKS=4"
STEP = "SLURM_JOB_ID=9 SLURM_STEP_ID=0 SLURM_PROCID=1 SLURM_STEP_NUM_TASKS=4"
HYDRA = Launch(2, 3, "Hydra")
OPEN_MPI = Launch(2, 3, "Open MPI", pmix=True)
SRUN = Launch(1, 4, "srun")
SRUN_PMIX = Launch(1, 4, "srun", pmix=True)


@pytest.mark.parametrize(
    ("variables", "launch"),
    [
        ("", None),
        (BATCH, None),
        ("SLURM_JOB_ID=9 SLURM_NTASKS=4", None),
        (f"{BATCH} SLURM_STEP_ID=4294967290", None),
        ("PMI_RANK=", None),
        (f"{STEP} PMI_RANK=2 PMI_SIZE=3 MPI_LOCALNRANKS=3", HYDRA),
        (f"{STEP} OMPI_COMM_WORLD_RANK=2 OMPI_COMM_WORLD_SIZE=3 PMIX_RANK=2", OPEN_MPI),
        (STEP, SRUN),
        (f"{STEP} PMI_RANK=1 PMI_SIZE=4", SRUN),
        (f"{STEP} PMIX_RANK=1", SRUN_PMIX),
        ("PMIX_RANK=5", Launch(5, None, "PMIx", pmix=True)),
        ("PMI_RANK=0 PMI_SIZE=2", Launch(0, 2, "PMI")),
        ("PMI_RANK=0 PMI_SIZE=2 PMI_FD=987", None),
        ("PALS_RANKID=0 PALS_LOCAL_SIZE=2", Launch(0, None, "PALS", shares_host=True)),
        ("PALS_RANKID=3 PALS_LOCAL_SIZE=1 PMIX_RANK=3", Launch(3, None, "PALS", pmix=True)),
        ("PALS_RANKID=3 PMI_RANK=3 PMI_SIZE=8", Launch(3, 8, "PALS")),
        (f"{STEP} PALS_RANKID=1", SRUN),
        ("ALPS_APP_PE=4", Launch(4, None, "aprun")),
        ("JSM_NAMESPACE_RANK=1 JSM_NAMESPACE_SIZE=6 PMIX_RANK=1", Launch(1, 6, "jsrun", pmix=True)),
        (f"{STEP} FLUX_TASK_RANK=2 FLUX_JOB_SIZE=3", Launch(2, 3, "Flux")),
        ("MV2_COMM_WORLD_RANK=2 MV2_COMM_WORLD_SIZE=3", Launch(2, 3, "mpirun_rsh")),
    ],
)
def test_the_launcher_is_read_from_the_environment(export, variables, launch):
    export(variables)
    assert launched() == launch


@pytest.mark.parametrize(
    ("variables", "terminal", "plain"),
    [
        ("PMIX_RANK=0", True, True),
        ("", False, True),
        ("PMIX_RANK=0", False, False),
        ("SLURM_PROCID=1", False, False),
    ],
)
def test_an_srun_shell_that_a_container_hides(export, monkeypatch, variables, terminal, plain):
    export(f"{STEP} SLURM_PROCID=0 SLURM_PTY_PORT=1 SLURM_TASK_PID=99999999 {variables}")
    monkeypatch.setattr(os, "isatty", lambda _: terminal)
    assert (launched() is None) == plain


@pytest.mark.parametrize(("size", "shares_host"), [(3, False), (None, True), (None, False)])
def test_one_rank_that_knows_of_a_mismatch_reports_it(size, shares_host):
    launches = [Launch(rank, size, "PALS", shares_host=shares_host) for rank in range(3)]
    (speaker,) = [launch for launch in launches if launch.reports_mismatch]
    assert mismatch(speaker, 1, "MPICH 4.3.0")


@pytest.mark.parametrize(
    ("version", "name"),
    [
        ("MPICH Version:\t4.3.0\nMPICH configure: --with-pm=hydra", "MPICH 4.3.0"),
        ("MPICH Version:\t4.2.0\nMPICH configure: --with-pmix=/usr", "MPICH 4.2.0 with PMIx"),
        ("Open MPI v4.1.4, package: Debian OpenMPI", "Open MPI 4.1.4"),
        ("Intel(R) MPI Library  2021.9\nmore", "Intel(R) MPI Library 2021.9"),
    ],
)
def test_library_names(version, name):
    assert short_name(version) == name


@pytest.mark.parametrize(
    ("launch", "world_size", "library", "remedy"),
    [
        (HYDRA, None, "Open MPI 5.0.1", "--ranks 3"),
        (OPEN_MPI, None, "MPICH 4.3.0", "mpiexec that came with"),
        (SRUN_PMIX, None, "MPICH 4.3.0", "--mpi=pmi2"),
        (SRUN, None, "Open MPI 5.0.1", "--mpi=pmix"),
        (SRUN, 1, "Open MPI 4.1.4", "--mpi=pmix"),
        (SRUN, 1, "MPICH 4.3.0", "--mpi=pmi2"),
        (Launch(0, 4, "srun"), 1, "MPICH 4.3.0", "--ranks 4"),
        (Launch(0, None, "PALS", shares_host=True), 1, "MPICH 4.3.0", "built for this launcher"),
        (Launch(3, None, "PMIx", pmix=True), 1, "MVAPICH 4", "--ranks N"),
    ],
)
def test_a_mismatch_is_named(launch, world_size, library, remedy):
    message = mismatch(launch, world_size, library)
    assert all(part in message for part in (launch.name, library, remedy))


@pytest.mark.parametrize(
    ("launch", "library"),
    [
        (HYDRA, "MPICH 4.3.0"),
        (OPEN_MPI, "Open MPI 5.0.1"),
        (SRUN, "MPICH 4.3.0"),
        (SRUN, "Open MPI 4.1.4"),
        (SRUN_PMIX, "Open MPI 5.0.1"),
        (SRUN_PMIX, "MPICH 4.2.0 with PMIx"),
        (Launch(0, 1, "srun"), "Open MPI 5.0.1"),
    ],
)
def test_pairs_that_can_work_pass(launch, library):
    assert mismatch(launch, None, library) is None
    assert mismatch(launch, launch.size, library) is None


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Pretend that a library is installed, with launchers that print the given banners."""

    def install(library, banners):
        for name, banner in banners.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"#!/bin/sh\necho '{banner}'\n")
            (tmp_path / name).chmod(0o755)
        found = library and Library(library, tmp_path / "mpi/lib/libmpi.so")
        monkeypatch.setattr(mpiexec, "find_library", lambda: found)

    monkeypatch.setattr(sys, "executable", str(tmp_path / "venv/python"))
    monkeypatch.setenv("PATH", str(tmp_path / "path"))
    return install


@pytest.mark.parametrize(
    ("library", "banners"),
    [
        ("MPICH 4.3.0", {"path/mpiexec": "HYDRA", "venv/mpiexec": "HYDRA", "mpi/bin/mpiexec": "HYDRA"}),
        ("MPICH 4.3.0", {"path/mpiexec": "HYDRA", "venv/mpiexec": "HYDRA"}),
        ("MPICH 4.3.0", {"path/mpiexec": "mpiexec (Open MPI) 5.0.1", "path/mpiexec.mpich": "HYDRA"}),
        ("Open MPI 4.1.4", {"venv/mpiexec": "mpiexec (Open MPI) 5.0.1", "path/mpirun": "(OpenRTE) 4.1.4"}),
    ],
)
def test_the_nearest_matching_launcher_is_chosen(site, tmp_path, library, banners):
    site(library, banners)
    assert launch_command(2, ["job"])[0][0] == str(tmp_path / list(banners)[-1])


@pytest.mark.parametrize(
    ("library", "banners", "message"),
    [
        (None, {}, "needs an MPI library"),
        ("MPICH 4.3.0", {}, "no mpiexec was found"),
        ("Open MPI 5.0.1", {"path/mpiexec": "HYDRA"}, "path/mpiexec does not belong"),
    ],
)
def test_no_matching_launcher_is_an_input_error(site, library, banners, message):
    site(library, banners)
    with pytest.raises(InputError, match=f"{message}.*pip install"):
        launch_command(2, ["job"])


@pytest.mark.parametrize(
    ("variables", "confined"),
    [
        ("", True),
        (f"{BATCH} SLURM_JOB_NUM_NODES=1 SLURMD_NODENAME=n1", True),
        (f"{BATCH} SLURM_JOB_NUM_NODES=2 SLURMD_NODENAME=n1", False),
        ("SLURM_JOB_ID=9 SLURM_JOB_NUM_NODES=1", False),
        ("PBS_NODEFILE=nodes", False),
    ],
)
@pytest.mark.parametrize("library", ["MPICH 4.3.0", "Open MPI 5.0.1"])
def test_only_a_one_host_run_is_kept_off_the_network(site, export, library, variables, confined):
    site(library, {"path/mpiexec": "HYDRA" if "MPICH" in library else library})
    export(variables)
    command, environment = launch_command(2, ["job"])
    assert ("127.0.0.1" in command or "OMPI_MCA_btl" in environment) == confined


def test_the_users_settings_stand_but_an_outer_rank_is_forgotten(site, export):
    site("MPICH 4.3.0", {"path/mpiexec": "HYDRA"})
    export("UCX_TLS=posix OMPI_COMM_WORLD_RANK=0")
    environment = launch_command(2, ["job"])[1]
    assert environment["UCX_TLS"] == "posix"
    assert "OMPI_COMM_WORLD_RANK" not in environment


@pytest.mark.skipif(mpi_library() is None, reason="needs MPI")
def test_more_real_ranks_than_cores_start_unbound(tmp_path, monkeypatch):
    program = """
import json, os, sys
from hpcbpx.host.launcher import launched, mismatch, mpi_library
launch, library = launched(), mpi_library()
early = mismatch(launch, None, library)
from mpi4py import MPI
world = MPI.COMM_WORLD
facts = [launch.rank, launch.size, early, mismatch(launch, world.size, library), len(os.sched_getaffinity(0))]
if everyone := world.gather(facts):
    print(json.dumps([everyone, sys.argv[1:]]))
"""
    if launch_command(1, [])[0][0].startswith(sys.prefix):
        monkeypatch.setenv("PATH", os.defpath)  # As in a virtual environment that is not activated
    before = os.sched_getaffinity(0)
    few = set(sorted(before)[:2])
    command, environment = launch_command(3, [sys.executable, "-c", program, "a b", "-n", "行"])
    os.sched_setaffinity(0, few)
    try:
        output = subprocess.check_output(command, env=environment, cwd=tmp_path, timeout=60)
    finally:
        os.sched_setaffinity(0, before)
    assert json.loads(output) == [[[rank, 3, None, None, len(few)] for rank in range(3)], ["a b", "-n", "行"]]


@pytest.mark.parametrize(
    ("variables", "most"),
    [
        ("", 512),
        ("SLURM_JOB_ID=9 SLURM_JOB_NUM_NODES=1000", 512_000),
        ("PBS_NODEFILE=nodes", 1024),
    ],
)
def test_ranks_are_limited_by_the_hosts(site, export, tmp_path, monkeypatch, variables, most):
    site("MPICH 4.3.0", {"path/mpiexec": "HYDRA"})
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    (tmp_path / "nodes").write_text("ash\nash\n# spare\nbirch:4\n")
    export(variables)
    assert str(most) in launch_command(most, ["job"])[0]
    with pytest.raises(InputError, match=f"limit of {most:,} "):
        launch_command(most + 1, ["job"])


def test_a_file_named_colon_starts_no_second_program(site):
    site("MPICH 4.3.0", {"path/mpiexec": "HYDRA"})
    assert launch_command(2, ["job", ":", "B.h5"])[0][-3:] == ["job", "./:", "B.h5"]


MULTIPLY = [*HPCBPX, "multiply", ROOT / "inputs/A.h5", ROOT / "inputs/B.h5", "-o", "C.h5", "--report=r.json"]
needs_mpi = pytest.mark.skipif(mpi_library() is None, reason="needs MPI")


def nodes_in_report(directory):
    return [node["ranks"] for node in json.loads((directory / "r.json").read_text())["node_details"]]


@needs_mpi
def test_ranks_leave_the_input_to_the_shell(tmp_path):
    (tmp_path / "list").write_text("one\ntwo\n")
    done = run(["sh", "-c", '{ "$@" -q --ranks 2 && cat; } < list', "sh", *MULTIPLY], cwd=tmp_path)
    assert succeeded(done).stdout == "one\ntwo\n"


PARENT = """
import subprocess, sys, time
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 1:
    subprocess.run(sys.argv[1:], close_fds=False, check=True)
    subprocess.run([*sys.argv[1:], "--overwrite", "--ranks=2"], check=True)
everyone = MPI.COMM_WORLD.Ibarrier()
while not everyone.Test():
    time.sleep(0.05)
"""


@needs_mpi
def test_a_child_of_another_programs_rank_runs_its_own_job(tmp_path):
    done = succeeded(run([sys.executable, "-c", PARENT, *MULTIPLY], ranks=2, cwd=tmp_path))
    assert done.stderr.count("started by another program's rank 1") == 1
    assert done.stdout.count("verified") == 2
    assert nodes_in_report(tmp_path) == [[1]]


@needs_mpi
def test_a_wrapper_script_passes_its_rank_on(tmp_path):
    succeeded(run(["sh", "-c", '"$@"; exit', "sh", *MULTIPLY], ranks=2, cwd=tmp_path))
    assert nodes_in_report(tmp_path) == [[1]]


@needs_mpi
@pytest.mark.parametrize(("rank", "on_host"), [(0, 2), (1, 1)])
def test_copies_that_pals_started_alone_are_refused(tmp_path, rank, on_host):
    pals = {"PALS_RANKID": rank, "PALS_LOCAL_SIZE": on_host}
    isolated = {"UCX_TLS": "sm,self", "OMPI_MCA_btl": "self", "OMPI_MCA_pml": "ob1"}
    done = run(MULTIPLY, env=pals | isolated, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("started by Cray's PALS")) == (2, 1)
    assert list(tmp_path.iterdir()) == []

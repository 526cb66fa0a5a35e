import errno
import os
import subprocess
import sys

import h5py
import pytest

from hpcbpx.cli.main import main
from hpcbpx.host import checks, memory, mpi_checks
from hpcbpx.host.launcher import Launch, mpi_library
from hpcbpx.host.mpiexec import launch_command
from hpcbpx.io.locking import check_locking

DOCTOR = [sys.executable, "-m", "hpcbpx", "doctor"]
needs_mpi = pytest.mark.skipif(mpi_library() is None, reason="needs MPI")


def launcher_finding(launch=None):
    return next(finding for finding in mpi_checks.check_mpi(launch) if finding.subject == "launcher")


@needs_mpi
def test_a_sound_installation_passes_and_leaves_nothing(tmp_path, capsys):
    assert main(["doctor", str(tmp_path)]) == 0
    passed = [line for line in capsys.readouterr().out.splitlines() if line.startswith("ok")]
    for subject in (mpi_library(), "started 2 ranks", "BLAS", "numba", "HDF5 locking"):
        assert any(subject in line for line in passed)
    assert not list(tmp_path.iterdir())


@needs_mpi
def test_under_a_launcher_one_rank_reports_on_it(tmp_path):
    command, environment = launch_command(2, DOCTOR)
    output = subprocess.check_output(command, env=environment, cwd=tmp_path, text=True, timeout=120)
    assert output.count("started a job of size 2") == 1


def test_it_works_without_mpi(tmp_path, export):
    export(f"MPI4PY_LIBMPI={tmp_path}/none")
    output = subprocess.check_output(DOCTOR, cwd=tmp_path, text=True, timeout=120)
    assert "jobs run in one process" in output
    assert "HDF5 locking" in output


@needs_mpi
@pytest.mark.parametrize(
    ("script", "limit", "complaint"),
    [
        ("echo '<1 ranks><1 ranks>'", 30, "did not find each other"),
        ("echo no slots >&2; exit 3", 30, "status 3, no slots"),
        ("exec sleep 600", 0.1, "no answer within 0.1 s"),
    ],
)
def test_a_broken_launcher_is_a_problem(tmp_path, monkeypatch, capsys, script, limit, complaint):
    monkeypatch.setattr(mpi_checks, "TIME_LIMIT", limit)
    monkeypatch.setattr(mpi_checks, "launch_command", lambda *_: (["sh", "-c", script], dict(os.environ)))
    assert main(["doctor", str(tmp_path)]) == 1
    assert complaint in capsys.readouterr().out


@needs_mpi
def test_ranks_that_start_alone_are_a_problem(export):
    export("UCX_TLS=sm,self OMPI_MCA_btl=self OMPI_MCA_pml=ob1")
    finding = launcher_finding(Launch(0, 2, "srun"))
    assert finding.verdict == "problem"
    assert "srun --mpi=" in finding.remedy


def test_threads_fixed_by_the_user_are_pointed_out(export, monkeypatch):
    export("OMP_NUM_THREADS=1")
    monkeypatch.setattr(checks.cores, "threads_for", lambda *_: 16)
    assert "unset OMP_NUM_THREADS" in checks.check_blas().remedy


def test_scant_shared_memory_is_pointed_out(monkeypatch):
    monkeypatch.setattr(memory, "available_shared_memory", lambda: 64 << 20)
    finding = checks.check_shared_memory()
    assert (finding.verdict, finding.detail[:8]) == ("warning", "64.0 MiB")


def test_a_missing_cache_and_a_broken_numba_are_pointed_out(monkeypatch):
    monkeypatch.setattr("hpcbpx.numerics.jit.cache_directory", lambda: None)
    assert "NUMBA_CACHE_DIR" in checks.check_numba().remedy
    monkeypatch.setitem(sys.modules, "numba", None)
    assert checks.check_numba().verdict == "problem"


def test_locks_that_are_off_or_missing_are_pointed_out(tmp_path, monkeypatch, export):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "unable to lock file")

    export("HDF5_USE_FILE_LOCKING=FALSE")
    assert "switched off" in check_locking(tmp_path).detail
    monkeypatch.setattr("fcntl.flock", refuse)
    assert "no file locks" in check_locking(tmp_path).detail
    monkeypatch.setattr(h5py, "File", refuse)
    assert check_locking(tmp_path).verdict == "problem"


def test_a_missing_directory_is_refused(tmp_path, capsys):
    assert main(["doctor", str(tmp_path / "missing")]) == 2
    assert "not a directory" in capsys.readouterr().err

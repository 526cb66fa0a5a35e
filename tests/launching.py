"""Start programs, alone or on several ranks of the interpreter's own MPI, always with a time limit."""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from hpcbpx.host.launcher import mpi_library
from hpcbpx.host.mpiexec import launch_command
from tests.transports import ON_ONE_HOST

ROOT = Path(__file__).parent.parent
HPCBPX = [sys.executable, "-m", "hpcbpx"]
LIMIT_SECONDS = 120


def require(present, what):
    """Skip a test for want of `what`, or fail it under HPCBPX_REQUIRE_ALL=1."""
    if not present:
        (pytest.fail if os.environ.get("HPCBPX_REQUIRE_ALL") == "1" else pytest.skip)(f"needs {what}")


def on_ranks(ranks, program):
    """The command line and environment that run `program` on `ranks` ranks; None is a plain process."""
    program = [str(word) for word in program]
    if ranks is None:
        return program, dict(os.environ)
    require(mpi_library(), "an MPI library")
    return launch_command(ranks, program)


@contextlib.contextmanager
def started(program, ranks=None, env=None, **popen):
    """Yields a running process, and ends it and its descendants afterwards. None in `env` unsets."""
    command, environment = on_ranks(ranks, program)
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or every rank would compile the package anew
    # Open MPI will not start where a killed launcher with the same process id has left its files.
    scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.chmod(scratch.name, 0o1777)
    environment |= {"PRTE_MCA_prte_tmpdir_base": scratch.name, "OMPI_MCA_orte_tmpdir_base": scratch.name}
    environment |= ON_ONE_HOST.get(os.environ.get("HPCBPX_TRANSPORT"), {}) | (env or {})
    environment = {name: str(value) for name, value in environment.items() if value is not None}
    process = subprocess.Popen(command, env=environment, **{"stdin": subprocess.DEVNULL} | popen)
    try:
        yield process
    finally:
        if process.poll() is None:
            # Launchers give each rank a session of its own, so a process group would miss them.
            for descendant in psutil.Process(process.pid).children(recursive=True):
                with contextlib.suppress(psutil.NoSuchProcess):
                    descendant.kill()
            process.kill()
        process.wait()
        scratch.cleanup()


def run(program, ranks=None, env=None, cwd=None, limit=LIMIT_SECONDS):
    """Returns a CompletedProcess with text output. The test fails if the program outlasts `limit`."""
    # Files, unlike pipes, need no reader and no end: a stray rank cannot hold the test up.
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        with (
            started(program, ranks, env, cwd=cwd, stdout=out, stderr=err) as process,
            contextlib.suppress(subprocess.TimeoutExpired),
        ):
            hung = True
            process.wait(limit)
            hung = False
        stdout, stderr = _text(out), _text(err)
    if hung:
        pytest.fail(f"{process.args} did not end in {limit} s\n{stdout}\n{stderr}")
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def hpcbpx(*words, ranks=None, **how):
    return run([*HPCBPX, *words], ranks, **how)


def succeeded(done):
    assert done.returncode == 0, f"status {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def _text(file):
    file.seek(0)
    return file.read().decode(errors="replace").replace("\0", "")

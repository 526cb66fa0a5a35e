"""Checks the launcher against the MPI library, by starting real ranks."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping

from hpcbpx.errors import InputError
from hpcbpx.host.finding import Finding
from hpcbpx.host.launcher import INSTALL_MPI, Launch, mismatch
from hpcbpx.host.library import find_library
from hpcbpx.host.mpiexec import belongs_to, launch_command

TIME_LIMIT = 30.0
_GRACE = 3.0

# Uses what a job uses: messages between ranks, and a window shared within a host.
_PROBE = """
from mpi4py import MPI
world = MPI.COMM_WORLD
host = world.Split_type(MPI.COMM_TYPE_SHARED)
MPI.Win.Allocate_shared(4096, comm=host).Free()
print(f"<{world.allreduce(1)} ranks>", flush=True)
"""


def check_mpi(launch: Launch | None) -> Iterator[Finding]:
    """Check the launch of which this process is a rank, if every rank calls this; or else start two ranks."""
    library = find_library()
    if library is None:
        if launch:
            yield Finding("problem", "MPI library", f"none found, though {launch.name} ran this", INSTALL_MPI)
        else:
            yield Finding("warning", "MPI library", "none found, so jobs run in one process", INSTALL_MPI)
        return
    yield Finding("ok", "MPI library", f"{library.name} ({library.path})")
    program = [sys.executable, "-c", _PROBE]
    if launch:
        yield _check_this_launch(launch, library.name, program)
        return

    try:
        command, environment = launch_command(2, program)
    except InputError as error:
        yield _problem(str(error))
        return
    ranks, complaint = _count_ranks(command, environment)
    if ranks == 2:
        yield Finding("ok", "launcher", f"{command[0]} started 2 ranks that reach each other")
    else:
        failure = complaint or "its ranks did not find each other"
        yield Finding("problem", "launcher", f"{command[0]} failed: {failure}", INSTALL_MPI)

    typed = shutil.which("mpiexec")
    if not (typed and belongs_to(typed, library.name)):
        detail = f"{typed} does not belong to {library.name}" if typed else "there is none"
        remedy = f"pass --ranks, or start jobs with {shlex.quote(command[0])}"
        yield Finding("warning", "mpiexec on PATH", detail, remedy)


def _check_this_launch(launch: Launch, library: str, program: list[str]) -> Finding:
    if message := mismatch(launch, None, library):
        return _problem(message)
    ranks, complaint = _count_ranks(program, os.environ)
    if ranks is None:
        return Finding("problem", "launcher", f"MPI failed under {launch.name}: {complaint}", INSTALL_MPI)
    if message := mismatch(launch, ranks, library):
        return _problem(message)
    return Finding("ok", "launcher", f"{launch.name} started a job of size {ranks}")


def _problem(message: str) -> Finding:
    cause, _, remedy = message.partition("; ")
    return Finding("problem", "launcher", cause, remedy)


def _count_ranks(command: list[str], environment: Mapping[str, str]) -> tuple[int | None, str]:
    """Run the probe. Return the number of ranks that it saw, or else None and what went wrong."""
    # The log is a file, since a stuck rank would hold a pipe open. Descriptors stay open, because under a
    # launcher the probe takes this rank's place and needs its connection (PMI_FD).
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log, close_fds=False
        )
        try:
            status = process.wait(TIME_LIMIT)
        except subprocess.TimeoutExpired:
            return None, f"no answer within {TIME_LIMIT:g} s"
        finally:
            _stop(process)
        log.seek(0)
        output = log.read().decode(errors="replace")
    if status == 0 and (count := re.search(r"<(\d+) ranks>", output)):
        return int(count[1]), ""
    words = " ".join(line.strip() for line in output.splitlines() if re.search(r"\w", line))
    return None, f"status {status}, {words[-300:] or 'no output'}"


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()  # Lets a launcher end its ranks.
    try:
        process.wait(_GRACE)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()

"""Start an MPI job that cannot outlive this process. keeper.py sees to that."""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile

from hpcbpx.errors import InputError, RunError
from hpcbpx.host.mpiexec import launch_command, on_one_host

_LONGEST_DIRECTORY = 64  # the path of a socket in it may have only about 100 bytes
_LAST_WORDS_SECONDS = 10.0
_LOG_BYTES = 4000


class ChildJob:
    """A job with a private directory, which goes when the job does. Its output is kept for errors."""

    def __init__(self) -> None:
        self._pid = os.getpid()
        self._keeper: subprocess.Popen[bytes] | None = None
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115
        is_short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_DIRECTORY
        self.directory = tempfile.mkdtemp(prefix="hpcbpx-", dir=None if is_short else "/tmp")

    def start(self, ranks: int, program: list[str], variables: dict[str, str]) -> None:
        try:
            command, environment = launch_command(ranks, program)
        except InputError as error:
            raise InputError(str(error).replace("--ranks ", "ranks=")) from None
        if on_one_host():  # a launcher that is killed leaves its files behind
            names = ("TMPDIR", "PRTE_MCA_prte_tmpdir_base", "OMPI_MCA_orte_tmpdir_base")
            environment |= dict.fromkeys(names, self.directory)
        self._keeper = subprocess.Popen(
            [sys.executable, "-P", "-m", "hpcbpx.host.keeper", str(self._pid), self.directory, *command],
            env=environment | variables,
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            start_new_session=True,  # Ctrl-C and a notebook's interrupt go to a whole process group
        )

    @property
    def is_running(self) -> bool:
        return self._keeper is not None and self._keeper.poll() is None

    def failure(self) -> RunError:
        """The error for a job that has ended by itself, or is about to."""
        if self._keeper:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._keeper.wait(_LAST_WORDS_SECONDS)
        size = os.fstat(self._log.fileno()).st_size
        output = os.pread(self._log.fileno(), _LOG_BYTES, max(size - _LOG_BYTES, 0))
        error = RunError("this Cluster's master or its launcher has ended; open a new Cluster")
        if text := output.decode(errors="replace").replace("\0", "").strip():
            error.add_note(f"The job printed:\n{text}")
        return error

    def end(self) -> None:
        """Returns when nothing of the job is left. In a forked process it does nothing."""
        if os.getpid() != self._pid:
            return
        if self._keeper:
            self._keeper.terminate()
            self._keeper.wait()
        self._log.close()
        shutil.rmtree(self.directory, ignore_errors=True)

"""A real MPI job, watched and struck from outside by process id."""

import contextlib
import json
import signal
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import psutil

from tests.launching import HPCBPX, started

LIMIT_SECONDS = 120
SIGNALS = {"frozen": signal.SIGSTOP, "killed": signal.SIGKILL}
WITHOUT_CROSS_PROCESS_COPY = {"MPIR_CVAR_CH4_CMA_ENABLE": "0", "OMPI_MCA_smsc": "^cma"}
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK")
_REAPING_SECONDS = 5


class Hang(AssertionError):
    pass


def sabotaged(acts):
    """The command, with ranks that misbehave as {rank: [act, argument]} says. See saboteur.py."""
    return [sys.executable, Path(__file__).with_name("saboteur.py"), json.dumps(acts)]


def write_operands(directory, a, b):
    for name, values in (("A", a), ("B", b)):
        with h5py.File(directory / f"{name}.h5", "w") as file:
            file[name] = values


def read_result(directory):
    with h5py.File(directory / "C.h5") as file:
        return file["C"][...]


def is_product(c, a, b, modulus=None):
    """Like the oracle's check, but quick enough for large matrices. Integers must be small."""
    wide = np.complex128 if c.dtype.kind == "c" else np.float64
    a, b = a.astype(wide), b.astype(wide)
    exact = a.T @ b
    if c.dtype.kind == "i":
        return np.array_equal(c, exact % modulus if modulus else exact)
    tolerance = 2e-5 if np.finfo(c.dtype).bits == 32 else 2e-13
    bound = tolerance * np.outer(np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0))
    return c.shape == exact.shape and bool((np.abs(c - exact) <= bound).all())


class Job:
    """Runs `program` on `ranks` ranks in `directory`, and ends whatever is left of it afterwards."""

    def __init__(self, directory, ranks, program, env=None, limit=LIMIT_SECONDS, cwd=None):
        self.directory = directory
        self._size = ranks
        self._deadline = time.monotonic() + limit
        self._processes = set()
        self._segments = set()
        self._ranks = {}
        with contextlib.ExitStack() as stack:
            self._log = stack.enter_context(tempfile.TemporaryFile("a+b"))
            self.launcher = stack.enter_context(
                started(program, ranks, env, cwd=cwd or directory, stdout=self._log, stderr=self._log)
            )
            stack.callback(self._kill_strays)
            self._stack = stack.pop_all()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._stack.close()

    @property
    def output(self):
        self._log.seek(0)
        return self._log.read().decode(errors="replace").replace("\0", "")

    @property
    def running(self):
        if time.monotonic() > self._deadline:
            raise Hang(f"the job did not end in time:\n{self.output}")
        return self.launcher.poll() is None

    def wait_until(self, condition, interval=1e-3):
        """Returns False if the job ends first."""
        while not condition():
            if not self.running:
                return False
            time.sleep(interval)
        return True

    def rank(self, rank):
        """The process that computes, as opposed to its holder."""
        return self._ranks[rank]

    def survey(self):
        """Note the job's processes and its files in shared memory. Returns whether every rank has begun."""
        with contextlib.suppress(psutil.Error):
            # Once reaped, the launcher's id may be another process's.
            launcher = self.launcher.returncode is None and psutil.Process(self.launcher.pid)
            for process in launcher.children(recursive=True) if launcher else ():
                self._processes.add(process)
                with contextlib.suppress(psutil.Error, OSError):
                    self._inspect(process)
        return len(self._ranks) == self._size

    def survey_to_the_end(self):
        while self.running:
            self.survey()
            time.sleep(0.1)

    def strike(self, rank, number):
        """Returns whether the rank was still there."""
        try:
            self.rank(rank).send_signal(number)
        except (psutil.NoSuchProcess, KeyError):
            return False
        return True

    def wait(self):
        """Returns the exit status."""
        self.survey()
        while self.running:
            time.sleep(0.005)
        self.ended = time.time()
        return self.launcher.returncode

    def leftovers(self):
        """The processes and shared-memory files that have outlived the job."""
        deadline = time.monotonic() + _REAPING_SECONDS
        while (alive := [p for p in self._processes if _is_alive(p)]) and time.monotonic() < deadline:
            time.sleep(0.02)
        return alive + [path for path in self._segments if path.exists()]

    def _inspect(self, process):
        environment, maps = process.environ(), Path(f"/proc/{process.pid}/maps").read_text()
        # A holder has its rank's environment, but no MPI.
        for name in environment.keys() & _RANK_VARIABLES if "/mpi4py/MPI" in maps else ():
            self._ranks[int(environment[name])] = process
        for line in maps.splitlines():
            if " /dev/shm/" in line:
                self._segments.add(Path(line.split()[5]))

    def _kill_strays(self):
        for process in self._processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        for path in self._segments:
            path.unlink(missing_ok=True)


class Multiplication(Job):
    """`hpcbpx multiply A.h5 B.h5 -o C.h5`, under nothing but mpiexec."""

    def __init__(self, directory, ranks, *options, command=HPCBPX, **how):
        self._journal = directory / ".C.h5.hpcbpx-journal"
        words = ["multiply", "A.h5", "B.h5", "-o", "C.h5", "--report", "report.json", *options]
        super().__init__(directory, ranks, [*command, *words], **how)

    @property
    def report(self):
        return json.loads((self.directory / "report.json").read_text())

    @property
    def rounds_recorded(self):
        try:
            return max(self._journal.read_bytes().count(b"\n") - 1, 0)
        except FileNotFoundError:
            return 0

    @property
    def seconds_from_result_to_exit(self):
        return self.ended - (self.directory / "C.h5").stat().st_ctime

    def await_set_up(self):
        """The master opens its journal when set-up is over."""
        self.wait_until(lambda: self._journal.exists() or self.survey(), interval=0.1)
        self.wait_until(self._journal.exists)
        if len(self._ranks) < self._size:
            self.survey()

    def await_rounds(self, count):
        self.await_set_up()
        assert self.wait_until(lambda: self.rounds_recorded >= count), self.output


def _is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False

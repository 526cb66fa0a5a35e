"""Whole commands, timed from launch to exit: file to file, and the tiny job."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py

from benchmarks import launch
from benchmarks.cases import UNTHROTTLED, Shape
from benchmarks.contenders import Contender
from benchmarks.operands import ALL, Answers, Operands, probe, verdict

SCRIPT = """
import os, sys, h5py
with h5py.File(sys.argv[1]) as a, h5py.File(sys.argv[2]) as b:
    c = a["A"][...].T @ b["B"][...]
with h5py.File(sys.argv[3], "w") as output:
    output["C"] = c
os.fsync(os.open(sys.argv[3], os.O_RDONLY))
"""
COMMANDS: dict[str, Callable[[str, str, str], list[str]]] = {
    "script": lambda a, b, c: ["-c", SCRIPT, a, b, c],
    "imports": lambda a, b, c: ["-c", "import mpi4py.MPI, numpy, h5py, numba"],
    "hpcbpx": lambda a, b, c: ["-m", "hpcbpx", "multiply", a, b, "-o", c],
}
TIME_LIMIT = 180


class Files:
    """A shape's operands on disk, and so in the page cache."""

    def __init__(self, shape: Shape, folder: Path) -> None:
        operands = Operands(shape)
        self.shape, self.answers = shape, Answers(operands)
        self.a, self.b, self.c = (folder / f"{shape.name}-{name}.h5" for name in "ABC")
        for path, name, matrix in ((self.a, "A", operands.a), (self.b, "B", operands.bs[0])):
            with h5py.File(path, "w") as file:
                file[name] = matrix.copy()
            with path.open("rb") as written:  # or a contender's sync would pay for these pages
                os.fsync(written.fileno())
        self.warm: set[str] = set()

    def run(self, contender: Contender, log: Path) -> list[dict[str, Any]]:
        """Time the command once; the first time, after a run that fills the caches."""
        if contender.name not in self.warm:
            self.warm.add(contender.name)
            self._run_once(contender, log)
        return [{"day": UNTHROTTLED} | self._run_once(contender, log)]

    def _run_once(self, contender: Contender, log: Path) -> dict[str, Any]:
        command = [sys.executable, *COMMANDS[contender.player](str(self.a), str(self.b), str(self.c))]
        if contender.ranks > 1:
            command = [*launch.mpiexec(), "-n", str(contender.ranks), *command]
        self.c.unlink(missing_ok=True)
        start = time.perf_counter()
        trouble = launch.execute(command, launch.environment(contender), log, TIME_LIMIT)
        run = {"seconds": time.perf_counter() - start}
        if trouble:
            return launch.failure(trouble, log)
        if contender.player == "imports":
            return run | {"status": "ok"}
        try:
            with h5py.File(self.c) as output:
                probed = probe(self.shape, 0, [(ALL, ALL, output["C"][...])])
        except (OSError, KeyError, ValueError) as error:
            return launch.failure(f"its output cannot be read: {error}", log)
        return run | verdict(self.answers.error(0, probed))

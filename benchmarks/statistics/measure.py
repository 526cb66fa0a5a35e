"""Run a job's contenders as whole processes, in turns, and compare their answers."""

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from benchmarks.statistics.job import RESULT, Contender, Figures
from hpcbpx.host.cgroups import read_table

_LIMIT_SECONDS = 900
_POLL_SECONDS = 0.01
_TOLERANCE = 1e-10  # of the largest entry


class Failed(Exception):
    """A contender ended with an error, or its answer differs from another's."""


def measure(contenders: Mapping[str, Contender], folder: Path, repeats: int) -> dict[str, Figures]:
    measured = {name: Figures([], []) for name in contenders}
    answers: dict[str, tuple[str, np.ndarray]] = {}
    for repeat in range(repeats):
        for name in reversed(list(contenders)) if repeat % 2 else contenders:
            contender = contenders[name]
            seconds, peak = _run(name, contender, folder)
            measured[name].seconds.append(seconds)
            measured[name].peaks.append(peak)
            found = contender.read(folder)
            first, expected = answers.setdefault(contender.answer, (name, found))
            if (
                found.shape != expected.shape
                or not abs(found - expected).max() <= _TOLERANCE * expected.max()
            ):
                raise Failed(f"the answers of {name} and {first} differ")
            for path in folder.glob(f"{RESULT}*"):
                path.unlink()
    return measured


def _run(name: str, contender: Contender, folder: Path) -> tuple[float, int]:
    """The seconds, and the peak memory. That of `wait4` would begin at this process's own."""
    os.sync()  # or one would pay for writing another's files
    log, peak = folder / f"{RESULT}.txt", 0
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # an installed package has its bytecode
    with log.open("w") as output:
        start = time.perf_counter()
        process = subprocess.Popen(
            contender.words,
            cwd=folder,
            env=environment,
            start_new_session=True,
            stdout=output,
            stderr=output,
        )
    try:
        while process.poll() is None and time.perf_counter() < start + _LIMIT_SECONDS:
            with contextlib.suppress(OSError, KeyError):
                peak = _peak_of(process.pid)
            time.sleep(_POLL_SECONDS)
        seconds = time.perf_counter() - start
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    if process.wait():
        raise Failed(f"{name} ended with status {process.returncode}:\n{log.read_text()[-2000:]}")
    return float((folder / contender.timed_in).read_text()) if contender.timed_in else seconds, peak


def _peak_of(pid: int) -> int:
    """With that of its children, since a program may be started by a shell script."""
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return read_table(Path(f"/proc/{pid}/status"))["VmHWM"] + sum(_peak_of(int(child)) for child in children)

import signal
import subprocess

import h5py
import numpy as np
import pytest

from hpcbpx.cli.main import main
from tests.launching import hpcbpx


@pytest.fixture
def operands(tmp_path, monkeypatch):
    """A.h5 and B.h5 in the current directory, which holds nothing else."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((61, 211)), rng.standard_normal((61, 97))
    for name, values in (("A", a), ("B", b)):
        with h5py.File(f"{name}.h5", "w") as file:
            file[name] = values
    return a, b


@pytest.fixture
def command(capsys):
    """Runs a command line under a launcher, or without `ranks` in this process, which saves a start-up."""

    def run(line, ranks=None):
        words = line.split() if isinstance(line, str) else line
        if ranks:
            return hpcbpx(*words, ranks=ranks)
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            status = main(words)
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        return subprocess.CompletedProcess(line, status, *capsys.readouterr())

    return run

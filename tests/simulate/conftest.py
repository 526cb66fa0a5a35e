import subprocess

import pytest

from hpcbpx.cli import plan
from hpcbpx.cli.main import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plan, "_MOST_PROCESSES", 1)

    def run(line, *more):
        status = main([*line.split(), *map(str, more)])
        return subprocess.CompletedProcess(line, status, *capsys.readouterr())

    return run


@pytest.fixture
def refusal(command):
    """The one line with which a command refuses its input."""

    def run(line, *more):
        done = command(line, *more)
        assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1), done
        return done.stderr

    return run

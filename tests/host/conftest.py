import os

import pytest

from hpcbpx.host import cgroups
from hpcbpx.host.cores import THREAD_VARIABLES

OUTSIDE_SETTINGS = (
    "SLURM_",
    "SLURMD_",
    "PMI_",
    "PMIX_",
    "OMPI_",
    "MPI_LOCAL",
    "PALS_",
    "UCX_",
    *THREAD_VARIABLES,
)


@pytest.fixture(autouse=True)
def export(monkeypatch):
    """Start from a plain environment; the result sets variables from words such as "A=1 B=2"."""
    for name in list(os.environ):
        if name.startswith(OUTSIDE_SETTINGS):
            monkeypatch.delenv(name)

    def set_variables(words):
        for word in words.split():
            monkeypatch.setenv(*word.split("=", 1))

    return set_variables


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Stand in for /proc and the cgroup mounts; the result writes files into that tree."""
    monkeypatch.setattr(cgroups, "PROC", tmp_path / "proc")

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    write(
        {
            "proc/meminfo": "MemTotal:  9000 kB\nMemAvailable:    8000 kB",
            "proc/self/status": "Name:\tpython\nRssAnon:\t    1024 kB",
            "proc/self/cgroup": "3:cpu,cpuacct:/box/job\n2:memory:/job/step\n0::/job/step",
            "proc/self/mountinfo": (
                f"1 0 0:1 / {tmp_path}/v\\0402 rw shared:4 - cgroup2 cgroup2 rw\n"
                f"2 0 0:2 / {tmp_path}/memory rw - cgroup cgroup rw,memory\n"
                f"3 0 0:3 /box {tmp_path}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
                f"4 0 0:3 /another {tmp_path}/another rw - cgroup cgroup rw,cpu,cpuacct"
            ),
        }
    )
    return write

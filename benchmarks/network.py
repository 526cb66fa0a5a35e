"""Emulated hosts on shaped links: starting a program on them, and counting their bytes."""

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

HOSTS = ["bash", str(Path(__file__).resolve().with_name("hosts"))]


class Traffic(NamedTuple):
    """The bytes that have passed over one host's link, headers included."""

    sent: int
    received: int

    @classmethod
    def parse(cls, counters: str) -> "Traffic":
        """Read the text of a host's /proc/net/dev."""
        lines = (line.partition(":") for line in counters.splitlines())
        (numbers,) = (numbers.split() for name, _, numbers in lines if name.strip() == "eth0")
        return cls(int(numbers[8]), int(numbers[0]))

    @classmethod
    def of(cls, pid: int) -> "Traffic":
        """Return the counts of the host on which this process runs."""
        return cls.parse(Path(f"/proc/{pid}/net/dev").read_text())


def on_hosts(bits_per_second: Sequence[int], *program: str) -> list[str]:
    """Return the command that runs one rank on a host for each of these links."""
    return [*HOSTS, str(len(bits_per_second)), ",".join(f"{rate}bit" for rate in bits_per_second), *program]


def with_mpiexec(variables: Mapping[str, str]) -> dict[str, str]:
    """Return an environment in which `hosts` finds the mpiexec that belongs to this Python."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{variables.get('PATH', os.defpath)}"
    return {**variables, "PATH": path}


def obstacle() -> str:
    """Return why hosts cannot be emulated here, or nothing."""
    command = on_hosts([10**9] * 2, "true")
    try:
        done = subprocess.run(command, env=with_mpiexec(os.environ), capture_output=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired) as error:
        cause = str(error)
    else:
        if done.returncode == 0:
            return ""
        cause = done.stderr.decode(errors="replace").strip().partition("\n")[0] or f"status {done.returncode}"
    return f"emulated hosts need root, iproute2 and util-linux ({cause})"

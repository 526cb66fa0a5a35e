"""What the figures were measured on."""

import importlib.metadata
import os
import platform
import re
import subprocess
from pathlib import Path
from typing import Any

import numpy  # noqa: F401  # loads the BLAS that threadpoolctl describes
from threadpoolctl import threadpool_info

PACKAGES = ("numpy", "scipy", "numba", "h5py", "mpi4py", "mpich", "pylops-mpi", "distributed")


def _field(path: str, name: str) -> str:
    match = re.search(rf"^{name}\s*: *(.*)", Path(path).read_text(), re.MULTILINE)
    return match[1] if match else "unknown"


def free_bytes() -> int:
    return 1024 * int(_field("/proc/meminfo", "MemAvailable").split()[0])


def hardware() -> dict[str, Any]:
    """Return what must be equal for two times to be compared."""
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    blas = next((pool for pool in pools if "numpy" in pool["filepath"]), pools[0] if pools else {})
    return {
        "cpu": _field("/proc/cpuinfo", "model name"),
        "cpu_family": _field("/proc/cpuinfo", "cpu family"),
        "cores": len(os.sched_getaffinity(0)),
        "memory_gib": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30),
        "blas": f"{blas.get('internal_api')} {blas.get('version')}",
        "blas_kernel": blas.get("architecture"),
        "blas_variables": {name: os.environ[name] for name in os.environ if name.startswith("OPENBLAS_")},
    }


def software() -> dict[str, str]:
    versions = {"python": platform.python_version(), "linux": platform.release()}
    for package in PACKAGES:
        for found in importlib.metadata.distributions(name=package):
            versions[package] = found.version
    return versions


def commit() -> str:
    command = ["git", "-C", str(Path(__file__).parent), "describe", "--always", "--dirty"]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"

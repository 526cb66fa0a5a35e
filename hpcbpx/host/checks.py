"""Checks of what a rank needs from its host: BLAS, memory and compiled kernels."""

import importlib
import os

from hpcbpx.host import cores, memory
from hpcbpx.host.finding import Finding
from hpcbpx.sizes import format_size

_SCANT_SHARED_MEMORY = 256 << 20


def check_blas() -> Finding:
    libraries = cores.blas_libraries()
    if not libraries:
        detail = "NumPy uses none whose threads can be set, so it may be slow or crowd the cores"
        return Finding("warning", "BLAS", detail, "install NumPy's own wheel: pip install -U numpy")
    name = f"{libraries[0].internal_api} {libraries[0].version}"
    usable = cores.threads_for(cores.usable_cores(), [])
    settings = cores.thread_settings()
    if not settings:
        return Finding("ok", "BLAS", f"{name}, with threads fitted to each rank's share of {usable} core(s)")
    threads = libraries[0].num_threads
    chosen = " ".join(f"{variable}={value}" for variable, value in settings.items())
    detail = f"{name}, held by {chosen} to {threads} thread(s) per rank on {usable} core(s)"
    if threads == usable == 1:
        return Finding("ok", "BLAS", detail)
    remedy = f"unless that fits the number of ranks on a host, run: unset {' '.join(settings)}"
    return Finding("warning", "BLAS", detail, remedy)


def check_shared_memory() -> Finding:
    subject, place = "shared memory", memory.SHARED_MEMORY
    if place.is_dir() and not os.access(place, os.W_OK):
        return Finding("problem", subject, f"{place} is not writable", "mount a tmpfs there, with mode 1777")
    shared, total = memory.available_shared_memory(), memory.host_limit().room
    detail = f"{format_size(shared)} free; jobs may use {format_size(total)} of memory"
    if shared < min(_SCANT_SHARED_MEMORY, total):
        remedy = f"nodes keep their operands in {place}: empty or enlarge it (docker run --shm-size=8g)"
        return Finding("warning", subject, detail, remedy)
    return Finding("ok", subject, detail)


def check_numba() -> Finding:
    from hpcbpx.numerics.jit import cache_directory

    try:
        numba = importlib.import_module("numba")
    except (ImportError, OSError) as error:
        return Finding("problem", "numba", f"cannot be imported: {error}", "run: pip install -U numba")
    if directory := cache_directory():
        return Finding("ok", "numba", f"{numba.__version__}, with its cache in {directory}")
    detail = "no cache directory is writable, so every rank compiles in every run"
    return Finding("warning", "numba", detail, "set NUMBA_CACHE_DIR to a writable directory")

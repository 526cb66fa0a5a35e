"""Identifies the MPI library that mpi4py would load, without initialising it."""

import ctypes
import functools
import importlib.util
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

WITH_PMIX = " with PMIx"
_LONGEST_VERSION = 1 << 15  # MPI_MAX_LIBRARY_VERSION_STRING is 8192 in MPICH and less in Open MPI.


@dataclass(frozen=True)
class Library:
    """An MPI library: its `short_name`, and the file that holds it."""

    name: str
    path: Path


@functools.cache
def find_library() -> Library | None:
    try:
        # In a wheel of mpi4py, the search for this module loads the library, and raises if there is none.
        with warnings.catch_warnings(action="ignore"):
            spec = importlib.util.find_spec("mpi4py.MPI")
        if spec is None:
            return None
        get_version = ctypes.CDLL(spec.origin).MPI_Get_library_version
    except (ImportError, RuntimeError, OSError, AttributeError):
        return None
    text = ctypes.create_string_buffer(_LONGEST_VERSION)
    get_version(text, ctypes.byref(ctypes.c_int()))
    origin = (ctypes.c_char_p * 4)()  # A Dl_info, whose first field names the file.
    ctypes.CDLL(None).dladdr(get_version, origin)
    path = Path((origin[0] or b"").decode(errors="surrogateescape"))
    return Library(short_name(text.value.decode(errors="replace")), path.resolve())


def short_name(version: str) -> str:
    """Cut a library's description of itself down to a name such as ``MPICH 4.3.0``."""
    if match := re.match(r"Open MPI v([^\s,]+)", version):
        return f"Open MPI {match[1]}"
    if match := re.match(r"MPICH Version:\s*(\S+)", version):
        speaks_pmix = re.search(r"--with-(pmix(?!=no)|pmi(lib)?=pmix)", version)
        return f"MPICH {match[1]}{WITH_PMIX if speaks_pmix else ''}"
    return " ".join(version.partition("\n")[0].split())


def open_mpi_series(text: str) -> int | None:
    """Return the major version in the name of Open MPI or of its launcher; None for any other."""
    match = re.search(r"(?:Open MPI|OpenRTE)\)? (\d+)", text)
    return int(match[1]) if match else None

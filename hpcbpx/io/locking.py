"""The lock that HDF5 takes on a file, and a check that it works in a directory."""

import fcntl
import os
import tempfile
from pathlib import Path

import h5py

from hpcbpx.host.finding import Finding

_SUBJECT = "HDF5 locking"


def try_lock(descriptor: int, kind: int) -> bool:
    """Lock a file as HDF5 does. Return False if somebody else holds it; having no locks is no obstacle."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def check_locking(directory: Path) -> Finding:
    try:
        with tempfile.TemporaryDirectory(prefix=".hpcbpx-", dir=directory) as scratch:
            return _try_file(Path(scratch, "probe.h5"), directory)
    except OSError as error:
        detail = f"not tried, as {directory} cannot be written: {error.strerror or error}"
        return Finding("warning", _SUBJECT, detail, "name the directory of your results: hpcbpx doctor DIR")


def _try_file(path: Path, directory: Path) -> Finding:
    try:
        h5py.File(path, "w").close()
    except OSError as error:
        if "lock" not in str(error).replace(str(path), ""):
            raise
        detail = f"HDF5 cannot lock files in {directory}, and so will not open them"
        return Finding("problem", _SUBJECT, detail, "run: export HDF5_USE_FILE_LOCKING=FALSE")

    with path.open("r+b") as first, path.open("r+b") as second:
        try_lock(first.fileno(), fcntl.LOCK_EX)
        if try_lock(second.fileno(), fcntl.LOCK_EX):
            detail = f"{directory} has no file locks, so a file can be read while it is written"
            remedy = "let no program write a file that a run uses, or have the file system mounted with flock"
            return Finding("warning", _SUBJECT, detail, remedy)
    if os.environ.get("HDF5_USE_FILE_LOCKING") in ("FALSE", "0"):
        detail = f"works in {directory} but is switched off, so a file can be read while it is written"
        return Finding("warning", _SUBJECT, detail, "run: unset HDF5_USE_FILE_LOCKING")
    return Finding("ok", _SUBJECT, f"works in {directory} (HDF5 {h5py.version.hdf5_version})")

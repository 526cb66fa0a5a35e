"""Puts a finished file in place in one step, so that nobody ever sees a part of it."""

import contextlib
import errno
import hashlib
import os
import shutil
import stat
import sys
from pathlib import Path

from hpcbpx.errors import InputError, RunError

_LONGEST_STEM = 200  # A file name has at most 255 bytes.


def check_writable(path: Path) -> None:
    """Raise InputError if `write_atomically` would be refused."""
    if not _is_stream(path):
        check_replaceable(path)
    elif not os.access(path, os.W_OK):
        raise InputError(f"cannot write {path}: permission denied; choose another path")


def check_replaceable(path: Path) -> None:
    """Raise InputError unless a file can be made beside `path` and renamed to it."""
    target = Path(os.path.realpath(path))
    try:
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no directory {target.parent}; create it first")
        if not os.access(target.parent, os.W_OK | os.X_OK):
            raise InputError(f"cannot write {path}: {target.parent} is not writable; choose another path")
        status, directory = path.stat(), target.parent.stat()
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(describe_failure(path, error)) from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a directory" if stat.S_ISDIR(status.st_mode) else "not a regular file"
        raise InputError(f"cannot write {path}: it is {kind}; name a file instead")
    # Renaming would succeed, and root may write anything, but whoever cleared the bits meant it.
    if not (status.st_mode & 0o222 and os.access(target, os.W_OK)):
        raise InputError(f"cannot write {path}: it is read-only; make it writable or choose another path")
    if directory.st_mode & stat.S_ISVTX and os.geteuid() not in (0, status.st_uid, directory.st_uid):
        raise InputError(f"cannot replace {path}: it belongs to another user; choose another path")


def write_atomically(path: Path, data: bytes) -> None:
    """Replace a file's content, or raise RunError and leave it. Pipes and devices are simply written to."""
    try:
        if _is_stream(path):
            _write_stream(path, data)
            return
        target = Path(os.path.realpath(path))
        staging = hidden_beside(target, os.urandom(4).hex())
        try:
            with open(create_beside(target, staging), "wb") as file:
                file.write(data)
                file.flush()
                seal(file.fileno(), staging, target)
            move_into_place(staging, target)
        finally:
            staging.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RunError(describe_failure(path, error)) from None


def hidden_beside(target: Path, role: str) -> Path:
    """Return the name of a working file, which no pattern that is meant for results will match."""
    stem = os.fsencode(target.name)
    if len(stem) > _LONGEST_STEM:
        stem = hashlib.sha256(stem).hexdigest().encode()
    return target.with_name(f".{os.fsdecode(stem)}.hpcbpx-{role}")


def still_named(descriptor: int, path: Path) -> bool:
    """Whether `path` still names the open file."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):  # NFS says the latter of a file removed elsewhere.
            return False
        raise


def create_beside(target: Path, working_file: Path, *, exclusive: bool = False) -> int:
    """Open a working file. One beside an existing target stays private until it takes on its mode."""
    mode = 0o600 if target.exists() else 0o666
    return os.open(
        working_file, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW | (os.O_EXCL if exclusive else 0), mode
    )


def seal(descriptor: int, staging: Path, target: Path) -> None:
    """Give the open file `staging` the owner and permissions of the file that it replaces, and sync it."""
    with contextlib.suppress(FileNotFoundError):
        old = target.stat()
        with contextlib.suppress(PermissionError):  # Some file systems have no modes.
            shutil.copystat(target, staging)
        os.utime(descriptor)
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):  # Only root may give a file away.
                os.fchown(descriptor, owner, group)
    os.fsync(descriptor)


def move_into_place(staging: Path, target: Path) -> None:
    staging.replace(target)
    with contextlib.suppress(OSError):  # Not every directory can be opened or synced.
        directory = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def describe_failure(path: Path, error: OSError) -> str:
    remedies = {
        errno.ENOSPC: "free some space or write to another disk",
        errno.EDQUOT: "free some space or write to another disk",
        errno.EFBIG: "raise 'ulimit -f' or write to another disk",
        errno.ENXIO: "start the program that reads this pipe first",
    }
    remedy = remedies.get(error.errno or 0, "choose another path")
    if error.errno in (errno.EACCES, errno.ELOOP, errno.EISDIR) and ".hpcbpx-" in str(error.filename):
        remedy = f"remove {error.filename}, or {remedy}"
    return f"cannot write {path}: {error.strerror or error}; {remedy}"


def _is_stream(path: Path) -> bool:
    """Whether a path is a pipe, a device or an open descriptor, none of which may be renamed over."""
    try:
        mode = path.stat().st_mode
    except OSError:
        return False
    if stat.S_ISREG(mode):
        return _standard_stream(path) is not None or path.parent.resolve() == Path("/dev/fd").resolve()
    return not stat.S_ISDIR(mode)


def _standard_stream(path: Path) -> int | None:
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def _write_stream(path: Path, data: bytes) -> None:
    if standard := _standard_stream(path):
        # Opening it anew would lose the position of whatever else is printed there.
        sys.stdout.flush()
        sys.stderr.flush()
        descriptor = os.dup(standard)
    else:
        descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_NONBLOCK)  # A pipe may have no reader.
        os.set_blocking(descriptor, True)
    with open(descriptor, "wb") as stream:
        stream.write(data)

"""Keeps two runs off one output, also from different hosts. See docs/output.md.

File locks cannot do that alone: flock is local to a host on GPFS, and every kind of lock is local on some
Lustre and NFS mounts. So a run holds a *lease*: a file that it creates exclusively and then keeps changing.
A lease that has stopped changing was left by a crash, and the next run removes it.
"""

import contextlib
import errno
import fcntl
import itertools
import os
import socket
import threading
import time
from pathlib import Path
from typing import NamedTuple

from hpcbpx.errors import InputError
from hpcbpx.host.cgroups import read_text
from hpcbpx.host.processes import find_process
from hpcbpx.io.publish import create_beside, hidden_beside, still_named

RENEWAL_SECONDS = 1.0
EXPIRY_SECONDS = 10.0
"""Measured by watching the file, since the clocks of two hosts need not agree."""
_POLL_SECONDS = 0.1
_LONGEST_RECORD = 4096


class _Owner(NamedTuple):
    """The process that holds a lease. The file has these words, followed by a count of renewals."""

    host: str
    process_table: str
    pid: str
    start_time: str

    def is_alive(self) -> bool | None:
        """Return None if it cannot be seen from here, because it is on another host or in a container."""
        me = _this_process()
        if "-" in (me.process_table, me.start_time) or self[:2] != me[:2] or not self.pid.isdecimal():
            return None
        process = find_process(int(self.pid))
        return process is not None and str(process.start_time) == self.start_time


def _this_process() -> _Owner:
    table = "-"
    with contextlib.suppress(OSError):
        boot = read_text(Path("/proc/sys/kernel/random/boot_id")).strip()
        # The user is a part of it, since /proc may hide other users' processes.
        table = f"{boot}/{os.readlink('/proc/self/ns/pid')}/{os.getuid()}" if boot else "-"
    process = find_process(os.getpid())
    host = "".join(socket.gethostname().split()) or "-"
    return _Owner(host, table, str(os.getpid()), str(process.start_time) if process else "-")


def in_use(target: Path, where: str = "") -> InputError:
    return InputError(f"another hpcbpx run is writing {target}{where}; wait for it, or choose another file")


class Lease:
    """The right to write one output. The constructor raises InputError if a living run has it."""

    def __init__(self, target: Path) -> None:
        self._target = target
        self._path = hidden_beside(target, "lease")
        self._owner = _this_process()
        self._descriptor = self._create()
        # Where this kind of lock reaches other hosts, it also protects a run that is suspended.
        with contextlib.suppress(OSError):
            fcntl.lockf(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        self._write(0)
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="hpcbpx-lease", daemon=True)
        self._renewer.start()

    @property
    def is_held(self) -> bool:
        """False once another run has taken this one for dead."""
        return still_named(self._descriptor, self._path)

    def release(self) -> None:
        self._released.set()
        self._renewer.join()
        with contextlib.suppress(OSError):  # The next run removes what is left.
            if self.is_held:
                self._path.unlink()
        with contextlib.suppress(OSError):  # NFS reports a failed renewal here.
            os.close(self._descriptor)

    def _create(self) -> int:
        while True:
            with contextlib.suppress(FileExistsError):
                return create_beside(self._target, self._path, exclusive=True)
            with contextlib.suppress(FileNotFoundError):  # Its owner has just finished.
                self._await_expiry()
                self._path.unlink()

    def _await_expiry(self) -> None:
        """Return once the lease that exists is known to be dead."""
        first, deadline = None, time.monotonic() + EXPIRY_SECONDS
        while True:
            record, locked = self._read()
            words = os.fsdecode(record).split()[: len(_Owner._fields)]
            owner = _Owner(*words) if len(words) == len(_Owner._fields) else None
            alive = owner.is_alive() if owner else None
            first = record if first is None else first
            if locked or alive or record != first:
                raise in_use(self._target, f" (process {owner.pid} on {owner.host})" if owner else "")
            if alive is False or time.monotonic() >= deadline:
                return
            time.sleep(_POLL_SECONDS)

    def _read(self) -> tuple[bytes, bool]:
        """Return the content, and whether it is locked. Opening the file anew makes NFS ask its server."""
        descriptor = os.open(self._path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        try:
            record = os.read(descriptor, _LONGEST_RECORD)
            try:
                fcntl.lockf(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except OSError as error:  # Any other error means that this file system has no locks.
                return record, error.errno in (errno.EAGAIN, errno.EACCES)
            return record, False
        finally:
            os.close(descriptor)

    def _write(self, renewals: int) -> None:
        with contextlib.suppress(OSError):  # A full disk is reported where the result is written.
            os.pwrite(self._descriptor, os.fsencode(f"{' '.join(self._owner)} {renewals:012}\n"), 0)

    def _renew(self) -> None:
        for renewals in itertools.count(1):
            if self._released.wait(RENEWAL_SECONDS):
                return
            self._write(renewals)
            with contextlib.suppress(OSError):  # NFS would otherwise keep the change on this host.
                getattr(os, "fdatasync", os.fsync)(self._descriptor)

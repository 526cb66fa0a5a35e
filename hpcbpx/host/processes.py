"""What /proc says about the other processes of this host. Without /proc, nothing is known of them."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from hpcbpx.host.cgroups import read_text


@dataclass(frozen=True)
class Process:
    """A process that was alive when it was looked up."""

    pid: int
    name: str
    parent: int
    has_terminal: bool
    threads: int
    start_time: int
    """In clock ticks since boot. It tells apart two processes that had the same pid."""

    def read(self, entry: str) -> str:
        """Return one of its files in /proc, such as "maps", or nothing if that cannot be read."""
        return _read(self.pid, entry)


def find_process(pid: int | None) -> Process | None:
    head, _, tail = _read(pid, "stat").rpartition(")")
    fields = tail.split()  # proc_pid_stat(5) numbers these from 3.
    if pid is None or not fields or fields[0] in "ZX":
        return None
    name = head.partition("(")[2]
    return Process(pid, name, int(fields[1]), fields[4] != "0", int(fields[17]), int(fields[19]))


def ancestors() -> Iterator[Process]:
    """Yield this process's parent, that one's parent, and so on."""
    process = find_process(os.getppid())
    while process:
        yield process
        process = find_process(process.parent)


def descendants() -> list[Process]:
    """Return this process's children, their children, and so on."""
    pids = (int(path.name) for path in Path("/proc").glob("[0-9]*"))
    others = [process for pid in pids if (process := find_process(pid))]
    found, parents = [], {os.getpid()}
    while children := [process for process in others if process.parent in parents]:
        found += children
        parents = {child.pid for child in children}
    return found


def _read(pid: int | None, entry: str) -> str:
    return read_text(Path(f"/proc/{pid}/{entry}"))

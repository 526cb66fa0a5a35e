"""A fork whose two processes share one table of open files."""

import contextlib
import ctypes
import os
import signal
import sys

_SYS_CLONE = {"x86_64": 56, "aarch64": 220}
_CLONE_FILES = 0x400
_CLONE_CHILD_CLEARTID = 0x200000
_CLONE_CHILD_SETTID = 0x1000000
_PR_GET_TID_ADDRESS = 40


def fork_sharing_files() -> int:
    """As `os.fork`, but what the child opens stays open after its death, for as long as the parent lives.

    Both MPI libraries crash when a peer's TCP connection closes, and Slurm ends a step that loses a
    connection to its PMIx server. Where sharing is not safe, this is a plain fork.
    """
    libc = ctypes.PyDLL(None)
    call = _SYS_CLONE.get(os.uname().machine) if sys.platform == "linux" else None
    if not (call and _has_one_thread() and (thread_id := _address_of_thread_id(libc))):
        return os.fork()
    flags = _CLONE_FILES | _CLONE_CHILD_SETTID | _CLONE_CHILD_CLEARTID | signal.SIGCHLD
    ctypes.pythonapi.PyOS_BeforeFork()
    # The last two arguments change places between architectures; the one that is not the address is unused.
    child = libc.syscall(*map(ctypes.c_long, (call, flags, 0, 0, thread_id, thread_id)))
    (ctypes.pythonapi.PyOS_AfterFork_Parent if child else ctypes.pythonapi.PyOS_AfterFork_Child)()
    return os.fork() if child < 0 else int(child)


def _has_one_thread() -> bool:
    """The system call skips the fork handlers with which libraries such as OpenBLAS mend their threads."""
    with contextlib.suppress(OSError):
        return len(os.listdir("/proc/self/task")) == 1
    return False


def _address_of_thread_id(libc: ctypes.PyDLL) -> int | None:
    """Where the C library keeps this thread's id. As in its own fork, the kernel puts the child's there."""
    address = ctypes.c_void_p()
    libc.prctl(_PR_GET_TID_ADDRESS, ctypes.byref(address))
    if address.value and ctypes.c_int.from_address(address.value).value == os.getpid():
        return address.value
    return None

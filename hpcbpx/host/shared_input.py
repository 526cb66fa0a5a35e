"""Let rank 0 read the standard input of the command that became its mpiexec.

mpiexec would forward that input, but also swallow whatever the program does not read.
"""

import contextlib
import os
import socket

_VARIABLE = "HPCBPX_INPUT"


def offer_input() -> dict[str, str]:
    """Keep the input open across `exec`. Returns the variables that tell rank 0 where it is."""
    position = 0
    with contextlib.suppress(OSError):  # only a file has one
        position = os.lseek(0, 0, os.SEEK_CUR)
    try:
        descriptor = os.dup(0)
    except OSError:
        return {}
    os.set_inheritable(descriptor, True)
    return {_VARIABLE: f"{socket.gethostname()} /proc/{os.getpid()}/fd/{descriptor} {position}"}


def adopt_input() -> None:
    """Make an offered input this process's own. On another host, or without /proc, the input stays empty."""
    with contextlib.suppress(KeyError, ValueError, OSError):
        host, path, position = os.environ.pop(_VARIABLE).split()
        if host == socket.gethostname():
            descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
            os.set_blocking(descriptor, True)
            os.dup2(descriptor, 0)
            os.close(descriptor)
            os.lseek(0, int(position), os.SEEK_SET)

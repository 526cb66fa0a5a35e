"""The files that MPI keeps in shared memory."""

import contextlib
import os
import re
from pathlib import Path


def unlink_message_segments() -> None:
    """MPICH removes its file in /dev/shm only in MPI_Finalize, which a job with a lost rank never reaches."""
    with contextlib.suppress(OSError):
        for path in set(
            re.findall(r"/dev/shm/mpich_\w+$", Path("/proc/self/maps").read_text(), re.MULTILINE)
        ):
            with contextlib.suppress(OSError):
                os.unlink(path)

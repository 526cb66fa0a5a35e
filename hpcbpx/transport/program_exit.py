"""End the job of a user's Python program after a rank was lost."""

import atexit
import dis
import functools
import inspect
import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

from mpi4py import MPI
from mpi4py.run import set_abort_status

_SUCCESS_AS_ABORT = 256  # mpi4py takes 0 to mean "do not abort"; an exit status has eight bits.


class _ProgramStatus:
    """Learns how the program ends by watching its outermost frame, since exit handlers are not told."""

    def __init__(self) -> None:
        self.status: object = 0
        self._raised: BaseException | None = None
        frame = inspect.currentframe()
        while frame and frame.f_back:
            frame = frame.f_back
        if frame and threading.current_thread() is threading.main_thread():
            frame.f_trace, frame.f_trace_lines = self._trace, False
            if sys.gettrace() is None:
                sys.settrace(lambda *_: None)

    def _trace(self, frame: FrameType, event: str, argument: Any) -> Callable[..., Any]:
        if event == "exception" and not isinstance(argument[1], StopIteration):
            self._raised = argument[1]
        elif event == "return" and not dis.opname[frame.f_code.co_code[frame.f_lasti]].startswith("RETURN_"):
            self.status = self._raised.code if isinstance(self._raised, SystemExit) else 1
        return self._trace


@functools.cache
def abort_at_exit(is_still_needed: Callable[[], bool]) -> None:
    """End the job when this interpreter exits, after all its clean-up and with the program's own status."""
    program = _ProgramStatus()

    def decide() -> None:
        if not MPI.Is_finalized() and is_still_needed():
            status = program.status
            if hasattr(sys, "last_value"):
                status = status or 1
            set_abort_status(
                (status if isinstance(status, int) else int(status is not None)) or _SUCCESS_AS_ABORT
            )

    atexit.register(decide)

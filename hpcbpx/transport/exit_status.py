"""Learn the status with which this interpreter exits. Python does not tell its exit handlers.

C's `on_exit` is told, but too late: mpi4py has called MPI_Finalize by then, which waits for a frozen rank.
"""

import ctypes
import gc
import signal
import sys

_PLAIN_CODE = vars(SystemExit)["code"]


class ExitStatus:
    """Notes the exception that ends the program.

    Python keeps any other uncaught exception in `sys.last_value`, but of a SystemExit it only reads `code`.
    So while this object watches, `SystemExit.code` is a property that notes that read.
    """

    def __init__(self) -> None:
        self._exit: SystemExit | None = None
        self.watching = False

    def watch(self, wanted: bool) -> None:
        if wanted == self.watching:
            return
        self.watching = wanted
        (attributes,) = gc.get_referents(vars(SystemExit))  # setattr refuses a built-in class
        attributes["code"] = property(self._read_code, _PLAIN_CODE.__set__) if wanted else _PLAIN_CODE
        ctypes.pythonapi.PyType_Modified(ctypes.py_object(SystemExit))

    def _read_code(self, error: SystemExit) -> object:
        if sys._getframe().f_back is None:  # no Python code is asking, so the interpreter is
            self._exit = error
        return _PLAIN_CODE.__get__(error)

    @property
    def exception(self) -> BaseException | None:
        """What ended the program, or None after a normal end."""
        if self._exit is not None:
            return self._exit
        # Prompts and pytest set `sys.last_value` too, but only a fatal exception leaves the outermost frame.
        where = getattr(sys, "last_traceback", None)
        is_fatal = where is not None and where.tb_frame.f_back is None and not hasattr(sys, "ps1")
        return sys.last_value if is_fatal else None

    @property
    def value(self) -> int:
        return status_of(self.exception)


def status_of(error: BaseException | None) -> int:
    """The exit status of a program that this exception has ended."""
    match error:
        case None | SystemExit(code=None):
            return 0
        case SystemExit(code=int(code)):
            return code % 256
        case KeyboardInterrupt():
            return 128 + signal.SIGINT
        case _:
            return 1

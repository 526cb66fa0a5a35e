"""Run a user's script in this interpreter, and clean up after it, as the `python` command does."""

import atexit
import builtins
import contextlib
import ctypes
import gc
import io
import os
import sys
import threading
import types
from importlib.machinery import SourceFileLoader
from pathlib import Path

_LASTING = (types.ModuleType, types.FunctionType, types.BuiltinFunctionType, type, str, int, float)


class Script:
    """A script's text and its arguments."""

    def __init__(self, argv: list[str]) -> None:
        self._argv = argv
        self._path = os.path.join(os.getcwd(), argv[0])
        self.problem: str | None = None
        """Why the script cannot be run."""
        try:
            self._source = Path(self._path).read_bytes()
        except OSError as error:
            self.problem = f"cannot read the script {argv[0]}: {error.strerror}"

    def execute(self) -> BaseException | None:
        """Run the script as `__main__`, then its threads and exit handlers. Returns what it raised."""
        main = types.ModuleType("__main__")
        loader = SourceFileLoader("__main__", self._path)
        vars(main).update(
            __file__=self._path, __cached__=None, __loader__=loader, __builtins__=builtins, __annotations__={}
        )
        sys.modules["__main__"], sys.argv = main, list(self._argv)
        if not sys.flags.safe_path:
            sys.path[0] = os.path.dirname(os.path.realpath(self._path))
        raised = None
        try:
            exec(compile(self._source, self._path, "exec", dont_inherit=True), vars(main))
        except BaseException as error:
            raised = error
            _show(error)
        # These two are what the interpreter calls when it exits. No public function does their work.
        with contextlib.suppress(KeyboardInterrupt):
            threading._shutdown()  # type: ignore[attr-defined]
        atexit._run_exitfuncs()
        return raised


def _show(error: BaseException) -> None:
    with contextlib.suppress(Exception):  # a broken hook or stream must not keep the job from ending
        if not isinstance(error, SystemExit):
            assert error.__traceback__ is not None
            error.__traceback__ = error.__traceback__.tb_next  # the first frame is `execute`
            sys.excepthook(type(error), error, error.__traceback__)
        elif not isinstance(error.code, int | None):
            print(error.code, file=sys.stderr)
    error.__traceback__ = error.__context__ = error.__cause__ = None  # their frames may hold open files


def tear_down() -> None:
    """Finish the files that the script left open. A job with a lost rank ends before Python could."""
    threading.excepthook = lambda _: None  # Python would have halted the daemon threads by now
    main = vars(sys.modules["__main__"])
    for name in reversed(list(main)):
        if not issubclass(type(main.get(name)), _LASTING):
            main[name] = None  # the others stay, since a __del__ may use them
    gc.collect()
    for file in gc.get_objects():
        if issubclass(type(file), io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom):
            with contextlib.suppress(Exception):
                file.flush()
    ctypes.CDLL(None).fflush(None)

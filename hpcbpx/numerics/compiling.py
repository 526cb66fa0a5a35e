"""Tells when this process compiles a kernel, which takes seconds and must not look like a hang."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

_MESSAGE = "compiling the kernels, which takes some seconds; later runs find them in the cache"


def _to_stderr(message: str) -> None:
    with contextlib.suppress(OSError, ValueError):
        print(f"hpcbpx: {message}", file=sys.stderr, flush=True)


class _Compiling:
    """Counts the compilations of this process, and tells the user of the first one in the job."""

    def __init__(self) -> None:
        self.count = 0
        self.say: Callable[[str], None] = _to_stderr
        self._silent = self._listening = False

    def announce(self) -> None:
        if not self._silent:
            self._silent = True
            self.say(_MESSAGE)

    @contextlib.contextmanager
    def unannounced(self) -> Iterator[None]:
        """For a worker, which tells the master instead of the user."""
        before, self._silent = self._silent, True
        try:
            yield
        finally:
            self._silent = before

    def listen(self) -> None:
        """Have numba report each compilation. It reports nothing for a kernel that is in the cache."""
        from numba.core import event

        class Listener(event.Listener):
            def on_start(_, started: Any) -> None:
                if started.data["dispatcher"].py_func.__module__.startswith("hpcbpx."):
                    self.count += 1
                    self.announce()

            def on_end(_, ended: Any) -> None:
                pass

        if not self._listening:
            self._listening = True
            event.register("numba:compile", Listener())


compiling = _Compiling()

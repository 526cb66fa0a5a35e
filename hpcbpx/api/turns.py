"""Let the threads of a program use one cluster, one call at a time."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator

from hpcbpx.errors import InputError


class Turns:
    """A lock that refuses a caller who could never get it, instead of waiting for ever."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holder: tuple[int, int] | None = None  # process and thread
        self._afterwards: list[Callable[[], None]] = []

    @contextlib.contextmanager
    def take(self) -> Iterator[None]:
        if self._is_held_by_parent():
            raise InputError("this process was forked during a product; open a new Cluster in it")
        with self._lock:
            if self._holder:
                raise InputError(
                    "this Cluster was called from inside one of its own products, as by a signal handler; "
                    "call it after that product has returned"
                )
            try:
                self._holder = os.getpid(), threading.get_ident()
                yield
            finally:
                try:
                    while self._afterwards:
                        self._afterwards.pop()()
                finally:
                    self._holder = None

    def clean_up(self, action: Callable[[], None]) -> None:
        """Run `action` in a turn of its own, or at the end of the turn that this thread is in."""
        if self._holder == (os.getpid(), threading.get_ident()):
            self._afterwards.append(action)
        elif not self._is_held_by_parent():
            with self.take():
                action()

    def _is_held_by_parent(self) -> bool:
        holder = self._holder
        return holder is not None and holder[0] != os.getpid()

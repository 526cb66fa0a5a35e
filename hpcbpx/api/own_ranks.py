"""The nodes of a `Cluster(ranks=N)`: a job that this process starts, and whose rank 0 it calls over a socket.

server.py is the other end.
"""

import contextlib
import itertools
import os
import pickle
import select
import socket
import sys
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hpcbpx.api import server
from hpcbpx.api.channel import Channel, Message, Reference
from hpcbpx.api.nodes import Nodes
from hpcbpx.api.turns import Turns
from hpcbpx.caller import warn
from hpcbpx.errors import InputError, RunError
from hpcbpx.host.child_job import ChildJob
from hpcbpx.options import Options

_CHECK_SECONDS = 0.1
_LAST_REPORT_SECONDS = 1.0
_SHORTEST_SET_UP_SECONDS = 60.0  # a short timeout is meant for products; the ranks have yet to start Python


class OwnRanks(Nodes):
    """Nodes whose master is another process on this host."""

    def __init__(self, ranks: int, ranks_per_node: int | None, options: Options) -> None:
        super().__init__(Reference(server.PRODUCTS), Turns())
        self._pid = os.getpid()
        self._new_key = itertools.count(server.PRODUCTS + 1).__next__
        self._dropped: list[server.Dropped] = []
        self._report: dict[str, Any] | None = None
        self._report_is_current = True
        self._channel: Channel | None = None
        options = replace(options, timeout=options.timeout and max(options.timeout, _SHORTEST_SET_UP_SECONDS))
        # The ranks find the modules that this process finds, and no others.
        variables = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        program = [
            sys.executable,
            "-P",
            "-m",
            "hpcbpx",
            "run",
            f"--timeout={options.timeout}",
            server.__file__,
        ]
        self._job = ChildJob()
        self._listener = socket.socket(socket.AF_UNIX)
        # This also runs at exit, and when an open cluster is no longer referred to.
        self._end_job = weakref.finalize(self, _end_job, self._job, self._listener)
        try:
            address = os.path.join(self._job.directory, "socket")  # only this user may enter the directory
            self._listener.bind(address)
            self._listener.listen()
            self._job.start(ranks, [*program, address], variables)
            self._exchange(Message((ranks_per_node, options)))
        except BaseException:
            self._hang_up()
            self._end_job()
            raise

    def check_caller(self) -> None:
        if os.getpid() != self._pid:
            raise InputError("a forked process cannot use its parent's ranks; open a new Cluster in it")

    def run(
        self, function: Callable[..., object], args: tuple[Any, ...], kwargs: dict[str, Any], keep: bool
    ) -> object:
        self._report_is_current = False
        if not keep:
            return self._call(function, args, kwargs, None)
        reference = Reference(self._new_key())
        weakref.finalize(reference, self._dropped.append, (reference.key, None))
        self._call(function, args, kwargs, reference.key)
        return reference

    def discard(self, target: Any, last_method: Callable[[Any], None]) -> None:
        """After Ctrl-C the master may still be busy, so this then waits to go along with the next call."""
        self._dropped.append((target.key, last_method))
        if self._channel:
            with contextlib.suppress(RunError):
                self._call(server.do_nothing, (), {}, None)

    def report(self) -> dict[str, Any] | None:
        """It is fetched only when asked for, which keeps a small product cheap."""
        if not self._report_is_current and self.is_reachable():
            with self.turns.take(), contextlib.suppress(RunError):
                if self.is_open:
                    self._fetch_report(None)
        return self._report if self._report_is_current else None

    def close(self, error: Exception | None = None) -> None:
        if os.getpid() == self._pid:
            super().close(error)

    def _release(self, error: Exception | None) -> None:
        try:
            if not self._report_is_current:
                with contextlib.suppress(RunError, TimeoutError):
                    self._fetch_report(_LAST_REPORT_SECONDS)
        finally:
            self._hang_up()
            self._end_job()

    def _fetch_report(self, patience: float | None) -> None:
        self._report = self._call(server.last_report, (self.products,), {}, None, patience)
        self._report_is_current = True

    def _call(
        self,
        function: Callable[..., object],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        key: int | None,
        patience: float | None = None,
    ) -> Any:
        dropped = self._dropped.copy()
        try:
            message = Message((function, args, kwargs, key, dropped, _working_directory()))
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise InputError(f"an argument cannot be sent to the ranks: {error}") from None
        result = self._exchange(message, patience)
        del self._dropped[: len(dropped)]
        return result

    def _exchange(self, message: Message, patience: float | None = None) -> Any:
        """Send a request and return its result. Raises TimeoutError if rank 0 outlasts `patience`."""
        if not self._end_job.alive:
            raise RunError("this Cluster's ranks have been ended, since the program is exiting")
        is_answered = False
        try:
            channel = self._channel = self._channel or self._accept(patience)
            channel.send(message)
            while not is_answered:
                if patience and not _is_readable(channel.connection, patience):
                    raise TimeoutError
                kind, value = channel.receive()
                is_answered = kind != server.WARNING
                if not is_answered:
                    warn(*value)
        except ConnectionError:
            raise self._job.failure() from None
        finally:
            if not is_answered:  # Ctrl-C, or a warning that is an error here
                self._hang_up()
        if kind == server.ERROR:
            raise value
        return value

    def _accept(self, patience: float | None) -> Channel:
        while not _is_readable(self._listener, patience or _CHECK_SECONDS):
            if patience:
                raise TimeoutError
            if not self._job.is_running:
                raise self._job.failure()
        return Channel(self._listener.accept()[0])

    def _hang_up(self) -> None:
        channel, self._channel = self._channel, None
        if channel:
            channel.close()


def _end_job(job: ChildJob, listener: socket.socket) -> None:
    listener.close()
    job.end()


def _is_readable(connection: socket.socket, seconds: float) -> bool:
    poll = select.poll()
    poll.register(connection, select.POLLIN)
    return bool(poll.poll(seconds * 1000))


def _working_directory() -> str | None:
    try:
        return os.getcwd()
    except OSError:  # it has been removed
        return None

"""The script that the ranks of a `Cluster(ranks=N)` run. Rank 0 carries out the calls of the user's process.

own_ranks.py is the other end. A call is answered by any number of warnings, and then a result or an error.
The user's process hangs up to break a call off. Rank 0 then connects again, and stops if that is refused.
"""

import contextlib
import os
import pickle
import select
import signal
import socket
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from typing import Any

from hpcbpx.api.channel import Channel, Message
from hpcbpx.api.products import Products
from hpcbpx.errors import InputError, RunError
from hpcbpx.host import interrupts

RESULT, ERROR, WARNING = range(3)
PRODUCTS = 0
"""The key under which the server keeps its `Products`."""
Dropped = tuple[int, Callable[[Any], None] | None]
"""The key of an object that the user's process has let go of, and a last method to call on it."""


class Server:
    """Rank 0's connection to the user's process, and the objects that it keeps for that process."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._kept: dict[int, object] = {}
        self._is_calling = False
        self._has_hung_up = False
        self._channel = self._connect()
        signal.signal(signal.SIGINT, self._break_off)
        warnings.simplefilter("always", UserWarning)  # the user's own filters decide
        warnings.simplefilter("always", RuntimeWarning)
        warnings.showwarning = self._forward_warning

    def lead(self) -> None:
        """The first message has the arguments with which to form the nodes."""
        from mpi4py import MPI

        from hpcbpx.api.mpi_nodes import join

        try:
            self._is_calling = True
            nodes = join(MPI.COMM_WORLD, *self._channel.receive())
        except Exception as error:
            self._channel.send(_message_for(error))
            sys.exit(1)
        self._is_calling = False
        assert nodes is not None
        nodes.serve_another_process()
        self._kept[PRODUCTS] = nodes.products
        with contextlib.closing(nodes), contextlib.suppress(OSError):
            self._channel.send(Message((RESULT, None)))
            while True:
                self._serve_connection()
                self._channel = self._connect()

    def _connect(self) -> Channel:
        connection = socket.socket(socket.AF_UNIX)
        connection.connect(self._address)
        return Channel(connection, self._kept)

    def _serve_connection(self) -> None:
        self._has_hung_up = False
        watcher = threading.Thread(target=self._watch, name="hpcbpx-hang-up", daemon=True)
        watcher.start()
        with contextlib.suppress(ConnectionError, KeyboardInterrupt), interrupts.deferred():
            while True:
                self._channel.send(self._answer())
        self._is_calling = False
        self._channel.connection.shutdown(socket.SHUT_RDWR)
        watcher.join()
        self._channel.close()

    def _answer(self) -> Message:
        try:
            return Message((RESULT, self._call(*self._channel.receive())))
        except Exception as error:  # after a hang-up, sending this fails too
            return _message_for(error)

    def _call(
        self,
        function: Callable[..., object],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        key: int | None,
        dropped: list[Dropped],
        directory: str | None,
    ) -> object:
        """With a `key` the result is kept. Names of files are relative to the user's `directory`."""
        for unused, last_method in dropped:
            if last_method and unused in self._kept:
                last_method(self._kept.pop(unused))
            self._kept.pop(unused, None)
        if directory:
            os.chdir(directory)
        try:
            self._is_calling = True
            self._break_off()
            result = function(*args, **kwargs)
        finally:
            self._is_calling = False
        if key is None:
            return result
        self._kept[key] = result
        return None

    def _watch(self) -> None:
        poll = select.poll()
        poll.register(self._channel.connection, select.POLLHUP)
        poll.poll()
        self._has_hung_up = True
        os.kill(os.getpid(), signal.SIGINT)

    def _break_off(self, *_: object) -> None:
        if self._is_calling and self._has_hung_up:
            raise KeyboardInterrupt

    def _forward_warning(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if self._is_calling and threading.current_thread() is threading.main_thread():
            with contextlib.suppress(OSError):
                self._channel.send(Message((WARNING, (str(message), category))))


def do_nothing() -> None:
    pass


def last_report(products: Products) -> dict[str, Any] | None:
    return products.report


def _message_for(error: Exception) -> Message:
    if not isinstance(error, InputError | RunError):
        error.add_note("On rank 0:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip())
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        error = RunError("".join(traceback.format_exception_only(error)).rstrip())
    return Message((ERROR, error))


def main(address: str) -> None:
    from mpi4py import MPI

    from hpcbpx.api.mpi_nodes import join
    from hpcbpx.options import Options

    if MPI.COMM_WORLD.rank:
        join(MPI.COMM_WORLD, None, Options())
        return
    try:
        server = Server(address)
    except OSError:
        sys.exit(
            f"rank 0 runs on {socket.gethostname()}, and cannot reach a program on another host; "
            "run the program on the first host of the allocation, or start it with 'hpcbpx run'"
        )
    server.lead()


if __name__ == "__main__":
    main(sys.argv[1])

"""What stands behind an open Cluster. mpi_nodes.py and own_ranks.py have the kinds that use MPI."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NoReturn

from hpcbpx.api.products import Products
from hpcbpx.api.turns import Turns
from hpcbpx.errors import InputError
from hpcbpx.host import interrupts, scratch
from hpcbpx.transport.local import local_coordinator


class Nodes(ABC):
    """A master and its workers, as the user's process sees them."""

    def __init__(self, products: object, turns: Turns) -> None:
        self.products = products
        """What `run` takes for the master's `Products`."""
        self.turns = turns
        self.is_open = True
        self.forgotten: list[tuple[Any, Callable[[Any], None]]] = []
        """Arguments for `discard`, of what the program has let go of without closing it."""

    @abstractmethod
    def run(
        self, function: Callable[..., object], args: tuple[Any, ...], kwargs: dict[str, Any], keep: bool
    ) -> object:
        """Call a function in the master's process, during a turn.

        With `keep` the result stays there, and what is returned stands for it among later arguments.
        """

    @abstractmethod
    def report(self) -> dict[str, Any] | None:
        """The last product's report. It outlasts `close`."""

    @abstractmethod
    def _release(self, error: Exception | None) -> None: ...

    def discard(self, target: Any, last_method: Callable[[Any], None]) -> None:
        """Let go of what `run` has kept, during a turn."""
        self.run(last_method, (target,), {}, keep=False)

    def check_caller(self) -> None:  # noqa: B027
        """Raise InputError in a process or thread that cannot use these nodes."""

    def is_reachable(self) -> bool:
        try:
            self.check_caller()
        except InputError:
            return False
        return self.is_open

    def close(self, error: Exception | None = None) -> None:
        """Waits for another thread's product. Workers in the user's program raise `error`."""
        self.turns.clean_up(lambda: self._close_once(error))

    def _close_once(self, error: Exception | None) -> None:
        if self.is_open:
            with interrupts.held():
                self.is_open = False
                self._release(error)

    def __reduce__(self) -> NoReturn:
        raise InputError(
            "an open Cluster or a resident matrix cannot be copied or sent to another process; "
            "share it among threads instead"
        )


class LocalMaster(Nodes):
    """Nodes whose master is this process."""

    products: Products

    def run(
        self, function: Callable[..., object], args: tuple[Any, ...], kwargs: dict[str, Any], keep: bool
    ) -> object:
        with interrupts.deferred():
            return function(*args, **kwargs)

    def report(self) -> dict[str, Any] | None:
        return self.products.report

    def _release(self, error: Exception | None) -> None:
        scratch.release()


def one_process() -> Nodes:
    coordinator = local_coordinator()
    return LocalMaster(Products(coordinator, coordinator.threads), Turns())

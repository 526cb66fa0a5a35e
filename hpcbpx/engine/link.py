"""What the engine needs of a transport."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from hpcbpx.protocol.messages import Order, Reply


class Link(Protocol):
    """The master's end of the messages: over MPI, in one process, or in virtual time."""

    in_process: bool
    """Workers can read the master's own arrays."""
    shared_memory: np.ndarray | None
    """The window that the master shares with a node."""

    def now(self) -> float: ...

    def send(self, rank: int, orders: list[Order], pieces: dict[int, Callable[[], np.ndarray]]) -> None:
        """Never waits for the worker. `pieces` makes the data of each load, by ticket."""

    def receive(self, until: float) -> Reply | None:
        """The next reply from any worker, or None once the time has come."""

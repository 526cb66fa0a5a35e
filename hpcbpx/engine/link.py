"""What the engine needs of a transport."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from hpcbpx.protocol.messages import Apply, Order, Reply


class Volley(Protocol):
    """A set of jobs that is sent many times. The caller changes their vectors in between."""

    payloads: list[np.ndarray]
    """Where the answers arrive."""

    def fire(
        self, ticket: int, late_after: Callable[[float], float]
    ) -> tuple[list[float], list[float] | None]:
        """Send the jobs, and wait until all are done, or for `late_after(time of the latest reply)`.

        Returns how long each reply took, or 0, and how long each job held its worker up. If the latter is
        None, some job is not done. All the replies then come through `Link.receive`, and the volley is spent.
        """


class Link(Protocol):
    """The master's end of the messages: over MPI, in one process, or in virtual time."""

    in_process: bool
    """Workers can read the master's own arrays."""
    shared_memory: np.ndarray | None
    """The window that the master shares with a node."""
    unprepared: np.ndarray | None
    """Contiguous memory that answers will fill. A link may get its pages while it waits for them."""

    def now(self) -> float: ...

    def send(self, rank: int, orders: list[Order], pieces: dict[int, Callable[[], np.ndarray]]) -> None:
        """Never waits for the worker. `pieces` makes the data of each load, by ticket."""

    def receive(self, until: float) -> Reply | None:
        """The next reply from any worker, or None once the time has come."""

    def volley(self, jobs: Sequence[tuple[int, Apply]]) -> Volley | None:
        """A quicker way to send these small jobs to these ranks many times, if the link has one."""

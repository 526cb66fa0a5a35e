"""Master and one worker in one process, with no MPI."""

import socket
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.host import interrupts
from hpcbpx.host.cores import threads_for, usable_cores
from hpcbpx.host.memory import host_limit, mapping_limit, process_limit
from hpcbpx.host.scratch import private_memory
from hpcbpx.plan.layout import Host, alone
from hpcbpx.protocol.messages import Load, Order, Reply, array_at
from hpcbpx.sizes import UNLIMITED
from hpcbpx.worker.compute import execute
from hpcbpx.worker.state import Command, Compute, Transfer, Worker

_RANK = 1
_LONGEST_SLEEP = 3600.0


class LocalLink:
    """A link whose one worker computes in the master's thread, while the master waits for a reply."""

    in_process = True
    shared_memory: np.ndarray | None = None
    unprepared: np.ndarray | None = None
    now = staticmethod(time.monotonic)

    def __init__(self, capacity: int, threads: int) -> None:
        self._worker = Worker(_RANK)
        self._memory = private_memory(capacity)
        self._threads = threads
        self._commands: deque[Command] = deque()
        self._pieces: dict[int, Callable[[], np.ndarray]] = {}

    def send(self, rank: int, orders: list[Order], pieces: dict[int, Callable[[], np.ndarray]]) -> None:
        self._pieces.update(pieces)
        self._commands += self._worker.on_orders(orders, self.now())

    def volley(self, jobs: object) -> None:
        """There is no quicker way than `send`."""

    def receive(self, until: float) -> Reply | None:
        while self._commands:
            interrupts.check()
            match self._commands.popleft():
                case Reply() as reply:
                    return reply
                case Transfer(Load() as job):
                    array_at(job.target, self._memory)[...] = self._pieces.pop(job.ticket)()
                    self._commands += self._worker.on_transferred(job, self.now())
                case Compute(job, speed):
                    start = self.now()
                    outcome = execute(job, self._memory, self._threads)
                    if speed < 1:
                        time.sleep((self.now() - start) * (1 / speed - 1))
                    self._commands += self._worker.on_computed(*outcome, self.now())
        interrupts.sleep(min(until - self.now(), _LONGEST_SLEEP))
        return None


def local_coordinator(memory: int | None = None, needs_kernels: bool = False) -> Coordinator:
    """`memory` is the most that any product will be allowed."""
    threads = threads_for(usable_cores(), [])
    process = min(mapping_limit(), process_limit(threads, needs_kernels))
    layout = alone(Host(socket.gethostname(), (_RANK,), host_limit(), UNLIMITED, process))
    layout = layout.fitted(layout.nodes, memory, None)
    return Coordinator(LocalLink(layout.budgets[0], threads), layout, threads)

"""The ranks' processes, seen from outside: their memory and traffic, and slowing or freezing them."""

import os
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.cases import shares
from benchmarks.launch import THROTTLE
from benchmarks.network import Traffic
from hpcbpx.host.cgroups import read_table

FROZEN_RANK = 2
_RESET_PEAK = "5"


class Ranks:
    """The processes of a launch, rank 0 first. Memory counts from the moment when this is made."""

    def __init__(self, pids: list[int]) -> None:
        self.pids = pids
        for pid in pids:
            Path(f"/proc/{pid}/clear_refs").write_text(_RESET_PEAK)
        self._idle = self._memory("VmRSS")

    def _memory(self, key: str) -> list[int]:
        return [read_table(Path(f"/proc/{pid}/status")).get(key, 0) for pid in self.pids]

    def growth(self) -> dict[str, list[int]]:
        """Return by how many bytes each rank's resident memory has grown: now, and at its peak."""
        return {
            name: [now - idle for now, idle in zip(self._memory(key), self._idle, strict=True)]
            for name, key in (("growth", "VmRSS"), ("peak_growth", "VmHWM"))
        }

    def bytes_sent(self) -> int:
        return sum(Traffic.of(pid).sent for pid in self.pids)

    @contextmanager
    def throttled(self, day: str) -> Iterator[None]:
        """Hold the workers to the day's shares. The throttles exist only inside the block."""
        words = ",".join(map(str, [1, *shares(day, len(self.pids) - 1)]))
        with ExitStack() as stack:
            throttles = []
            for rank, pid in enumerate(self.pids[1:], 1):
                command = [*THROTTLE, "--shares", words, "--rank", str(rank), "--attach", str(pid)]
                throttles.append(stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE)))
                stack.callback(throttles[-1].terminate)
            if not all(throttle.stdout and throttle.stdout.readline() for throttle in throttles):
                raise RuntimeError("a throttle did not start")
            yield

    @contextmanager
    def freezer(self, patience: float) -> Iterator[tuple[Callable[[], None], threading.Event]]:
        """Yield a call that freezes a node, and an event that is set if it is thawed before the block ends.

        That happens after `patience` seconds, so that a contender which waits for the node can go on.
        """
        pid, thawed = self.pids[FROZEN_RANK], threading.Event()

        def thaw() -> None:
            thawed.set()
            os.kill(pid, signal.SIGCONT)

        def freeze() -> None:
            timer.start()
            os.kill(pid, signal.SIGSTOP)

        timer = threading.Timer(patience, thaw)
        try:
            yield freeze, thawed
        finally:
            timer.cancel()
            os.kill(pid, signal.SIGCONT)

"""Log the scheduler's events to a file, and replay them.

A log is a stream of pickles, for finding faults with the release that wrote it. Loading a pickle can run
any code, so replay only logs from people whom you trust.
"""

import os
import pickle
from collections.abc import Iterator, Sequence
from pathlib import Path

from hpcbpx.errors import InputError
from hpcbpx.scheduler.events import Command, Event
from hpcbpx.scheduler.master import Scheduler
from hpcbpx.version import __version__

VARIABLE = "HPCBPX_EVENT_LOG"


class LoggingScheduler(Scheduler):
    """A scheduler that writes each event down before it handles it."""

    def __init__(self, ranks: Sequence[int], capacities: Sequence[int], path: Path) -> None:
        super().__init__(ranks, capacities)
        self._path = path
        try:
            path.write_bytes(pickle.dumps((__version__, ranks, capacities)))
        except OSError as error:
            raise InputError(f"cannot write {path}, which {VARIABLE} names: {error.strerror}") from None

    def handle(self, event: Event) -> list[Command]:
        with self._path.open("ab") as file:  # a job may be killed at any moment, so nothing is buffered
            pickle.dump(event, file)
        return super().handle(event)


def new_scheduler(ranks: Sequence[int], capacities: Sequence[int], suffix: str = "") -> Scheduler:
    """One that logs, if the environment names a file."""
    path = os.environ.get(VARIABLE)
    return (
        LoggingScheduler(ranks, capacities, Path(path + suffix).absolute())
        if path
        else Scheduler(ranks, capacities)
    )


def replay(path: Path) -> Iterator[tuple[Event, list[Command]]]:
    """Give a new scheduler the logged events, and check its invariants. Yields each with its commands."""
    with path.open("rb") as file:
        version, ranks, capacities = pickle.load(file)
        if version != __version__:
            raise InputError(f"{path} was logged by hpcbpx {version}; replay it with that release")
        scheduler = Scheduler(ranks, capacities)
        while file.peek():
            event = pickle.load(file)
            commands = scheduler.handle(event)
            scheduler.check_invariants()
            yield event, commands

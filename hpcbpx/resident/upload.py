"""Sections on their way from the source to the nodes: at the first load, and again in a rebuild."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.resident import settings
from hpcbpx.resident.placing import Placing
from hpcbpx.resident.reader import ReadAhead
from hpcbpx.resident.stored import Room, Stored

Prepared = tuple[Stored, int, np.ndarray]
"""A stripe's section, its number there, and its values as they are to be stored."""


class Upload:
    """Joins the reading of stripes to their placing. It moves only when `step` is called."""

    def __init__(
        self,
        sections: Sequence[Stored],
        stripes: Iterator[Prepared],
        placing: Placing,
        staging: Room,
        coordinator: Coordinator,
    ) -> None:
        self.sections = sections
        self.placing = placing
        self._coordinator = coordinator
        self._resources = contextlib.ExitStack()
        self._resources.callback(staging.release)
        self._stripes = self._resources.enter_context(
            contextlib.closing(ReadAhead(stripes, settings.STRIPES_READ_AHEAD))
        )
        self._left = sum(len(stored.section.stripes) for stored in sections)
        self._began: float | None = None
        self._next_start = 0.0

    @property
    def is_finished(self) -> bool:
        return not self._left and self.placing.is_idle

    def step(self) -> None:
        """Keep the link as busy as it can be."""
        self.placing.advance()
        while self._left and self.placing.wants_more and (self._stripes.is_ready or self.placing.is_idle):
            self._add()

    def step_gently(self) -> None:
        """Move one stripe at a time, with pauses, and never wait for the disk."""
        self.placing.advance()
        if self.placing.is_idle:
            now, attended = self._coordinator.link.now(), self._coordinator.jobs.attended_time()
            if self._began is not None:
                self._next_start, self._began = now + settings.REBUILD_PAUSE * (attended - self._began), None
            if self._left and now >= self._next_start and self._stripes.is_ready:
                self._began = attended
                self._add()

    def close(self) -> None:
        self._resources.close()

    def _add(self) -> None:
        stripe = self._stripes.take()
        assert stripe is not None
        self._left -= 1
        self.placing.add(*stripe)

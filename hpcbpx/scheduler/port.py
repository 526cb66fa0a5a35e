"""How the pieces that the master sends are getting on, which tells a slow network from a stuck receiver."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hpcbpx.scheduler.roster import Pending

_MEMORY = 0.9
_PEERS = 0.05
"""Loads that were sent within so many seconds may arrive in any order."""


class Port:
    def __init__(self) -> None:
        self.backlog = 0.0
        """The work of this round's loads that have not arrived."""
        self._work = self._seconds = 0.0
        self._last_sent = self._last_arrival = 0.0

    def on_arrival(self, load: "Pending", now: float) -> None:
        self.backlog -= load.work
        self._work = _MEMORY * self._work + load.work
        self._seconds = _MEMORY * self._seconds + now - max(load.sent, self._last_arrival)
        self._last_sent, self._last_arrival = load.sent, now

    def seconds_for(self, work: float) -> float:
        """At the pace of recent arrivals; 0 before the first."""
        return work * self._seconds / self._work if self._work else 0.0

    def due_from(self, load: "Pending") -> float:
        """A load cannot be blamed while those ahead of it are still arriving."""
        return max(load.sent, self._last_arrival) if self._last_sent <= load.sent + _PEERS else load.sent

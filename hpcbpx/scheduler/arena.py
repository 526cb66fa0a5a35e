"""The master's book of what lies where in one window of node memory.

Workers never allocate, so they need no lock or atomic that a frozen rank could hold. A region that
some worker may still write is not reused, however long that worker stays silent.
"""

import bisect
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hpcbpx.scheduler.roster import Pending

_ALIGNMENT = 64


@dataclass(eq=False)
class Region:
    key: Hashable
    token: int
    """Names the operand tile that the contents come from."""
    offset: int
    size: int
    ready: bool = False
    dropped: bool = False
    pins: int = 0
    writers: list["Pending"] = field(default_factory=list)


class Arena:
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.limit = capacity
        self.peak = 0
        self._held: dict[Hashable, Region] = {}  # least recently used first
        self._occupied: list[Region] = []  # by offset

    def find(self, key: Hashable) -> Region | None:
        return self._held.get(key)

    def pin(self, key: Hashable, token: int, size: int) -> Region | None:
        """Return the region for `key`, making room if need be; None if there is none just now."""
        region = self._held.pop(key, None) or self._allocate(key, token, -(-size // _ALIGNMENT) * _ALIGNMENT)
        if region:
            self._held[key] = region
            region.pins += 1
        return region

    def drop(self, region: Region) -> None:
        if not region.dropped:
            del self._held[region.key]
            region.dropped, region.ready = True, False

    def drop_all(self, unwanted: Callable[[Region], bool]) -> None:
        for region in [region for region in self._held.values() if unwanted(region)]:
            self.drop(region)

    def _allocate(self, key: Hashable, token: int, size: int) -> Region | None:
        while (offset := self._gap(size)) is None:
            idle = next(
                (region for region in self._held.values() if not (region.pins or region.writers)), None
            )
            if idle is None:
                return None
            self.drop(idle)
        region = Region(key, token, offset, size)
        bisect.insort(self._occupied, region, key=lambda region: (region.offset, region.size))
        self.peak = max(self.peak, offset + size)
        return region

    def _gap(self, size: int) -> int | None:
        self._occupied = [region for region in self._occupied if region.writers or not region.dropped]
        start = 0
        for region in self._occupied:
            if region.offset - start >= size:
                break
            start = region.offset + region.size
        # Memory that a silent rank may yet write must not shrink what the others can work in.
        stuck = sum(
            region.size for region in self._occupied if region.dropped or (region.ready and region.writers)
        )
        return start if start + size <= min(self.capacity, self.limit + 2 * stuck) else None

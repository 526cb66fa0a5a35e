"""The master's record of what lies where in one window of node memory.

Workers never allocate, so they need no lock that a frozen rank could hold. A region that some worker
may still write is not reused, however long that worker stays silent.
"""

import bisect
import operator
from collections.abc import Collection, Hashable, Iterable

from hpcbpx.scheduler.records import Job, Region
from hpcbpx.scheduler.states import PieceState, move

_ALIGNMENT = 64


class Arena:
    """Hands out regions of a window, and makes room by dropping those that were used least recently."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.limit = capacity
        """What the current product may use of the capacity."""
        self.peak = 0
        self.held: dict[Hashable, Region] = {}
        """The regions that are not dropped, by name, the least recently used first."""
        self.occupied: list[Region] = []
        """By offset. It also has dropped regions, until their room is needed and nobody can write to it."""
        self._lasting: list[Region] = []

    @property
    def reserved(self) -> int:
        """How far the lasting regions reach from the end of the window."""
        return self.capacity - min((region.offset for region in self._lasting), default=self.capacity)

    def reserve(self, key: int, size: int, limit: int) -> Region | None:
        """Pin room for a resident matrix within the last `limit` bytes. Rounds allocate from the front."""
        size, end = _aligned(size), self.capacity // _ALIGNMENT * _ALIGNMENT
        for other in reversed(self.occupied):
            if other.writers or (other.pins and other.state is not PieceState.DROPPED):
                if end - size >= other.offset + other.size:
                    break
                end = other.offset
        if end - size < max(self.capacity - limit, 0):
            return None
        in_the_way = [
            other for other in self.occupied if end - size < other.offset + other.size and other.offset < end
        ]
        for other in in_the_way:
            self.drop(other)
            self.occupied.remove(other)
        region = self.held[key] = self._insert(Region(key, key, end - size, size, pins=1))
        self._lasting.append(region)
        return region

    def pin(self, name: Hashable, key: int, size: int, blocked: Collection[Region] = ()) -> Region | None:
        """Return the region of this name, making room if need be; None if there is none just now.

        Silent ranks keep the `blocked` regions in use, so the limit grows to make up for them.
        """
        region = self.held.pop(name, None) or self._allocate(name, key, _aligned(size), blocked)
        if region:
            self.held[name] = region
            region.pins += 1
        return region

    def place(self, name: Hashable, key: int, size: int) -> Region | None:
        """Like `pin`, but it neither pins the region nor drops another."""
        if name not in self.held and (offset := self._gap(_aligned(size))) is not None:
            self.held[name] = self._occupy(Region(name, key, offset, _aligned(size)))
        return self.held.get(name)

    def would_grow(self, sizes: Iterable[int]) -> bool:
        """Whether new regions of these sizes would reach beyond all memory that has been used so far."""
        taken = [region for region in self.occupied if _is_taken(region) and region.offset < self.peak]
        starts = [0, *(region.offset + region.size for region in taken)]
        gaps = list(map(operator.sub, [*(region.offset for region in taken), self.peak], starts))
        for size in map(_aligned, sizes):
            if (first := next((index for index, gap in enumerate(gaps) if gap >= size), None)) is None:
                return True
            gaps[first] -= size
        return False

    def drop(self, region: Region) -> None:
        if region.state is not PieceState.DROPPED:
            del self.held[region.name]
            self._lasting = [other for other in self._lasting if other is not region]
            move(region, PieceState.DROPPED)

    @staticmethod
    def begin_write(region: Region, job: Job, via: frozenset[int]) -> None:
        region.writers.append(job)
        region.via |= via
        if region.state is PieceState.EMPTY:
            move(region, PieceState.FILLING)

    @staticmethod
    def end_write(region: Region, job: Job, done: bool) -> None:
        region.writers.remove(job)
        if region.state is PieceState.FILLING and (done or not region.writers):
            move(region, PieceState.READY if done else PieceState.EMPTY)

    def _allocate(self, name: Hashable, key: int, size: int, blocked: Collection[Region]) -> Region | None:
        while (offset := self._gap(size, blocked)) is None:
            unused = next((region for region in self.held.values() if not region.in_use), None)
            if unused is None:
                return None
            self.drop(unused)
        return self._occupy(Region(name, key, offset, size))

    def _occupy(self, region: Region) -> Region:
        self.peak = max(self.peak, region.offset + region.size)
        return self._insert(region)

    def _insert(self, region: Region) -> Region:
        bisect.insort(self.occupied, region, key=lambda region: (region.offset, region.size))
        return region

    def _gap(self, size: int, blocked: Collection[Region] = ()) -> int | None:
        self.occupied = list(filter(_is_taken, self.occupied))
        start = 0
        for region in self.occupied:
            if region.offset - start >= size:
                break
            start = region.offset + region.size
        # A region that a silent rank holds or may yet write cannot be freed, and may also split the free
        # room in two. So the limit grows by twice its size, and the node's other ranks can still work.
        stuck = sum(
            region.size
            for region in self.occupied
            if region in blocked or (region.writers and region.state is not PieceState.FILLING)
        )
        return start if start + size <= min(self.capacity, self.limit + 2 * stuck) else None


def _aligned(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT


def _is_taken(region: Region) -> bool:
    return bool(region.writers) or region.state is not PieceState.DROPPED

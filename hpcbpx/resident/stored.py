"""What the nodes really hold of a section, and the room that it takes in their windows."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.plan.layout import Node
from hpcbpx.resident.layout import Section


class Room:
    """Bytes that are reserved on several nodes.

    A frozen rank may still write to its part when it thaws, so a part is freed only when no write is pending.
    """

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self.offsets: dict[int, int] = {}
        self.size = 0
        self._keys: dict[int, int] = {}
        self._writes: Counter[int] = Counter()
        self._is_released = False

    def reserve(self, nodes: Sequence[Node], sizes: Mapping[int, int], limits: Mapping[int, int]) -> bool:
        """Reserve on every node, or on none. `limits` bounds all reservations of each window together."""
        for node, size in sizes.items():
            window, key = nodes[node].window, self._coordinator.new_key()
            offset = self._coordinator.reserve(window, key, size, limits[window])
            if offset is None:
                self.release()
                return False
            self.offsets[node], self._keys[node] = offset, key
            self.size += size
        return True

    def begin_write(self, node: int) -> Callable[[], None]:
        """Keep the node's part for a job. Returns the function to call when that is answered."""
        self._writes[node] += 1

        def end_write() -> None:
            self._writes[node] -= 1
            if self._is_released:
                self.release()

        return end_write

    def release(self) -> None:
        self._is_released = True
        for node in [node for node in self._keys if not self._writes[node]]:
            self._coordinator.release(self._keys.pop(node))


@dataclass(eq=False)
class Stored:
    """A section on the nodes."""

    section: Section
    room: Room
    absent: set[tuple[int, int]] = field(default_factory=set)
    """The (stripe, column) pairs that never reached their node."""
    factors: dict[int, np.ndarray] = field(default_factory=dict)
    """By stripe, where they are not all 1: each vector is its stored form times its factor."""
    peaks: np.ndarray | None = None
    """The largest magnitude in each column of the vectors that were scaled."""

    def columns_on(self, stripe: int, nodes: Collection[int]) -> list[int]:
        """Those that are on these nodes. A line without vectors is known everywhere."""
        own = self.section.stripes[stripe]
        return [
            column
            for column, node in enumerate(own.nodes)
            if not own.places[column] or (node in nodes and (stripe, column) not in self.absent)
        ]

    def tolerance(self, nodes: Collection[int]) -> int:
        """How many more of these nodes can be lost; negative if too many are lost already."""
        stripes = range(len(self.section.stripes))
        return min(len(self.columns_on(stripe, nodes)) for stripe in stripes) - self.section.coding.k

    def scale(self, stripe: int, values: np.ndarray, norms: np.ndarray) -> None:
        """Bring a stripe's vectors to about the same norm, so that decoding loses no digits of small ones."""
        largest, is_zero = norms.max(), norms == 0
        if is_zero.any():  # decoding leaves noise in place of its zeros
            self.factors[stripe] = (~is_zero).astype(norms.dtype)
        if largest > 2 * norms.min(initial=largest, where=~is_zero):
            exponents = np.frexp(norms)[1] - np.frexp(largest)[1]
            self.factors[stripe] = np.ldexp((~is_zero).astype(norms.dtype), exponents)
            values *= np.ldexp(np.ones_like(norms), -exponents * ~is_zero)[:, None]
            peaks = np.abs(values).max(axis=0)
            self.peaks = peaks if self.peaks is None else np.maximum(self.peaks, peaks)

"""What rank 0 remembers of its groups from product to product."""

import mmap
from collections import Counter


class TermBooks:
    """What rank 0 has given out to the terms of all products so far."""

    def __init__(self) -> None:
        self.terms = self.lanes = 0
        self.cleared: dict[int, int] = {}
        """For each of rank 0's windows, the round after which its pages were last given back."""
        self._memory: Counter[int] = Counter()

    def take_memory(self, window: int, size: int) -> int:
        """Returns the offset of so many bytes in the file of that window's ranks, with a page to spare."""
        offset = self._memory[window]
        self._memory[window] += (size // mmap.ALLOCATIONGRANULARITY + 1) * mmap.ALLOCATIONGRANULARITY
        return offset

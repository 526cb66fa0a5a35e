"""A link or a file system in virtual time, whose bandwidth its users share."""

import math
from collections import defaultdict


class Pipe:
    """Carries `rate` bytes a second in all.

    It books its bandwidth in slots of `step` seconds, so users may ask out of the order of time. Whoever asks
    first is served first.
    """

    def __init__(self, rate: float, step: float) -> None:
        self.bytes = 0.0
        self._step, self._capacity = step, rate * step
        self._booked: defaultdict[int, float] = defaultdict(float)

    def carry(self, start: float, size: float, most_rate: float = math.inf) -> float:
        """Return when these bytes have passed, if their user takes at most `most_rate` of them a second."""
        self.bytes += size
        if self._capacity == math.inf or not size:
            return start + size / most_rate
        time, slot = start, int(start / self._step)
        most_rate = min(most_rate, self._capacity / self._step)
        while True:
            end = (slot + 1) * self._step
            taken = min(size, self._capacity - self._booked[slot], max(end - time, 0.0) * most_rate)
            self._booked[slot] += taken
            if taken == size:
                return max(time + size / most_rate, self._step * (slot + self._booked[slot] / self._capacity))
            size, time, slot = size - taken, end, slot + 1

"""What peeling really recovers. Effort is counted, not timed, so every run gives the same answer."""

import random
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb

from hpcbpx.codes.code import Code
from hpcbpx.codes.peeling import mask_of, peel

EFFORT = 6_000_000
"""Visits to a symbol that one survey may spend."""
_SIDE_EFFORT = EFFORT // 10
"""The same, for a survey on which no promise of the code rests."""
MAX_BLOCKS = 10_000


@dataclass(frozen=True)
class Survey:
    """The outcome of losing `lost` units, nodes or processors, in `tried` ways."""

    lost: int
    patterns: int
    tried: int
    peeled: int
    stall: tuple[int, ...] | None
    """The first loss that peeling did not survive."""

    @property
    def sampled(self) -> bool:
        return self.tried < self.patterns


def _visits(code: Code) -> int:
    """An estimate for one run of peeling: coded symbols wait through many waves, and long masks are slow."""
    degrees = [len(symbol) for column in code.columns for symbol in column]
    coded = sum(degree > 1 for degree in degrees)
    return (20 + len(degrees) + coded * min(coded, code.k + code.b) // 3) * (1 + code.blocks // 2000)


def is_checkable(code: Code) -> bool:
    return code.blocks <= MAX_BLOCKS and _visits(code) <= EFFORT


class Losses:
    """A code cut into the units that fail together: its nodes, or its single processors."""

    def __init__(self, code: Code, *, processors: bool = False, effort: int = EFFORT) -> None:
        columns = [[mask_of(symbol) for symbol in column] for column in code.columns]
        self.units = [[mask] for column in columns for mask in column] if processors else columns
        self._blocks = (1 << code.blocks) - 1
        self.affordable = max(1, effort // _visits(code))

    def missing(self, lost: Iterable[int]) -> int:
        """The blocks that peeling cannot reach without these units."""
        gone = set(lost)
        supports = [mask for index, unit in enumerate(self.units) if index not in gone for mask in unit]
        return peel(supports, self._blocks)[1]

    def survey(self, lost: int, *, stop_at_stall: bool = False) -> Survey:
        """Try every loss of this size, or a seeded sample if they are too many."""
        count = len(self.units)
        patterns = comb(count, lost)
        chosen = combinations(range(count), lost) if patterns <= self.affordable else self._sample(lost)
        tried = peeled = 0
        stall = None
        for pattern in chosen:
            tried += 1
            if not self.missing(pattern):
                peeled += 1
            elif stall is None:
                stall = pattern
                if stop_at_stall:
                    break
        return Survey(lost, patterns, tried, peeled, stall)

    def _sample(self, lost: int) -> Iterable[tuple[int, ...]]:
        generator = random.Random(0)
        seen = set()
        for _ in range(min(self.affordable, 2000)):
            pattern = tuple(sorted(generator.sample(range(len(self.units)), lost)))
            if pattern not in seen:
                seen.add(pattern)
                yield pattern

    def survivable(self, proven: int, at_most: int) -> tuple[int, int]:
        """Narrow the bounds on how many units may be lost, whichever they are. Equal bounds are exact."""
        # From the top, because the first level that passes in full settles all below it.
        sampling = True
        for lost in range(at_most, proven, -1):
            if not sampling and comb(len(self.units), lost) > self.affordable:
                continue
            survey = self.survey(lost, stop_at_stall=True)
            if survey.stall is not None:
                at_most = lost - 1
            elif survey.sampled:
                sampling = False
            else:
                return lost, at_most
        return proven, at_most


def _rarest(units: Sequence[Iterable[int]]) -> int:
    """The fewest units that any block appears in. Losing those loses the block."""
    return min(Counter(block for unit in units for block in unit).values())


def node_tolerance(code: Code, effort: int = EFFORT) -> tuple[int, int]:
    """Bounds on the nodes that a code can do without, given that it peels with all of them."""
    holders = _rarest([{block for symbol in column for block in symbol} for column in code.columns])
    return Losses(code, effort=effort).survivable(0, holders - 1)


def processor_threshold(code: Code) -> tuple[int, int]:
    """Bounds on the least m for which any m symbols peel."""
    symbols = [symbol for column in code.columns for symbol in column]
    # The loss of t processors touches at most t nodes, so the code's tolerance carries over.
    losses = Losses(code, processors=True, effort=_SIDE_EFFORT)
    proven, at_most = losses.survivable(code.tolerance, _rarest(symbols) - 1)
    return len(symbols) - at_most, len(symbols) - proven


@dataclass(frozen=True)
class Findings:
    """What peeling showed about the losses that a code survives."""

    enough_nodes: Survey
    """Losses of as many nodes as the code tolerates."""
    fewer_nodes: Survey | None
    """Losses of one node more, if the rest can hold enough symbols."""
    threshold: tuple[int, int]


def examine(code: Code) -> Findings:
    fullest = sorted(map(len, code.columns))[code.tolerance + 1 :]
    fewer = (
        Losses(code, effort=_SIDE_EFFORT).survey(code.tolerance + 1) if sum(fullest) >= code.blocks else None
    )
    return Findings(Losses(code).survey(code.tolerance), fewer, processor_threshold(code))

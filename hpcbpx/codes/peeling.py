"""Belief propagation on an erasure channel. Sets of blocks are bit masks."""

from collections.abc import Iterable, Iterator, Sequence


def mask_of(indices: Iterable[int]) -> int:
    mask = 0
    for index in indices:
        mask |= 1 << index
    return mask


def members(mask: int) -> Iterator[int]:
    """Yield the set bits of `mask` in ascending order."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def peel(supports: Sequence[int], missing: int) -> tuple[list[tuple[int, int]], int]:
    """Solve `missing` blocks from symbols that sum the blocks in `supports`.

    Returns the steps, as (position in `supports`, block solved), and the blocks still missing.
    Steps come wave by wave, which keeps the chains along which rounding errors grow short.
    """
    steps = []
    waiting = list(enumerate(supports))
    while missing:
        solved = 0
        blocked = []
        for position, support in waiting:
            unknown = support & missing
            if unknown & (unknown - 1):
                blocked.append((position, support))
            elif unknown & ~solved:
                solved |= unknown
                steps.append((position, unknown.bit_length() - 1))
        if not solved:
            break
        missing &= ~solved
        waiting = blocked
    return steps, missing

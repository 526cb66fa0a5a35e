"""Mojette codes: discrete projections of a grid of k lines of b strips.

Direction (p, q) puts strip z of line l into the bin at offset - (z·q + l·p).
"""

from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import accumulate
from math import gcd

from hpcbpx.codes.code import Code, Symbol
from hpcbpx.errors import InputError

Direction = tuple[int, int]


def first_construction(n: int) -> tuple[Direction, ...]:
    """q = 1 and p = 0, 1, -1, 2, ... Any k projections decode."""
    return tuple(((i + 1) // 2 if i % 2 else -(i // 2), 1) for i in range(n))


def second_construction(n: int, qe: int) -> tuple[Direction, ...]:
    """q = 2^qe and p = 1, -1, 3, -3, ... Any ceil(k/q) projections decode."""
    if not 1 <= qe <= 30:
        raise InputError(f"qe must be between 1 and 30, not {qe}; leave it out for the first construction")
    return tuple((-i if i % 2 else i + 1, 2**qe) for i in range(n))


def bins(k: int, b: int, direction: Direction) -> int:
    """Length of a projection, empty bins included."""
    p, q = map(abs, direction)
    return p * (k - 1) + q * (b - 1) + 1


def nonempty_bins(k: int, b: int, direction: Direction) -> int:
    return k * b - _runs(k, b, direction, 2)


def gray_bins(k: int, b: int, direction: Direction) -> int:
    """The bins that sum blocks from several rows and several columns of the grid."""
    return _runs(k, b, direction, 2) - _runs(k, b, direction, 3) if all(direction) else 0


def _runs(k: int, b: int, direction: Direction, length: int) -> int:
    """The places where `length` blocks follow each other in one bin."""
    p, q = map(abs, direction)
    return max(b - (length - 1) * p, 0) * max(k - (length - 1) * q, 0)


def degree(k: int, b: int, direction: Direction) -> int:
    """The most blocks that one bin sums."""
    return min(-(-size // abs(step)) for size, step in zip((b, k), direction, strict=True) if step)


def katz(k: int, b: int, directions: Sequence[Direction]) -> bool:
    """Whether these projections determine the grid, in which case peeling finds it."""
    return sum(abs(p) for p, _ in directions) >= b or sum(abs(q) for _, q in directions) >= k


def katz_threshold(k: int, b: int, directions: Sequence[Direction]) -> int:
    """The least m for which any m of the projections decode; one more than their number if none does."""
    by_q = defaultdict(list)
    for p, q in directions:
        by_q[abs(q)].append(abs(p))
    # A knapsack over the sets that fail the criterion: (size, sum of |q|) -> least sum of |p|.
    failing = {(0, 0): 0}
    for q, group in by_q.items():
        for (size, sum_q), sum_p in list(failing.items()):
            for taken, total in enumerate(accumulate(sorted(group)), start=1):
                key = (size + taken, sum_q + taken * q)
                if key[1] >= k or sum_p + total >= b:
                    break
                failing[key] = min(failing.get(key, b), sum_p + total)
    return max(size for size, _ in failing) + 1


def projections_needed(k: int, b: int, directions: Sequence[Direction]) -> int:
    """The paper's count, which holds for every b: any this many projections have |q| summing to k.

    Where all of them together fall short of k, the count for this b.
    """
    sums = list(accumulate(sorted(abs(q) for _, q in directions)))
    return sum(total < k for total in sums) + 1 if sums[-1] >= k else katz_threshold(k, b, directions)


def worst_overhead(k: int, b: int, directions: Sequence[Direction], count: int) -> Fraction:
    """The paper's ε: by how much the `count` longest projections exceed the data."""
    lengths = sorted((bins(k, b, direction) for direction in directions), reverse=True)
    return Fraction(sum(lengths[:count]), k * b) - 1


def mean_overhead(k: int, b: int, directions: Sequence[Direction], count: int) -> Fraction:
    """ε of `count` projections of mean length."""
    total = sum(bins(k, b, direction) for direction in directions)
    return Fraction(total * count, len(directions) * k * b) - 1


def projection(k: int, b: int, direction: Direction) -> tuple[Symbol, ...]:
    """The bins that are not empty, in ascending order."""
    p, q = direction
    content = defaultdict(list)
    for line in range(k):
        for strip in range(b):
            content[-(strip * q + line * p)].append(line * b + strip)
    return tuple(tuple(content[position]) for position in sorted(content))


def tolerance(k: int, b: int, directions: Sequence[Direction], systematic: bool) -> int:
    """How many columns may be lost, whichever they are."""
    _validate(k, b, directions)
    if systematic:
        # The convex hull of a set that stalls has an edge along each surviving direction, so m of them
        # recover any m lines. Direction (1, 0) runs within a line and recovers none.
        return sum(q != 0 or b == 1 for _, q in directions)
    spare = len(directions) - katz_threshold(k, b, directions)
    if spare < 0:
        raise InputError(
            f"{len(directions)} projections cannot recover {k} lines of {b} strips: the Katz criterion needs "
            f"sum |q| >= {k} or sum |p| >= {b}; add projections or lower k"
        )
    return spare


def mojette_code(k: int, b: int, directions: Sequence[Direction], systematic: bool) -> Code:
    """One column per direction, after the k data lines if `systematic`."""
    return _build(k, b, tuple((p, q) for p, q in directions), systematic)


@lru_cache(maxsize=64)
def _build(k: int, b: int, directions: tuple[Direction, ...], systematic: bool) -> Code:
    spare = tolerance(k, b, directions, systematic)
    lines = range(k if systematic else 0)
    columns: list[tuple[Symbol, ...]] = [tuple((line * b + strip,) for strip in range(b)) for line in lines]
    columns += [projection(k, b, direction) for direction in directions]
    return Code(code_name(systematic), k, b, tuple(columns), spare)


def code_name(systematic: bool) -> str:
    return "mojette:systematic" if systematic else "mojette"


def _validate(k: int, b: int, directions: Sequence[Direction]) -> None:
    if k < 1 or b < 1:
        raise InputError(f"a Mojette code needs k and b of at least 1, not k = {k} and b = {b}")
    seen = set()
    for p, q in directions:
        if gcd(p, q) != 1:
            raise InputError(f"{p}/{q} is not a direction; p and q must be coprime, like 0/1 or -3/2")
        if (p, q) in seen:
            raise InputError(f"direction {p}/{q} repeats an earlier one or its opposite; remove it")
        seen |= {(p, q), (-p, -q)}

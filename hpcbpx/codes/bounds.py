"""How many nodes an MDS array BP-XOR code can span (the paper's Section III-B).

Any k nodes must decode, a node holds (1 + eps)·b symbols on average, and no symbol sums more than
sigma blocks. All arithmetic is exact. Every bound is necessary, none is sufficient, and None means
that a bound allows any length.
"""

from fractions import Fraction

Rational = Fraction | int


def max_length(k: int, b: int, sigma: int, eps: Rational = 0) -> int | None:
    """Theorem III.1: the symbols must have room for each block to appear in n - k + 1 columns."""
    denominator = b * (k - sigma * (1 + eps)) + sigma - 1
    if denominator <= 0:
        return None
    return ((k * b + sigma - 1) * (k - 1) - (sigma - 1) * (sigma - 2) // 2) // denominator


def max_length_classical(k: int, b: int, sigma: int) -> int | None:
    """The earlier bound for codes without overhead, which Theorem III.1 tightens."""
    denominator = (k - sigma) * b + sigma - 1
    if denominator <= 0:
        return None
    return k + sigma - 1 + sigma * (sigma - 1) * (b - 1) // denominator


def max_length_large_b(k: int, sigma: int) -> int | None:
    """The limit of Theorem III.1 as b grows, for codes without overhead."""
    if k <= sigma:
        return None
    quotient, remainder = divmod(sigma * (sigma - 1), k - sigma)
    # The limit is approached from below, so a whole quotient is never reached.
    return k + sigma - 1 + quotient - (quotient > 0 and remainder == 0)


def max_length_large_k(k: int, sigma: int, eps: Rational) -> Rational:
    """The limit of Theorem III.1 as k grows. At a finite k it is an estimate, not a bound."""
    return k + sigma * (1 + eps) - 1


def least_overhead(n: int, k: int, b: int, sigma: int) -> Fraction:
    """The smallest eps at which Theorem III.1 allows n nodes."""
    t = n - k
    appearances = k * b * (t + 1) + (sigma - 1) * (t + Fraction(sigma, 2))
    return max(appearances / (sigma * b * n) - 1, Fraction(0))


def has_enough_blocks(n: int, k: int, b: int) -> bool:
    """Whether C(n, t) <= (t + 1)·k·b with t = n - k, as every code without overhead needs.

    With t columns erased, peeling uses every remaining symbol, so the block solved last appears in
    one remaining column and, to survive any t erasures, in all the erased ones. Such a block can come
    last in only t + 1 of the C(n, t) patterns. The paper lacks this condition.
    """
    t = n - k
    limit = (t + 1) * k * b
    patterns = 1
    # The partial binomials at least double, so even a huge n takes few steps.
    for chosen in range(min(t, k)):
        patterns = patterns * (n - chosen) // (chosen + 1)
        if patterns > limit:
            return False
    return True


def max_length_by_patterns(k: int, b: int) -> int | None:
    """The largest n that passes `has_enough_blocks`, whatever the degree."""
    if k == 1:
        return None
    # The condition equals C(n, k - 1) <= k²b, whose left side grows with n and is at least n.
    allowed, excluded = k, k * k * b + 1
    while excluded - allowed > 1:
        middle = (allowed + excluded) // 2
        if has_enough_blocks(middle, k, b):
            allowed = middle
        else:
            excluded = middle
    return allowed

"""Perfect one-factorisations of complete graphs: any two factors form one Hamiltonian cycle."""

from math import isqrt

Edge = tuple[int, int]

# The two lengths below 35 that neither formula reaches, found by backtracking over starters.
_STARTERS = {
    15: [(1, 6), (2, 9), (3, 7), (4, 13), (5, 8), (10, 11), (12, 14)],
    27: [(1, 14), (2, 12), (3, 22), (4, 16), (5, 11), (6, 8), (7, 25), (9, 20), (10, 15), (13, 17), (18, 21),
         (19, 26), (23, 24)],
}  # fmt: skip


def is_prime(number: int) -> bool:
    return number > 1 and all(number % divisor for divisor in range(2, isqrt(number) + 1))


def has_factorisation(n: int) -> bool:
    """Whether `perfect_factorisation(n)` is available."""
    return n >= 3 and n % 2 == 1 and (n in _STARTERS or is_prime(n) or is_prime((n + 1) // 2))


def perfect_factorisation(n: int) -> list[list[Edge]]:
    """Split the edges on vertices 0..n into n perfect matchings."""
    if n in _STARTERS:
        return _rotations(n, _STARTERS[n])
    if is_prime(n):
        return _rotations(n, [(j, -j) for j in range(1, (n + 1) // 2)])
    return _twice_a_prime((n + 1) // 2)


def _rotations(n: int, starter: list[Edge]) -> list[list[Edge]]:
    """Turn a pairing of 1..n-1 around the fixed vertex n."""
    return [[(i, n), *(((u + i) % n, (v + i) % n) for u, v in starter)] for i in range(n)]


def _twice_a_prime(p: int) -> list[list[Edge]]:
    order = 2 * p
    by_sum = [
        [(half, half + p), *(((half + j) % order, (half - j) % order) for j in range(1, p))]
        for half in range(p)
    ]
    by_difference = [
        [(i, (i + step) % order) for i in range(0, order, 2)] for step in range(1, order, 2) if step != p
    ]
    return by_sum + by_difference

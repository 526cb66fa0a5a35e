"""Which exact array code there is for n nodes of which k are needed, and which of several is best."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import count
from math import comb

from hpcbpx.codes import arrays
from hpcbpx.codes.code import Code
from hpcbpx.codes.factorisation import has_factorisation, is_prime
from hpcbpx.errors import InputError


@dataclass(frozen=True)
class Family:
    """Exact codes of one construction, at the sizes for which it works."""

    scope: str
    """The sizes that exist, in words."""
    natural_k: Callable[[int], int]
    """The k of its member on n nodes."""
    members: Callable[[int, int], list[Code]]
    """Given n and k, its members with that k and about n columns, or more."""


def _p1f_members(n: int, k: int) -> list[Code]:
    return [arrays.p1f(next(filter(has_factorisation, count(n))))] if k == 2 else []


def _b_code_members(n: int, k: int) -> list[Code]:
    return [arrays.b_code(k + 2)] if n <= k + 2 and has_factorisation((k + 2) | 1) else []


FIXED = {code.name: code for code in arrays.EXAMPLES + arrays.SMALL}

FAMILIES = {
    "trivial": Family("tolerates no loss", lambda n: n, lambda n, k: [arrays.trivial(k)]),
    "repetition": Family("has k = 1", lambda n: 1, lambda n, k: [arrays.repetition(n)] if k == 1 else []),
    "parity": Family("tolerates 1 of 2 or more nodes", lambda n: n - 1, lambda n, k: [arrays.parity(k)]),
    "chain": Family("tolerates 1 of 2 or more nodes", lambda n: n - 1, lambda n, k: [arrays.chain(k)]),
    "p1f": Family("tolerates all nodes but 2", lambda n: 2, _p1f_members),
    "b-code": Family(
        "tolerates 2 of 3 to 33 nodes, or of p - 1, p, 2p - 2 or 2p - 1 for a prime p",
        lambda n: n - 2,
        _b_code_members,
    ),
    "x-code": Family(
        "tolerates 2 of a prime number of nodes, from 3",
        lambda n: n - 2,
        lambda n, k: [arrays.x_code(k + 2)] if n <= k + 2 and is_prime(k + 2) else [],
    ),
    "small": Family(
        "tolerates up to 3 of 6 nodes, 4 of 7 or 2 of 8",
        lambda n: n - 2,
        lambda n, k: [code for code in arrays.SMALL if code.k == k],
    ),
}


def family_code(name: str, n: int, tolerate: int | None) -> Code:
    """The family's code on n nodes with this tolerance, or else with its natural one if that is larger."""
    family = FAMILIES[name]
    natural = family.natural_k(n)
    for k in (natural,) if tolerate is None else (n - tolerate, min(natural, n - tolerate)):
        if 1 <= k <= n and (codes := list(_cut_to(n, family.members(n, k)))):
            return min(codes, key=_demerits)
    asked = f"{n} node{'s' * (n != 1)}" + ("" if tolerate is None else f" and a tolerance of {tolerate}")
    raise InputError(
        f"the family {name!r} has no code for {asked}: it {family.scope}; "
        "change the nodes or the tolerance, or use --scheme mojette without --code"
    )


def best_array_code(n: int, tolerate: int, strips: int) -> Code:
    """`strips` only words the refusal: whether a code with that many symbols per node could exist."""
    k = n - tolerate
    candidates = [code for code in arrays.EXAMPLES if code.k == k]
    candidates += [code for family in FAMILIES.values() for code in family.members(n, k)]
    if codes := list(_cut_to(n, candidates)):
        return min(codes, key=_demerits)
    # C(n, t) <= (t + 1)·k·b, solved for b. `bounds.has_enough_blocks` has the proof.
    least_b = -(-comb(n, tolerate) // ((tolerate + 1) * k))
    subject = f"no exact array code that tolerates {tolerate} of {n} nodes"
    if least_b > strips:
        verdict = f"is possible with fewer than {least_b:,} symbols per node, and none is known with more"
    else:
        verdict = "is known, although one may exist"
    raise InputError(f"{subject} {verdict}; use --scheme mojette, which fits every size")


def _cut_to(n: int, codes: list[Code]) -> Iterator[Code]:
    return (arrays.punctured(code, n) for code in codes if code.n >= n)


def _demerits(code: Code) -> tuple[Fraction, Fraction, int, int]:
    """Plain data needs no decoding, and nodes that hold equal shares of it finish together."""
    symbols = [symbol for column in code.columns for symbol in column]
    plain = {symbol for symbol in symbols if len(symbol) == 1}
    counts = set(arrays.plain_counts(code))
    unevenness = 0 if counts <= {0, code.b} else max(counts) - min(counts)
    return -Fraction(len(plain), code.blocks), Fraction(unevenness, code.b), max(map(len, symbols)), code.b

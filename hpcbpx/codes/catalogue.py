"""From what the user asked for to a code."""

import os
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from hpcbpx.codes import mojette
from hpcbpx.codes.arrays import stacked
from hpcbpx.codes.code import Code
from hpcbpx.codes.families import FIXED, best_array_code, family_code
from hpcbpx.codes.names import CodeName, parse_name, unknown_name
from hpcbpx.errors import InputError
from hpcbpx.printable import printable

MAX_TERMS = 5_000_000
"""The most block numbers that a code is spelled out with."""
MAX_BLOCKS_IN_USE = 20_000
"""The most blocks of a code that a product uses. The master's memory grows with their square."""
MAX_ARRAY_NODES = 1024
MAX_MOJETTE_NODES = 1_000_000


@dataclass(frozen=True)
class MojetteForm:
    """A Mojette code by its parameters, which is enough for the closed forms."""

    k: int
    b: int
    directions: tuple[mojette.Direction, ...]
    systematic: bool

    @property
    def terms(self) -> int:
        return self.k * self.b * (len(self.directions) + self.systematic)

    def build(self) -> Code:
        _require_size(self.terms)
        return mojette.mojette_code(self.k, self.b, self.directions, self.systematic)


def select_code(scheme: str, name: str | None, nodes: int, tolerate: int | None, strips: int) -> Code:
    """The code that `name` stands for, or else the default of `scheme`, "array" or "mojette".

    Families are sized to `nodes` and `tolerate`. Fixed codes and files come as they are, so the caller
    checks that they fit. `strips` is the b of a Mojette code whose name gives none.
    """
    if name is None:
        name = {"array": "array", "mojette": "mojette:systematic"}[scheme]
    parsed = parse_name(name)
    if parsed is None:
        return code_from_file(name, tolerate)
    if parsed.family == "mojette":
        form = mojette_form(parsed, nodes, tolerate, strips)
        _require_usable(form.k, form.b)
        return form.build()
    code = array_code(parsed.family, nodes, tolerate, None, parsed.numbers.get("b", strips))
    b = parsed.numbers.get("b", code.b)
    _require_usable(code.k, b)  # before copies are stacked
    return code if b == code.b else array_code(parsed.family, nodes, tolerate, b, strips)


def code_from_file(name: str, tolerate: int | None) -> Code:
    from hpcbpx.codes.codefile import read_code

    if not (os.path.exists(name) or os.sep in name or name.lower().endswith(".toml")):
        raise unknown_name(name)
    code = read_code(Path(name), tolerate)
    return replace(code, name=printable(code.name))  # It is named after its file, and appears in warnings.


@lru_cache(maxsize=64)
def array_code(family: str, nodes: int, tolerate: int | None, b: int | None, strips: int) -> Code:
    """An exact code, stacked to `b` symbols per node if that is given."""
    if family in FIXED:
        code = FIXED[family]
    elif nodes > MAX_ARRAY_NODES:
        raise InputError(f"array codes are built for up to {MAX_ARRAY_NODES} nodes, not {nodes}; use mojette")
    elif family == "array":
        code = best_array_code(nodes, _tolerance(nodes, tolerate), b or strips)
    else:
        _tolerance(nodes, tolerate)
        code = family_code(family, nodes, tolerate)
    if b is None:
        return code
    if b % code.b:
        raise InputError(f"{code.name} on {code.n} nodes has b = {code.b}; choose a multiple of it, not {b}")
    _require_size(b // code.b * sum(len(symbol) for column in code.columns for symbol in column))
    return stacked(code, b // code.b)


def mojette_form(name: CodeName, nodes: int, tolerate: int | None, strips: int) -> MojetteForm:
    """Fill in what the name leaves open, with the largest k that keeps the tolerance for every b."""
    k, qe = name.numbers.get("k"), name.numbers.get("qe")
    directions = tuple(name.directions)
    if directions and qe:
        raise InputError("qe chooses the directions itself; give either qe or directions")
    if not 1 <= nodes <= MAX_MOJETTE_NODES:
        raise InputError(f"a Mojette code needs between 1 and {MAX_MOJETTE_NODES:,} nodes, not {nodes}")
    if name.systematic and k is not None and k > nodes:
        raise InputError(f"{k} data lines do not fit on {nodes} nodes; lower k")
    if not directions:
        count = nodes
        if name.systematic:
            count = _tolerance(nodes, tolerate) if k is None else nodes - k
        directions = mojette.second_construction(count, qe) if qe else mojette.first_construction(count)
    if k is None and name.systematic:
        k = max(1, nodes - len(directions))
    elif k is None:
        needed = len(directions) - _tolerance(len(directions), tolerate)
        k = max(1, sum(sorted(abs(q) for _, q in directions)[:needed]))
    return MojetteForm(k, name.numbers.get("b", strips), directions, name.systematic)


def _tolerance(nodes: int, tolerate: int | None) -> int:
    if nodes < 1:
        raise InputError(f"a code needs at least one node, not {nodes}")
    if tolerate is None:
        return min(1, nodes - 1)
    if not 0 <= tolerate < nodes:
        raise InputError(f"a code on {nodes} nodes cannot do without {tolerate}; tolerate 0 to {nodes - 1}")
    return tolerate


def _require_usable(k: int, b: int) -> None:
    if k * b > MAX_BLOCKS_IN_USE:
        raise InputError(
            f"this code has k·b = {k * b:,} blocks, over the limit of {MAX_BLOCKS_IN_USE:,}; "
            "lower b or k, or use --scheme mojette without --code"
        )


def _require_size(terms: int) -> None:
    if terms > MAX_TERMS:
        raise InputError(
            f"this code would sum {terms:,} blocks, over the limit of {MAX_TERMS:,}; lower b or k"
        )

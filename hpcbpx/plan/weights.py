"""From a code to the equations of one stripe: who stores data, and the weight of each term."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpcbpx.codes.code import Code
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.recipes import Equation
from hpcbpx.numerics.system import System


@dataclass(frozen=True)
class Column:
    """What one node holds of a stripe."""

    data: range
    """Unknowns that it stores as they are."""
    copies: tuple[range, ...]
    """The data of other columns that it repeats."""
    equations: range


@dataclass(frozen=True, eq=False)
class WeightedCode:
    """A code with its blocks renumbered so that each column's data are consecutive."""

    columns: tuple[Column, ...]
    lots: tuple[range, ...]
    """The unknowns in runs: each column's data, or the lines of a code that stores none."""
    system: System


@lru_cache(maxsize=32)
def weighted(code: Code, arithmetic: Arithmetic) -> WeightedCode:
    owners = data_owners(code)
    order = sorted(range(code.blocks), key=lambda block: (owners.get(block, 0), block))
    unknown = {block: index for index, block in enumerate(order)}
    edges = np.cumsum([0, *np.bincount(list(owners.values()), minlength=code.n).astype(int)]).tolist()
    data = [range(edges[index], edges[index + 1]) for index in range(code.n)]
    weights = _line_weights(code, arithmetic)
    equations: list[Equation] = []
    columns = []
    for index, symbols in enumerate(code.columns):
        rest = [symbol for symbol in symbols if len(symbol) > 1 or owners.get(symbol[0]) != index]
        singles = {unknown[symbol[0]] for symbol in rest if len(symbol) == 1}
        copies = tuple(lot for lot in data if lot and len(singles) == len(rest) and singles == set(lot))
        first = len(equations)
        if not copies:
            equations += [
                tuple((unknown[block], weights[index][block // code.b]) for block in symbol)
                for symbol in rest
            ]
        columns.append(Column(data[index], copies, range(first, len(equations))))
    lines = [range(line * code.b, (line + 1) * code.b) for line in range(code.k)]
    lots = tuple(lot for lot in data if lot) or tuple(lines)
    return WeightedCode(tuple(columns), lots, System(arithmetic, code.blocks, tuple(equations)))


def data_owners(code: Code) -> dict[int, int]:
    """The first column that stores each block as it is; empty unless the code is systematic."""
    owners: dict[int, int] = {}
    for index, symbols in enumerate(code.columns):
        for symbol in symbols:
            if len(symbol) == 1:
                owners.setdefault(symbol[0], index)
    return owners if len(owners) == code.blocks else {}


def _line_weights(code: Code, arithmetic: Arithmetic) -> list[list[float]]:
    """A weight for each column and line.

    Random signs keep similar columns of A from adding up. Where three or more lines can be lost,
    unequal magnitudes also keep the equations far from singular, as unit weights do not.
    """
    if arithmetic.exact:
        return np.ones((code.n, code.k)).tolist()
    rng = np.random.default_rng([code.n, code.k])
    weights = rng.choice([-1.0, 1.0], (code.n, code.k))
    if code.tolerance > 2:
        # Sixty-fourths are the same numbers in single and in double precision.
        weights *= rng.integers(32, 97, weights.shape) / 64
    return weights.tolist()

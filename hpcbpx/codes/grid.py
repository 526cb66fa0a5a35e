"""What a symbol costs when its blocks tile C: one product per unit of rank."""

from collections import defaultdict
from collections.abc import Iterable

from hpcbpx.codes.code import Symbol

Weights = dict[int, int]
Factor = tuple[Weights, Weights]


def rank_factors(symbol: Symbol, k: int, b: int) -> list[Factor]:
    """Write the symbol's k × b matrix as the fewest outer products (row weights, column weights).

    The weights are integers, so the identity holds in any ring. They are all 1 where grouping equal
    rows or equal columns reaches the rank.
    """
    if not all(0 <= block < k * b for block in symbol):
        raise ValueError(f"symbol {symbol} does not fit a {k} × {b} grid")
    cells = [divmod(block, b) for block in symbol]
    by_rows = _group_equal_rows(cells)
    by_columns = [(rows, columns) for columns, rows in _group_equal_rows((z, row) for row, z in cells)]
    # Elimination makes the column weights independent, and the row weights of `by_rows` already are.
    return min(by_rows, by_columns, _eliminate(by_rows), key=len)


def is_gray(symbol: Symbol, b: int) -> bool:
    """Whether the rank is above one: the blocks do not fill a rectangle, so one product cannot sum them."""
    return len({block // b for block in symbol}) * len({block % b for block in symbol}) > len(symbol)


def _group_equal_rows(cells: Iterable[tuple[int, int]]) -> list[Factor]:
    content = defaultdict(list)
    for row, column in cells:
        content[row].append(column)
    groups = defaultdict(list)
    for row, columns in content.items():
        groups[tuple(columns)].append(row)
    return [(dict.fromkeys(rows, 1), dict.fromkeys(columns, 1)) for columns, rows in groups.items()]


def _eliminate(factors: list[Factor]) -> list[Factor]:
    """Bring the column weights to echelon form by Euclid's algorithm, keeping the sum of the products."""
    independent: dict[int, Factor] = {}
    for rows, columns in factors:
        while columns:
            lead = min(columns)
            if lead not in independent:
                independent[lead] = (rows, columns)
                break
            pivot_rows, pivot_columns = independent[lead]
            times = columns[lead] // pivot_columns[lead]
            columns = _add(columns, pivot_columns, -times)
            independent[lead] = (_add(pivot_rows, rows, times), pivot_columns)
            if lead in columns:
                independent[lead], (rows, columns) = (rows, columns), independent[lead]
    return list(independent.values())


def _add(weights: Weights, other: Weights, times: int) -> Weights:
    total = {index: weights.get(index, 0) + times * other.get(index, 0) for index in weights | other}
    return {index: weight for index, weight in sorted(total.items()) if weight}

"""Peeling on plain sets, written apart from the package's bit masks."""

from itertools import combinations


def unsolved(symbols, missing):
    missing = set(missing)
    size = None
    while size != len(missing):
        size = len(missing)
        for symbol in symbols:
            unknown = missing.intersection(symbol)
            if len(unknown) == 1:
                missing -= unknown
    return missing


def peels(code, nodes):
    return not unsolved([symbol for node in nodes for symbol in code.columns[node]], range(code.blocks))


def survives(code, lost):
    return all(peels(code, nodes) for nodes in combinations(range(code.n), code.n - lost))


def true_tolerance(code):
    """-1 where even all nodes do not peel."""
    return next(lost for lost in range(code.n + 1) if not survives(code, lost)) - 1


def is_exact(code):
    shaped = all(len(column) == code.b for column in code.columns) and code.tolerance == code.n - code.k
    ordered = all(list(s) == sorted(set(s)) and s[-1] < code.blocks for c in code.columns for s in c)
    return shaped and ordered and survives(code, code.tolerance)

"""Exact MDS array BP-XOR codes: any k columns of b symbols peel to the k·b blocks."""

from collections.abc import Iterable
from dataclasses import replace

from hpcbpx.codes.code import Code
from hpcbpx.codes.factorisation import perfect_factorisation


def _exact(name: str, k: int, columns: Iterable[Iterable[Iterable[int]]]) -> Code:
    table = tuple(tuple(tuple(sorted(symbol)) for symbol in column) for column in columns)
    return Code(name, k, len(table[0]), table, len(table) - k)


def trivial(k: int) -> Code:
    return _exact("trivial", k, ([[line]] for line in range(k)))


def repetition(n: int) -> Code:
    return _exact("repetition", 1, [[[0]]] * n)


def parity(k: int) -> Code:
    return _exact("parity", k, [*trivial(k).columns, [range(k)]])


def chain(k: int) -> Code:
    """v1, v1 + v2, ..., vk: one spare column at degree two."""
    return _exact("chain", k, [[[0]], *([[line, line + 1]] for line in range(k - 1)), [[k - 1]]])


def p1f(n: int) -> Code:
    """k = 2. Vertices are blocks and edges are symbols; vertex n - 1 is zero and vertex n is left out."""
    columns = (
        sorted(([vertex for vertex in edge if vertex < n - 1] for edge in factor if n not in edge), key=len)
        for factor in perfect_factorisation(n)
    )
    return _exact("p1f", 2, columns)


def b_code(n: int) -> Code:
    """t = 2, the dual of `p1f`: edges are blocks, and each vertex sums its edges.

    An even n shortens the code of length n + 1 by its one column that holds only data.
    """
    top = n | 1
    stored = []
    for factor in perfect_factorisation(top):
        partner = next(min(edge) for edge in factor if top in edge)
        if partner < top - 1 or n == top:
            stored.append((partner, [edge for edge in factor if max(edge) < top - 1]))
    edges = [edge for _, data in stored for edge in data]
    block_of = {edge: block for block, edge in enumerate(edges)}
    sums: dict[int, list[int]] = {}
    for edge, block in block_of.items():
        for vertex in edge:
            sums.setdefault(vertex, []).append(block)
    columns = (
        [[block_of[edge]] for edge in data] + ([sums[partner]] if partner in sums else [])
        for partner, data in stored
    )
    return _exact("b-code" if n == top else "shortened-b-code", n - 2, columns)


def x_code(p: int) -> Code:
    """t = 2 for a prime p: p - 2 rows of data, and a row of sums along each diagonal."""
    rows = range(p - 2)
    columns = (
        [[row * p + node] for row in rows]
        + [[row * p + (node + slope * (row + 2)) % p for row in rows] for slope in (1, -1)]
        for node in range(p)
    )
    return _exact("x-code", p - 2, columns)


def _cyclic(name: str, k: int, period: int, *bases: list[list[int]]) -> Code:
    """Each base column gives `period` columns, by turning every run of `period` blocks."""
    columns = (
        [[block - block % period + (block + turn) % period for block in symbol] for symbol in base]
        for base in bases
        for turn in range(period)
    )
    return _exact(name, k, columns)


EXAMPLES = (
    _exact("example1", 2, [[[0], [1, 2]], [[1], [0, 3]], [[2], [1, 3]], [[3], [0, 2]], [[0, 1], [2, 3]]]),
    _exact(
        "example2",
        3,
        [
            [[0], [2, 3], [5, 6]],
            [[0, 1], [3, 4], [6, 7]],
            [[1, 2], [4, 5], [7, 8]],
            [[6], [0, 8], [3, 7]],
            [[2], [1, 5], [4, 8]],
        ],
    ),
)
"""The paper's Examples 1 and 2."""

SMALL = (
    _cyclic("small-6-4", 4, 6, [[0], [3, 10], [1, 6, 7]]),
    _cyclic("small-7-5", 5, 7, [[12], [18, 32], [21, 26], [2, 33], [14, 19], [0, 6, 27], [9, 11, 31]]),
    _cyclic("small-8-6", 6, 8, [[10], [5, 14], [1, 12, 23], [4, 19, 20]]),
    _cyclic("small-6-3", 3, 3, [[6], [1, 3], [2, 7, 8]], [[5], [2, 6], [0, 3, 4]]),
    _cyclic("small-6-3-b4", 3, 6, [[3], [1, 10], [6, 11], [2, 5, 9]]),
    _cyclic("small-7-4", 4, 7, [[6], [0, 12], [17, 21], [8, 11, 18], [1, 6, 23], [9, 15, 24], [3, 19, 22]]),
    _cyclic("small-7-3", 3, 7, [[19], [6, 19], [9, 19], [5, 7, 13], [10, 15, 18], [1, 16, 17], [2, 4, 8]]),
)
"""Codes of degree three that a computer search found, named by n and k."""


def plain_counts(code: Code) -> list[int]:
    """The number of degree-one symbols in each column."""
    return [sum(len(symbol) == 1 for symbol in column) for column in code.columns]


def punctured(code: Code, n: int) -> Code:
    """Keep the n columns with the most plain data. Any k of them still peel."""
    counts = plain_counts(code)
    kept = sorted(sorted(range(code.n), key=lambda node: -counts[node])[:n])
    columns = tuple(code.columns[node] for node in kept)
    return replace(code, columns=columns, tolerance=code.tolerance - (code.n - n))


def stacked(code: Code, copies: int) -> Code:
    """Independent copies side by side on the grid, which multiplies b."""
    b = code.b * copies
    columns = tuple(
        tuple(
            tuple(block // code.b * b + copy * code.b + block % code.b for block in symbol)
            for copy in range(copies)
            for symbol in column
        )
        for column in code.columns
    )
    return replace(code, b=b, columns=columns)

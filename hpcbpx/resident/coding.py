"""The code of a resident matrix, and the linear maps that encode and decode with it.

A *vector* is a row or a column of the matrix, whichever kind is more numerous. A stripe's vectors are cut
into k lines of b strips. Its first k columns are those lines, and the others are their projections.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hpcbpx.codes.peeling import mask_of, members
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.recipes import Equation, linear_map
from hpcbpx.numerics.sums import Sums
from hpcbpx.numerics.system import System
from hpcbpx.plan.pieces import Encoding
from hpcbpx.plan.schemes import default_mojette
from hpcbpx.plan.weights import weighted


@dataclass(frozen=True, eq=False)
class Decoding:
    """How to get a stripe's missing strips from some of its columns.

    Symbols are numbered with the strips first, and then the equations of the projections.
    """

    missing: tuple[int, ...]
    sources: tuple[int, ...]
    matrix: np.ndarray
    """The missing strips are this matrix times the source symbols."""


@dataclass(frozen=True, eq=False)
class Coding:
    """A systematic code of k lines, b strips in a line, and `tolerate` projections."""

    name: str
    k: int
    b: int
    tolerate: int
    system: System
    columns: tuple[range, ...]
    """The symbols of each column."""

    @cached_property
    def generator(self) -> np.ndarray:
        """Takes the strips to all symbols."""
        matrix = np.eye(self.columns[-1].stop, self.k * self.b)
        for row, terms in zip(matrix[self.k * self.b :], self.system.equations, strict=True):
            for strip, weight in terms:
                row[strip] = weight
        return matrix


@lru_cache(maxsize=32)
def coding_for(k: int, tolerate: int, b: int, arithmetic: Arithmetic) -> Coding:
    code = default_mojette(k + tolerate, tolerate, arithmetic, b)
    scheme, strips = weighted(code, arithmetic), code.k * code.b
    equations: list[Equation] = []
    columns = []
    for column in scheme.columns:
        first = strips + len(equations)
        equations += [scheme.system.equations[index] for index in column.equations]
        equations += [((strip, 1.0),) for copy in column.copies for strip in copy]
        columns.append(column.data or range(first, strips + len(equations)))
    name = code.name if k > 1 else f"{tolerate + 1}-fold replication" if tolerate else "none"
    return Coding(
        name, code.k, code.b, tolerate, System(arithmetic, strips, tuple(equations)), tuple(columns)
    )


@lru_cache(maxsize=4096)
def decoding_from(coding: Coding, columns: frozenset[int], filled: int) -> Decoding | None:
    """None if these columns do not give the strips within the error bound. Those past `filled` are zero."""
    system, strips = coding.system, coding.k * coding.b
    symbols = mask_of(symbol for column in columns for symbol in coding.columns[column])
    known, coded = symbols & system.wanted | system.wanted >> filled << filled, symbols >> strips
    missing = tuple(members(system.wanted & ~known))
    if not missing:
        return Decoding((), (), np.empty((0, 0)))
    if system.undetermined(known, coded):
        return None
    recipe = system.recipe(known, coded)
    matrix = linear_map(system, recipe)[list(missing)]
    numbers = np.array([*range(strips), *(strips + index for index in recipe.symbols)])
    used = matrix.any(axis=0) & ((numbers < filled) | (numbers >= strips))
    real_type = np.finfo(system.arithmetic.symbol_type).dtype
    return Decoding(missing, tuple(numbers[used].tolist()), matrix[:, used].astype(real_type))


@lru_cache(maxsize=256)
def encoding_of(coding: Coding, column: int, width: int, count: int, length: int) -> Encoding:
    """For a projection of a stripe of `count` vectors of this length, with `width` of them in a strip."""
    symbols, strips = coding.columns[column], coding.k * coding.b
    equations = coding.system.equations[symbols.start - strips : symbols.stop - strips]
    sums = Sums.of(
        (target, [(len(symbols) + strip, weight) for strip, weight in terms])
        for target, terms in enumerate(equations)
    )

    def rectangles(parts: int, vectors: int) -> np.ndarray:
        edges = np.clip(np.arange(parts + 1) * width, 0, max(vectors, 0))
        return np.stack([edges[:-1], edges[1:], np.zeros(parts, int), np.full(parts, length)], axis=1)

    lines = [rectangles(coding.b, count - line * coding.b * width) for line in range(coding.k)]
    return Encoding(sums, (rectangles(len(symbols), len(symbols) * width), *lines))

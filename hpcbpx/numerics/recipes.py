"""Turn a solvable set of symbols into the sums that decode it, and run them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.sums import Sums, slots_in

Equation = tuple[tuple[int, float], ...]
"""The (unknown, weight) pairs that a symbol sums."""


class Unknowns(Protocol):
    """What a recipe needs to know of a system."""

    @property
    def arithmetic(self) -> Arithmetic: ...

    @property
    def unknowns(self) -> int: ...

    @property
    def wanted(self) -> int: ...


@dataclass(frozen=True)
class Recipe:
    """Slots are numbered: all unknowns, the `symbols`, then two rows of scratch for least squares."""

    symbols: Sequence[int]
    sums: Sums
    gain: float
    """The largest rounding error of a decoded block, in units of a plain block's."""
    inverse: np.ndarray | None = None
    """Maps the symbols less their known terms, which `sums` leaves in scratch, to the missing blocks.

    `placing` then moves those into C.
    """
    placing: Sums | None = None


def peeling_recipe(
    system: Unknowns,
    symbols: Sequence[int],
    equations: Sequence[Equation],
    noise: Sequence[float],
    steps: Sequence[tuple[int, int]],
) -> Recipe:
    """`equations` are those of `symbols`, followed by constraints that sum to zero."""
    modulus = system.arithmetic.modulus
    program = []
    needed = system.wanted
    for position, block in reversed(steps):
        if not needed >> block & 1:
            continue
        weights = dict(equations[position])
        pivot = weights.pop(block)
        inverse = pow(int(pivot), -1, modulus) if modulus else 1 / pivot
        terms = [(system.unknowns + position, inverse)] if position < len(symbols) else []
        for other, weight in weights.items():
            terms.append(
                (other, _reduced(-int(weight) * int(inverse), modulus) if modulus else -weight * inverse)
            )
            needed |= 1 << other
        program.append((block, terms))
    program.reverse()
    gain = 0.0 if system.arithmetic.exact else _peeling_gain(system, program, noise)
    return Recipe(symbols, Sums.of(program), gain)


def _reduced(weight: int, modulus: int) -> int:
    """The residue nearest to zero, so that subtracting stays a weight of -1."""
    return (weight + modulus // 2) % modulus - modulus // 2


def _peeling_gain(
    system: Unknowns, program: Sequence[tuple[int, Sequence[tuple[int, float]]]], noise: Sequence[float]
) -> float:
    # One symbol's error can reach a block along two paths and add up, so each is followed separately.
    errors = np.diag(np.concatenate([np.ones(system.unknowns), noise]))
    for block, terms in program:
        errors[block] = np.array([weight for _, weight in terms]) @ errors[[source for source, _ in terms]]
    decoded = [block for block, _ in program if system.wanted >> block & 1]
    return float(np.linalg.norm(errors[decoded], axis=1).max(initial=0.0))


def eliminating_recipe(
    system: Unknowns,
    symbols: Sequence[int],
    equations: Sequence[Equation],
    noise: Sequence[float],
    missing: Sequence[int],
) -> Recipe | None:
    """Solve for all missing blocks at once: by least squares, or by elimination in GF(P)."""
    matrix = np.zeros((len(symbols), system.unknowns))
    for row, terms in zip(matrix, equations, strict=True):
        for block, weight in terms:
            row[block] = weight
    known = np.setdiff1d(np.arange(system.unknowns), missing)
    modulus = system.arithmetic.modulus
    if modulus:
        inverse = _left_inverse_modulo(matrix[:, missing].astype(np.int64), modulus)
    else:
        spread = np.hypot(noise, np.linalg.norm(matrix[:, known], axis=1))
        inverse = _least_squares_inverse(matrix[:, missing], spread)
    if inverse is None:
        return None
    targets = [block for block in missing if system.wanted >> block & 1]
    inverse = inverse[: len(targets)]
    scratch = system.unknowns + len(symbols)
    absent = set(missing)
    syndromes = [
        (scratch + row, [(system.unknowns + row, 1.0), *((u, -w) for u, w in terms if u not in absent)])
        for row, terms in enumerate(equations)
    ]
    if modulus:
        solving = [
            (block, [(scratch + int(column), float(row[column])) for column in np.flatnonzero(row)])
            for block, row in zip(targets, inverse, strict=True)
        ]
        return Recipe(symbols, Sums.of(syndromes + solving), 0.0)
    errors = np.hstack([inverse * noise, inverse @ matrix[:, known]])
    placing = Sums.of((block, [(scratch + len(symbols) + row, 1.0)]) for row, block in enumerate(targets))
    return Recipe(symbols, Sums.of(syndromes), float(np.linalg.norm(errors, axis=1).max()), inverse, placing)


def _least_squares_inverse(matrix: np.ndarray, spread: np.ndarray) -> np.ndarray | None:
    q, r = np.linalg.qr(matrix / spread[:, None])
    pivots = np.abs(r.diagonal())
    if pivots.min() <= 1e-9 * pivots.max():
        return None
    return np.linalg.solve(r, q.T) / spread


def _left_inverse_modulo(matrix: np.ndarray, modulus: int) -> np.ndarray | None:
    rows, columns = matrix.shape
    work = np.hstack([matrix % modulus, np.eye(rows, dtype=np.int64)])
    for column in range(columns):
        candidates = np.flatnonzero(work[column:, column])
        if not len(candidates):
            return None
        work[[column, column + candidates[0]]] = work[[column + candidates[0], column]]
        pivot = work[column] * pow(int(work[column, column]), -1, modulus) % modulus
        work = (work - np.outer(work[:, column], pivot)) % modulus
        work[column] = pivot
    return work[:columns, columns:]


def linear_map(system: Unknowns, recipe: Recipe) -> np.ndarray:
    """What `decode` does in floating point, as a matrix: each unknown from the unknowns and the symbols."""
    given, count = system.unknowns + len(recipe.symbols), len(recipe.symbols)
    slots = np.eye(given + 2 * count, given)

    def run(sums: Sums) -> None:
        for target, start, stop in zip(sums.targets, sums.starts, sums.starts[1:], strict=False):
            slots[target] = sums.weights[start:stop] @ slots[sums.sources[start:stop]]

    run(recipe.sums)
    if recipe.inverse is not None and recipe.placing is not None:
        slots[given + count :][: len(recipe.inverse)] = recipe.inverse @ slots[given : given + count]
        run(recipe.placing)
    return slots[: system.unknowns]


def decode(
    system: Unknowns, recipe: Recipe, blocks: np.ndarray, symbols: np.ndarray, threads: int = 1
) -> None:
    """Fill in the missing blocks. `blocks` are the slots of C's unknowns, `symbols` the recipe's."""
    arithmetic = system.arithmetic
    height, width = np.vstack([blocks, symbols])[:, 2:].max(axis=0)
    unwanted = system.unknowns - len(blocks)
    count = len(recipe.symbols)
    # Pages of scratch that a recipe does not use are never touched.
    scratch = np.empty((unwanted + 2 * count, height * width), arithmetic.symbol_type)
    tops = np.arange(len(scratch)) * height
    rectangles = np.stack([tops, tops + height, np.zeros_like(tops), np.full_like(tops, width)], axis=1)
    spare = slots_in(scratch.reshape(-1, width), rectangles)
    slots = np.vstack([blocks, spare[:unwanted], symbols, spare[unwanted:]])
    arithmetic.run_sums(recipe.sums, slots, arithmetic.symbol_type, threads)
    if recipe.inverse is not None and recipe.placing is not None:
        reals = scratch[unwanted:].view(scratch.real.dtype)
        with np.errstate(all="ignore"):  # wrong symbols may overflow; verification finds them
            np.matmul(
                recipe.inverse.astype(reals.dtype), reals[:count], out=reals[count:][: len(recipe.inverse)]
            )
        arithmetic.run_sums(recipe.placing, slots, arithmetic.symbol_type, threads)

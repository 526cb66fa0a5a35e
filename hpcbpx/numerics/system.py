"""The linear system that ties coded symbols to blocks of C, and when it can be solved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache

import numpy as np

from hpcbpx.codes.peeling import mask_of, members, peel
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.recipes import Equation, Recipe, eliminating_recipe, peeling_recipe

# A plain GEMM is accurate to about 1/250 (double) or 1/50 (single) of the promised bound. The limits
# keep a margin below that, because the norms of scaled columns still differ by up to a factor of two.
GAIN_LIMITS = {np.dtype(np.float64): 80.0, np.dtype(np.float32): 16.0}


@dataclass(frozen=True)
class System:
    """Equations over `unknowns` blocks, of which the first `wanted_count` belong to C; by default all.

    `equations` are symbols that nodes compute. `constraints` sum to zero and are always at hand.
    Sets are bit masks: `known` of unknowns that arrived as they are, `coded` of equations whose
    symbols arrived.
    """

    arithmetic: Arithmetic
    unknowns: int
    equations: tuple[Equation, ...]
    wanted_count: int | None = None
    constraints: tuple[Equation, ...] = ()
    noise: tuple[float, ...] = ()
    """The rounding error of each symbol, in units of a plain block's; by default the norm of its weights."""

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return System, tuple(getattr(self, field.name) for field in fields(self))  # without the caches

    @cached_property
    def wanted(self) -> int:
        return (1 << (self.wanted_count or self.unknowns)) - 1

    @cached_property
    def supports(self) -> list[int]:
        """The unknowns in each equation, and then in each constraint."""
        return [mask_of(block for block, _ in terms) for terms in (*self.equations, *self.constraints)]

    @cached_property
    def _noise(self) -> Sequence[float]:
        return self.noise or [sum(weight**2 for _, weight in terms) ** 0.5 for terms in self.equations]

    @cached_property
    def _solve(self) -> Callable[[int, int], tuple[int, Recipe | None]]:
        return lru_cache(maxsize=256)(self._solve_afresh)

    def undetermined(self, known: int, coded: int) -> int:
        """The unknowns that need further symbols; 0 once C's blocks can be had within the error bound."""
        if not self.wanted & ~known:
            return 0
        if not coded and not self.constraints:
            return ((1 << self.unknowns) - 1) & ~known
        return self._solve(known, coded)[0]

    def recipe(self, known: int, coded: int) -> Recipe:
        recipe = self._solve(known, coded)[1]
        if recipe is None:
            raise ValueError("these symbols do not determine the blocks")
        return recipe

    def _solve_afresh(self, known: int, coded: int) -> tuple[int, Recipe | None]:
        missing = ((1 << self.unknowns) - 1) & ~known
        used = [index for index in members(coded) if self.supports[index] & missing]
        equations = [self.equations[index] for index in used]
        noise = [self._noise[index] for index in used]
        supports = [self.supports[index] for index in used] + self.supports[len(self.equations) :]
        steps, stalled = peel(supports, missing)
        if not stalled & self.wanted:
            recipe = peeling_recipe(self, used, [*equations, *self.constraints], noise, steps)
            if self._accurate(recipe):
                return 0, recipe
        can_divide = self.arithmetic.modulus or not self.arithmetic.exact
        if can_divide and not self.constraints and len(used) >= missing.bit_count():
            solved = eliminating_recipe(self, used, equations, noise, list(members(missing)))
            if solved is not None and self._accurate(solved):
                return 0, solved
        return (stalled if stalled & self.wanted else missing), None

    def _accurate(self, recipe: Recipe) -> bool:
        arithmetic = self.arithmetic
        return arithmetic.exact or recipe.gain <= GAIN_LIMITS[np.finfo(arithmetic.symbol_type).dtype]

"""The paper's rivals that evaluate a matrix polynomial at one point per processor.

In floating point they use the Chebyshev basis at Chebyshev points (Fahim and Cadambe's OrthoPoly
and OrthoMatDot), since a real Vandermonde matrix loses digits exponentially.
"""

import math
from collections.abc import Callable, Sequence

from hpcbpx.errors import InputError
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.recipes import Equation
from hpcbpx.numerics.system import System
from hpcbpx.plan.grid import GridCode, Task, Weights
from hpcbpx.plan.work import Role

Basis = Callable[[int], float]
"""The basis polynomial of a degree, at one point."""


def polynomial_code(processors: Sequence[int], threshold: int, arithmetic: Arithmetic) -> GridCode:
    """Any `threshold` symbols give all blocks. `processors` counts the symbols of each node."""
    b_blocks = max(d for d in range(1, math.isqrt(threshold) + 1) if threshold % d == 0)
    a_blocks = threshold // b_blocks
    equations, factors = [], []
    for basis in _points("polynomial", sum(processors), arithmetic):
        left = tuple((i, basis(i)) for i in range(a_blocks))
        right = tuple((j, basis(j * a_blocks)) for j in range(b_blocks))
        equations.append(
            _nonzero([(i * b_blocks + j, _times(x, y, arithmetic)) for i, x in left for j, y in right])
        )
        factors.append((left, right))
    system = System(arithmetic, threshold, tuple(equations))
    name = f"polynomial ({sum(processors)}, {threshold})"
    return GridCode(name, a_blocks, b_blocks, system, _deal(factors, processors))


def matdot_code(processors: Sequence[int], threshold: int, arithmetic: Arithmetic) -> GridCode:
    """The depth is cut in q slices, and any 2q − 1 ≤ `threshold` symbols give C."""
    slices = (threshold + 1) // 2
    # C is one coefficient of the product polynomial. It becomes unknown 0; the others are of no use.
    place = slices - 1 if arithmetic.exact else 0
    degrees = [place, *(degree for degree in range(2 * slices - 1) if degree != place)]
    equations, factors, noise = [], [], []
    for basis in _points("matdot", sum(processors), arithmetic):
        left = tuple(
            (d, basis(d) * (1 if arithmetic.exact or not d else math.sqrt(2))) for d in range(slices)
        )
        right = tuple((d, basis(place - d)) for d in range(slices)) if arithmetic.exact else left
        equations.append(_nonzero([(unknown, basis(degree)) for unknown, degree in enumerate(degrees)]))
        factors.append((left, right))
        noise.append(sum(weight**2 for _, weight in left) / slices)
    system = System(arithmetic, len(degrees), tuple(equations), wanted_count=1, noise=tuple(noise))
    return GridCode(
        f"MatDot ({sum(processors)}, {len(degrees)})", 1, 1, system, _deal(factors, processors), slices
    )


def _points(scheme: str, count: int, arithmetic: Arithmetic) -> list[Basis]:
    modulus = arithmetic.modulus
    if modulus and modulus < count:
        raise InputError(
            f"the {scheme} scheme needs {count} distinct points, and the field GF({modulus}) has only "
            f"{modulus}; use a larger modulus, or the mojette scheme"
        )
    if arithmetic.exact and not modulus:
        raise InputError(
            f"the {scheme} scheme decodes by division, so it cannot be exact on integers; "
            "give a modulus, or use the mojette scheme"
        )

    def at(point: int) -> Basis:
        if modulus:
            return lambda degree: pow(point, degree, modulus)
        return lambda degree: round(math.cos(degree * math.pi * (2 * point + 1) / (2 * count)), 15)

    return [at(point) for point in range(count)]


def _times(x: float, y: float, arithmetic: Arithmetic) -> float:
    return int(x) * int(y) % arithmetic.modulus if arithmetic.modulus else x * y


def _nonzero(terms: Sequence[tuple[int, float]]) -> Equation:
    return tuple((unknown, weight) for unknown, weight in terms if abs(weight) > 1e-12)


def _deal(factors: Sequence[tuple[Weights, Weights]], processors: Sequence[int]) -> list[list[Task]]:
    """Deal the points round the nodes, so that a lost node leaves no wide gap between them."""
    seats = sorted((turn, node) for node, count in enumerate(processors) for turn in range(count))
    columns: list[list[Task]] = [[] for _ in processors]
    for index, (_, node) in enumerate(seats):
        columns[node].append(Task(Role.PARITY, True, index, (factors[index],)))
    return columns

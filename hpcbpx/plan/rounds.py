"""Cut a product into rounds that fit the memory of the master and of each node."""

import math
from dataclasses import astuple, dataclass, replace

from hpcbpx.errors import InputError
from hpcbpx.plan.pieces import A, B
from hpcbpx.plan.schemes import Scheme, splits_depth
from hpcbpx.plan.sparsity import dense_depth, operand_bytes
from hpcbpx.plan.work import Problem, Shape
from hpcbpx.sizes import UNLIMITED, format_size

_LIBRARY_BYTES = 24 << 20
_LEAST_LIBRARY_BYTES = 9 << 20
_SMALL_ROUND_BYTES = 6 << 20
_SMALL_WINDOW_BYTES = 1 << 20
_SMALLEST_SIDE = 16
_NARROW_COLUMNS = 64  # GEMM is still near its full speed
_LARGEST_ANSWER = 256 << 20
_MOST_ROUNDS = 10**7
_TILE_SHARE, _PIECE_SHARE = 0.8, 0.7  # of the master's and of a node's budget; the rest is for answers


@dataclass(frozen=True)
class Budget:
    """Bytes that the master and each node may use."""

    master: int
    node: int
    window: int
    """A node's part of its window. It may be less than `node`, since it holds only pieces."""
    limit: str = ""
    """What set the smaller of the two budgets, unless the user did."""

    @property
    def for_tiles(self) -> int:
        """The master's share for operands and results; the rest is for answers on their way."""
        return int(_TILE_SHARE * _usable(self.master))

    @property
    def for_pieces(self) -> int:
        """A node's share for pieces of the operands; the rest is for its ranks' answers."""
        return int(_PIECE_SHARE * min(_usable(self.node), self.window))

    def holds(self, tiles: float, pieces: float) -> bool:
        return tiles <= self.for_tiles and pieces <= self.for_pieces

    def for_answer(self, node_sizes: tuple[int, ...]) -> int:
        """Each rank has up to two answers on their way, and one more in the making."""
        at_master = 0.2 * _usable(self.master) / (2 * sum(node_sizes))
        return int(min(at_master, 0.3 * _usable(self.node) / (4 * max(node_sizes)), _LARGEST_ANSWER))


def _usable(budget: int) -> int:
    """BLAS, HDF5 and MPI keep buffers of their own. A tiny budget cannot hold those in any case."""
    least = min(_LEAST_LIBRARY_BYTES, budget - _SMALL_ROUND_BYTES)
    return budget - min(max(budget // 3, least), _LIBRARY_BYTES)


def _needs(scheme: Scheme, problem: Problem) -> tuple[float, float]:
    """The most that a round may take on the master and on a node."""
    shape, arithmetic, sizes = problem.shape, problem.arithmetic, problem.node_sizes
    a, b = operand_bytes(problem, A), operand_bytes(problem, B)
    c = shape.rows * shape.columns * arithmetic.result_type.itemsize
    if problem.gram:
        b = a
    # Each operand is held, packed for sending, and at worst conditioned in a copy.
    operands = 3 * (a if problem.gram else a + b)
    # One node's part of a sparse operand may have all its entries.
    share = 1 if problem.is_sparse else max(sizes) / sum(sizes)
    if splits_depth(scheme, problem):
        return operands + (2 + 2 * sum(sizes)) * c, 1.25 * share * (a + b)
    if scheme.name == "matdot":
        return operands + (2 + sum(sizes)) * c, 2.5 * (a + b)
    if scheme.name in ("polynomial", "product") or scheme.layout == "grid" or scheme.code is not None:
        return operands + 4 * c, 3 * (a + b)
    if problem.densities[A] is not None:
        return operands + 3 * c, 1.25 * (a + b)
    # A slanted projection has this many more strips than a line, however few columns A has.
    overhang = scheme.tolerate // 2 * min(len(sizes) - scheme.tolerate - 1, 13) * (scheme.name == "mojette")
    own = a * min(2, (1 + 2 * scheme.tolerate) * share)
    return operands + 3 * c, 1.25 * (b + max(own, a * (1 + overhang) / shape.rows))


def budget_for(scheme: Scheme, problem: Problem) -> int:
    """A budget that holds the product in one round."""
    return int(_with_answers(*_needs(scheme, problem))) + _LIBRARY_BYTES + 2


def _with_answers(master: float, node: float) -> float:
    return max(master / _TILE_SHARE, node / _PIECE_SHARE)


def window_for(scheme: Scheme, problem: Problem) -> int:
    """A node's window for the product in one round, with room to take over work of other nodes."""
    return int(min(2 * _needs(scheme, problem)[1], float(UNLIMITED.room))) + _SMALL_WINDOW_BYTES


def tile_for(
    scheme: Scheme, problem: Problem, budget: Budget, square: bool, fixed: tuple[int, int] | None = None
) -> Shape:
    """The largest round that fits, as near to a cube as the shape allows, since cubes reread least.

    `square` asks for tiles that can be mirrored. `fixed` gives the rows and columns of the tiles, where a
    checkpoint has settled them.
    """
    whole = astuple(problem.shape)
    limits = (whole[0], *fixed) if fixed else whole
    counts = [1, 1, 1]
    # A resident A stays on the nodes only while it is whole, so B is cut first if that is enough.
    narrow = replace(problem, shape=replace(problem.shape, columns=min(whole[2], _NARROW_COLUMNS)))
    keeps_a = problem.resident and budget.holds(*_needs(scheme, narrow))
    while True:
        tile = [math.ceil(size / count) for size, count in zip(limits, counts, strict=True)]
        # Only tiles on the diagonal of a Gram matrix have one operand.
        gram = problem.gram and tuple(tile[1:]) == whole[1:]
        round_ = replace(problem, shape=Shape(*tile), gram=gram)
        master, node = _needs(scheme, round_)
        rounds = math.prod(math.ceil(size / side) for size, side in zip(whole, tile, strict=True))
        if budget.holds(master, node) and rounds <= _MOST_ROUNDS:
            return Shape(*tile)
        sides = [dense_depth(round_), *tile[1:]]
        axis = 0 if fixed else sides.index(max(sides))
        if keeps_a and tile[2] > _NARROW_COLUMNS:
            axis = 2
        if tile[axis] <= _SMALLEST_SIDE or rounds > _MOST_ROUNDS:
            raise _too_small(budget, rounds, _with_answers(master, node) * 1.5, fixed is not None)
        counts[axis] = max(counts[axis] + 1, int(counts[axis] * 1.1))
        if square and axis:
            counts[1] = counts[2] = counts[axis]


def _too_small(budget: Budget, rounds: int, least: float, resuming: bool) -> InputError:
    have = f"a memory budget of {format_size(min(budget.master, budget.node))}"
    have += f", which is what {budget.limit} leaves," if budget.limit else ""
    remedy = "raise that limit" if budget.limit else "allow more memory"
    if rounds > _MOST_ROUNDS:
        return InputError(f"{have} would cut this product into over {_MOST_ROUNDS:,} rounds; {remedy}")
    round_ = "a round of this checkpoint" if resuming else "the smallest round"
    return InputError(f"{have} is too small: {round_} needs about {format_size(least)}; {remedy}")

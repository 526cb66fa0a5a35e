"""Everything that is decided about a product before a number is read."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.options import Options
from hpcbpx.plan.layout import Layout, Node
from hpcbpx.plan.rounds import Budget, tile_for
from hpcbpx.plan.schemes import Scheme, choose_scheme, make_plan, may_use_copies
from hpcbpx.plan.sparsity import worth_keeping
from hpcbpx.plan.tiling import Symmetry, Tiling
from hpcbpx.plan.work import Densities, Plan, Problem, Shape
from hpcbpx.scheduler.events import Round

_LEAST_STREAMED_BYTES = 4 << 20  # smaller operands are there before a reply could ask for a relay
_SWAP_RATIO = 4
# In larger rounds on a slow link, the nodes that are served last look slow, and their parts are sent twice.
_REMAINDER_BYTES_PER_NODE = 10 << 20
_MADE_DENSE = "this code makes a sparse operand dense; the default scheme would keep it sparse"


@dataclass(frozen=True)
class Setting:
    """A product's options, nodes, budget and scheme. It makes the plans and rounds."""

    options: Options
    nodes: tuple[Node, ...]
    budget: Budget
    scheme: Scheme
    problem: Problem
    """The whole product; its depth counts packed rows."""
    swapped: bool
    """The nodes compute Cᵀ = BᵀA, so that the operand that all of them need is the small one."""
    symmetry: Symmetry

    @classmethod
    def of(
        cls,
        layout: Layout,
        options: Options,
        shape: Shape,
        arithmetic: Arithmetic,
        same: bool = False,
        resident: bool = False,
    ) -> "Setting":
        """`same` says that A and B are one matrix."""
        conjugated = options.conjugate and arithmetic.result_type.kind == "c"
        symmetry = (Symmetry.HERMITIAN if conjugated else Symmetry.SYMMETRIC) if same else Symmetry.NONE
        gram = symmetry is Symmetry.SYMMETRIC
        tolerated = 0 if options.scheme == "uncoded" else options.tolerate or 0
        nodes = layout.nodes_for(tolerated + 1)
        swapped = len(nodes) > 1 and not resident and shape.columns > _SWAP_RATIO * shape.rows
        rows, columns = (shape.columns, shape.rows) if swapped else (shape.rows, shape.columns)
        packed = Shape(*(max(size, 1) for size in (-(-shape.depth // arithmetic.packing), rows, columns)))
        size = packed.depth * (packed.rows + packed.columns) * arithmetic.operand_type.itemsize
        pays = len({node.host for node in nodes}) > 1 and size >= _LEAST_STREAMED_BYTES
        streamed = options.relay == "on" or (options.relay == "auto" and pays)
        sizes = tuple(len(node.ranks) for node in nodes)
        problem = Problem(packed, arithmetic, sizes, gram, resident, streamed)
        scheme = choose_scheme(options, len(nodes))
        return cls(options, nodes, layout.budget(nodes, options.memory), scheme, problem, swapped, symmetry)

    def keeping_sparse(self, densities: Densities) -> "Setting":
        """For an A and a B that can be read sparse, with these densities."""
        kept = worth_keeping(densities, self.problem.shape, self.problem.arithmetic)
        if kept != (None, None) and not may_use_copies(self.scheme):
            return replace(self, scheme=replace(self.scheme, warnings=(*self.scheme.warnings, _MADE_DENSE)))
        return replace(self, problem=replace(self.problem, densities=kept[::-1] if self.swapped else kept))

    def within(self, node_room: int) -> "Setting":
        """With no more than this of each node's window."""
        return replace(self, budget=replace(self.budget, window=min(self.budget.window, node_room)))

    def as_remainder(self) -> "Setting":
        """For the part of a resident matrix that the nodes lack.

        Sending that part is all that takes time, and parity would send its sources several times over.
        """
        # The master also keeps the matrix's sketches, and reads it through a buffer if it is wide.
        master = min(self.budget.master * 2 // 3, _REMAINDER_BYTES_PER_NODE * max(len(self.nodes), 6))
        return replace(
            self, budget=replace(self.budget, master=master), scheme=replace(self.scheme, tolerate=0)
        )

    def tiling(self, fixed: tuple[int, int] | None = None) -> Tiling:
        """`fixed` gives the rows and columns of the tiles, where a checkpoint has settled them."""
        step = tile_for(self.scheme, self.problem, self.budget, self.symmetry is not Symmetry.NONE, fixed)
        return Tiling.of(self.problem.shape, step, self.symmetry)

    def plan(self, shape: Shape, gram: bool) -> Plan:
        return make_plan(self.scheme, replace(self.problem, shape=shape, gram=gram))

    def reuses_a(self, plan: Plan, step: Shape) -> bool:
        """Whether the next round may have the same part of A, when rounds have the shape `step`."""
        whole = self.problem.shape
        return not plan.summed and step.depth >= whole.depth and step.columns < whole.columns

    def round(self, plan: Plan, keys: Mapping[int, int], kept: frozenset[int] = frozenset()) -> Round:
        options = self.options
        return Round(
            plan,
            self.nodes,
            keys,
            self.budget.for_pieces,
            self.budget.for_answer(self.problem.node_sizes),
            kept,
            encode_on=options.encode_on,
            timeout=options.timeout,
        )

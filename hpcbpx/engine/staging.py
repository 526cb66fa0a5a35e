"""Hold the parts of the operands that the current round needs, and say how the nodes get at them."""

import math
from collections.abc import Callable
from dataclasses import astuple
from functools import partial

import numpy as np

from hpcbpx.engine.assembly import Assembly
from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.orders import Access
from hpcbpx.engine.prepare import prepare_nodes
from hpcbpx.engine.reading import FileBlock, Part, packed_shape, read_part
from hpcbpx.engine.setting import Setting
from hpcbpx.engine.sparse_reading import SparseFileBlock, counter_for, read_sparse_part
from hpcbpx.matrix import Matrix
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.pairwise import PairwiseFloats
from hpcbpx.numerics.sparse_product import load_kernels
from hpcbpx.numerics.tabulated import tabulated_for
from hpcbpx.plan.pieces import A, B, Block
from hpcbpx.plan.sparsity import most_entries, with_entries
from hpcbpx.plan.tiling import Tile
from hpcbpx.plan.work import Plan
from hpcbpx.scheduler.events import Round

ResidentForms = dict[tuple[Arithmetic, bool, bool], Part]
"""The forms of a resident A: by arithmetic, whether it lies in shared memory, and whether it is sparse."""


class Staging:
    """Keeps one part of A and one of B on the master. With `resident`, A's part outlives the product."""

    def __init__(
        self, coordinator: Coordinator, setting: Setting, a: Matrix, b: Matrix, resident: ResidentForms | None
    ) -> None:
        self._coordinator = coordinator
        self._setting = setting
        self._matrices = a, b
        self._resident = resident
        self._held: dict[int, Part] = {}
        self.step = setting.problem.shape
        """The largest round that fits the memory."""

    def stage(self, plan: Plan, depth: slice, tile: Tile) -> tuple[Part, Part]:
        """Raises `Overfull` if a sparse part does not fit."""
        self._release(B)
        prepare_nodes(self._coordinator, self._setting, plan)
        a = self.hold(A, plan, depth, tile.rows)
        b = a if tile.gram else self.hold(B, plan, depth, tile.columns)
        if a.place and not b.place:
            # A lies in the middle of the shared window and leaves B no room. Read again, it lies in front.
            self._coordinator.release(a.key)
            self.release_all()
            del a, b
            return self.hold(A, plan, depth, tile.rows), self.hold(B, plan, depth, tile.columns)
        return a, b

    def hold(self, operand: int, plan: Plan, depth: slice, columns: slice) -> Part:
        held = self._held.get(operand)
        if held and (held.depth, held.columns) == (depth, columns):
            return held
        del held
        self._release(operand)
        coordinator, matrix, arithmetic = self._coordinator, self._matrices[operand], plan.problem.arithmetic
        whole = (depth.stop - depth.start, columns.stop - columns.start) == matrix.shape
        forms = self._resident if operand == A and whole and self._resident is not None else {}
        in_place, density = self._is_read_in_place(plan), plan.problem.densities[operand]
        form = arithmetic, in_place, density is not None
        part = forms.get(form)
        if part is None and density is not None:
            most = most_entries(density, self.step.depth, (self.step.rows, self.step.columns)[operand])
            part = read_sparse_part(matrix, depth, columns, arithmetic, coordinator.new_key(), most)
        elif part is None or part.place:
            key, shape = part.key if part else coordinator.new_key(), packed_shape(depth, columns, arithmetic)
            limit = self._setting.budget.for_pieces
            room = coordinator.lend(key, shape, arithmetic.operand_type, limit) if in_place else None
            if not (part and room and room[2]):
                try:
                    part = read_part(
                        matrix, depth, columns, arithmetic, key, room and room[:2], coordinator.threads
                    )
                except BaseException:
                    coordinator.release(key)
                    raise
        self._held[operand] = forms[form] = part
        return part

    def fitted(self, plan: Plan, a: Part, b: Part) -> Plan:
        """The plan for these very parts, since the entries of sparse ones decide its sizes."""
        if not plan.problem.is_sparse:
            return plan
        load_kernels(plan.problem.arithmetic)
        return with_entries(plan, counter_for(a, b))

    def is_resident(self, part: Part) -> bool:
        return part in (self._resident or {}).values()

    def round(self, plan: Plan, a: Part, b: Part) -> Round:
        kept = [a.key] if self.is_resident(a) or self._setting.reuses_a(plan, self.step) else []
        return self._setting.round(plan, {A: a.key, B: b.key}, frozenset(kept))

    def access(self, plan: Plan, a: Part, b: Part, assembly: Assembly, from_files: bool) -> Access:
        parts, arithmetic = {A: a, B: b}, plan.problem.arithmetic
        in_place = self._is_read_in_place(plan)
        own_process = in_place and self._coordinator.link.in_process
        places = {
            operand: part.operand.values if own_process else part.place for operand, part in parts.items()
        }
        readers: dict[int, Callable[[Block], Callable[[np.ndarray], None]]] = {
            operand: partial(SparseFileBlock.of, part)
            if part.is_sparse
            else partial(FileBlock.of, part, assembly.scales(operand))
            for operand, part in parts.items()
            if from_files and part.unchanged
        }
        # Columns that repeat one value have larger rounding errors. A symbol can bear one such pair only.
        repetitive = a.repetitive_columns * b.repetitive_columns > 1 if plan.encoded else False
        terms = math.prod(astuple(self._setting.problem.shape))
        return Access(
            {operand: place for operand, place in places.items() if in_place and place is not None},
            readers,
            PairwiseFloats(arithmetic.symbol_type)
            if repetitive
            else tabulated_for(a.operand.values, b.operand.values, terms),
            assembly.rows_from if own_process and not arithmetic.exact else None,
        )

    def end_round(self, plan: Plan) -> None:
        if not self._setting.reuses_a(plan, self.step):
            self._release(A)

    def release_all(self) -> None:
        self._release(A)
        self._release(B)

    def _release(self, operand: int) -> None:
        if part := self._held.pop(operand, None):
            self._coordinator.release(part.key, keep=self.is_resident(part))

    def _is_read_in_place(self, plan: Plan) -> bool:
        """A lone node that needs no coded block can use the master's own copy, if it is on the same host."""
        # Room in the shared window is taken before reading, when the size of a sparse part is not known.
        is_shared = self._coordinator.link.in_process or not plan.problem.is_sparse
        return len(self._setting.nodes) == 1 and not plan.encoded and is_shared

"""The numbers of one round on the master: pack pieces, take in symbols, decode and verify cells."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from hpcbpx.codes.peeling import members
from hpcbpx.engine.collect import collector_for
from hpcbpx.engine.packing import Packer
from hpcbpx.numerics.conditioning import Conditioned
from hpcbpx.numerics.recipes import decode
from hpcbpx.numerics.sparse import SparseBlock, Values
from hpcbpx.numerics.sums import slots_in
from hpcbpx.numerics.verification import (
    DECODED_SLACK,
    PLAIN_SLACK,
    Probes,
    Verifier,
    probe_groups,
    symbol_is_right,
)
from hpcbpx.plan.pieces import A, B, Piece, View
from hpcbpx.plan.tiling import Symmetry
from hpcbpx.plan.work import Cell, Plan, Segment
from hpcbpx.scheduler.events import Answer, Check


class Assembly:
    """Builds one round's product. With a resident A's `a_probes`, it verifies without reading A."""

    def __init__(
        self,
        plan: Plan,
        a: Conditioned,
        b: Conditioned,
        threads: int,
        a_probes: Probes | None = None,
        symmetry: Symmetry = Symmetry.NONE,
    ) -> None:
        self._plan = plan
        self._arithmetic = plan.problem.arithmetic
        self._threads = threads
        self._scaled = (A in plan.encoded, plan.problem.b_operand in plan.encoded)
        self._collector = collector_for(plan, symmetry, threads)
        self.product: np.ndarray | None = self._collector.product
        self.finished_rows = self._collector.finished_rows
        self._symbols: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
        """The values of coded answers, by the numbers of their cell and of the answer."""
        self._take_operands(a, b, a_probes)

    def _take_operands(self, a: Conditioned, b: Conditioned, a_probes: Probes | None) -> None:
        self._operands = (a, b)
        self._packer = Packer(
            self._plan, (a.values, b.values), (self.scales(A), self.scales(B)), self._threads
        )
        self._by_rows = a_probes is not None
        groups: dict[range, dict[tuple[range, ...], None]] = defaultdict(dict)
        for cell in self._plan.cells:
            if cell.area:
                probed = [cell.stripe.row_ranges] if a_probes else probe_groups(cell.span)
                groups[cell.stripe.depth].update(dict.fromkeys(probed))
        self._verifier = Verifier(
            b if a_probes else a,
            a_probes or Probes(self._arithmetic, b),
            {key: list(own) for key, own in groups.items()},
        )

    def has_operands(self) -> bool:
        return True

    def scales(self, operand: int) -> np.ndarray | None:
        return self._operands[operand].scales if self._scaled[operand] else None

    def pack(self, piece: Piece, part: range | None = None) -> np.ndarray:
        return self._packer.whole(piece) if part is None else self._packer.slice(piece, part)

    def rows_from(self, segment: Segment) -> np.ndarray:
        """The columns of C that a plain segment covers, from its first row to the end."""
        rows, columns = segment.rectangle
        return self._collector.target(segment.cell)[rows.start :, columns.start : columns.stop]

    def store(self, answers: Sequence[Answer], payload: np.ndarray | None) -> None:
        if payload is None:  # it was computed in place
            return
        rest = payload.view(self._arithmetic.symbol_type)
        for answer in answers:
            segment = answer.segment
            rows, columns = segment.shape
            values, rest = rest[: rows * columns].reshape(rows, columns), rest[rows * columns :]
            if not segment.share.coded:
                edges = segment.share.edges
                for run in answer.accepted_runs():
                    first = edges[run.start] - edges[segment.start]
                    self._in_product(run)[...] = values[first : first + run.shape[0]]
            elif answer.accepted:
                self._symbols[segment.cell.number][answer.number] = values

    def settle(self, check: Check) -> tuple[int, ...] | None:
        """Decode and verify a cell. Returns None if it is right, and otherwise the wrong answers' numbers."""
        cell, system = check.cell, check.cell.stripe.system
        target, rows = self._collector.target(cell), cell.stripe.row_ranges
        decoded = bool(system.wanted & ~check.known)
        if decoded:
            recipe = system.recipe(check.known, check.coded)
            symbols = self._symbol_slots(check)
            slots = np.array([symbols[index] for index in recipe.symbols], np.int64).reshape(-1, 4)
            decode(system, recipe, slots_in(target, cell.rectangles()), slots, self._threads)
        self._rescale(
            cell,
            *(x.unscales if scaled else None for x, scaled in zip(self._operands, self._scaled, strict=True)),
        )
        slack = DECODED_SLACK if decoded else PLAIN_SLACK
        if self._by_rows:
            right = self._verifier.accepts(target.T, cell.stripe.depth, [cell.span], rows, slack)
        else:
            right = all(
                self._verifier.accepts(target, cell.stripe.depth, rows, part, slack)
                for part in probe_groups(cell.span)
            )
        if not right:
            self._rescale(cell, self.scales(A), self.scales(B))
            return tuple(answer.number for answer in check.answers if not self._is_right(answer))
        self._symbols.pop(cell.number, None)
        self._collector.accept(cell)
        return None

    def _in_product(self, run: Segment) -> np.ndarray:
        return self.rows_from(run)[: run.shape[0]]

    def _symbol_slots(self, check: Check) -> dict[int, np.ndarray]:
        slots = {}
        for answer in check.answers:
            segment = answer.segment
            if segment.share.coded:
                values = self._symbols[check.cell.number][answer.number]
                edges = np.array(segment.share.edges[segment.start : segment.stop + 1])
                edges -= edges[0]
                sides = np.zeros_like(edges[1:])
                own = slots_in(
                    values, np.stack([edges[:-1], edges[1:], sides, sides + values.shape[1]], axis=1)
                )
                first = segment.share.first + segment.start
                slots.update({index: own[index - first] for index in members(answer.accepted)})
        return slots

    def _rescale(self, cell: Cell, by_row: np.ndarray | None, by_column: np.ndarray | None) -> None:
        if by_row is None and by_column is None:
            return
        columns = slice(cell.span.start, cell.span.stop)
        with np.errstate(all="ignore"):
            for part in cell.stripe.row_ranges:
                block = self._collector.target(cell)[part.start : part.stop, columns]
                if by_row is not None:
                    block *= by_row[part.start : part.stop, None]
                if by_column is not None:
                    block *= by_column[columns]

    def _is_right(self, answer: Answer) -> bool:
        segment = answer.segment
        if segment.share.coded:
            parts = [(segment, self._symbols[segment.cell.number][answer.number])]
        else:
            parts = [(run, self._in_product(run)) for run in answer.accepted_runs()]
        return all(
            symbol_is_right(
                self._arithmetic,
                values,
                [(self._view(a), self._view(b)) for a, b in part.factors],
                PLAIN_SLACK,
            )
            for part, values in parts
            if values.size
        )

    def _view(self, view: View) -> Values:
        packed = self.pack(view.piece)
        if self._plan.is_sparse(view.piece):
            block = SparseBlock.in_bytes(packed[0], view.piece.shape, self._arithmetic.operand_type)
            return block[:, view.start : view.stop]
        return packed[:, view.start : view.stop]

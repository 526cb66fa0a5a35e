"""The numbers of one round on the master: pack pieces, take in symbols, decode and verify cells."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from hpcbpx.codes.peeling import members
from hpcbpx.engine.arrays import copy_block
from hpcbpx.host import scratch
from hpcbpx.host.pages import fault_in
from hpcbpx.numerics.conditioning import Conditioned
from hpcbpx.numerics.recipes import decode
from hpcbpx.numerics.sums import slots_in
from hpcbpx.numerics.verification import Probes, Verifier, probe_groups, symbol_is_right
from hpcbpx.plan.pieces import A, Block, Piece, View
from hpcbpx.plan.work import Cell, Plan, Segment
from hpcbpx.scheduler.ledger import CellState, Flight

# A decoded cell is held to the bound itself, since a false alarm only has it computed again.
# A node is accused only of errors that rounding cannot explain.
_DECODED_SLACK = 1.0
_PLAIN_SLACK = 4.0


def pack_columns(values: np.ndarray, columns: Sequence[range], scales: np.ndarray | None) -> np.ndarray:
    """Those columns side by side and contiguous, without a copy if they are so already."""
    first = values[:, columns[0].start : columns[0].stop]
    if scales is None and len(columns) == 1 and first.flags.c_contiguous:
        return first
    packed = scratch.empty((len(values), sum(map(len, columns))), values.dtype)
    left = 0
    for part in columns:
        source, target = values[:, part.start : part.stop], packed[:, left : left + len(part)]
        if scales is None:
            target[...] = source
        else:
            np.multiply(source, scales[part.start : part.stop], out=target)
        left += len(part)
    return packed


class Assembly:
    """Builds `product`. With `a_probes`, which a resident A keeps, verification never reads A again."""

    def __init__(
        self, plan: Plan, a: Conditioned, b: Conditioned, threads: int, a_probes: Probes | None
    ) -> None:
        self._plan = plan
        self._arithmetic = arithmetic = plan.problem.arithmetic
        self._threads = threads
        self._operands = (a, b)
        self._scaled = (A in plan.mixed, plan.problem.b_operand in plan.mixed)
        shape = plan.problem.shape
        self.product = (np.zeros if plan.summed else np.empty)(
            (shape.rows, shape.columns), arithmetic.symbol_type
        )
        if len(plan.bands) > 1:  # the first mirror images would touch most pages, on one thread
            fault_in(self.product, threads)
        self._unverified = np.full(shape.rows, shape.columns)
        self._partial_sums: dict[Cell, np.ndarray] = {}
        self._symbols: dict[Cell, dict[Flight, np.ndarray]] = defaultdict(dict)
        self._broadcast: dict[Piece, np.ndarray] = {}
        self._by_rows = a_probes is not None
        groups: dict[range, dict[tuple[range, ...], None]] = defaultdict(dict)
        for cell in plan.cells:
            if cell.area:
                probed = [cell.stripe.row_ranges] if a_probes else probe_groups(cell.span)
                groups[cell.stripe.depth].update(dict.fromkeys(probed))
        self._verifier = Verifier(
            b if a_probes else a,
            a_probes or Probes(arithmetic, b),
            {key: list(own) for key, own in groups.items()},
        )

    def scales(self, operand: int) -> np.ndarray | None:
        return self._operands[operand].scales if self._scaled[operand] else None

    def pack(self, piece: Piece) -> np.ndarray:
        if piece in self._broadcast:
            return self._broadcast[piece]
        if not isinstance(piece, Block):
            mix = scratch.empty(piece.shape, self._arithmetic.operand_type)
            piece.encoding.run(
                self._arithmetic, mix, [self.pack(source) for source in piece.sources], self._threads
            )
            return mix
        rows = self._operands[piece.operand].values[piece.depth.start : piece.depth.stop]
        packed = pack_columns(rows, piece.columns, self.scales(piece.operand))
        if piece.operand == self._plan.problem.b_operand and not self._plan.summed:
            self._broadcast[piece] = packed
        return packed

    def store(self, flights: Sequence[Flight], payload: np.ndarray | None) -> None:
        if payload is None:  # it was computed in place
            return
        rest = payload.view(self._arithmetic.symbol_type)
        for flight in flights:
            segment = flight.segment
            rows, columns = segment.shape
            values, rest = rest[: rows * columns].reshape(rows, columns), rest[rows * columns :]
            if not segment.lane.coded:
                edges = segment.lane.edges
                for run in _runs(flight):
                    first = edges[run.start] - edges[segment.start]
                    self._in_product(run)[...] = values[first : first + run.shape[0]]
            elif flight.accepted:
                self._symbols[segment.cell][flight] = values

    def settle(self, state: CellState) -> Collection[Flight] | None:
        """Decode and verify the cell. Returns None if it is right, and otherwise the answers to blame."""
        cell, system = state.cell, state.system
        target, rows = self._target(cell), cell.stripe.row_ranges
        decoded = bool(system.wanted & ~state.known)
        if decoded:
            recipe = system.recipe(state.known, state.coded)
            symbols = self._symbol_slots(state)
            slots = np.array([symbols[index] for index in recipe.symbols], np.int64).reshape(-1, 4)
            decode(system, recipe, slots_in(target, cell.rectangles()), slots, self._threads)
        a, b = self._operands
        self._rescale(
            cell, *(x.unscales if scaled else None for x, scaled in zip((a, b), self._scaled, strict=True))
        )
        slack = _DECODED_SLACK if decoded else _PLAIN_SLACK
        if self._by_rows:
            right = self._verifier.accepts(target.T, cell.stripe.depth, [cell.span], rows, slack)
        else:
            right = all(
                self._verifier.accepts(target, cell.stripe.depth, rows, part, slack)
                for part in probe_groups(cell.span)
            )
        if not right:
            self._rescale(cell, self.scales(0), self.scales(1))
            return [flight for flight in state.arrived if not self._is_right(flight)]
        self._symbols.pop(cell, None)
        if self._plan.summed:
            self._arithmetic.add(self.product, self._partial_sums.pop(cell))
            return None
        columns = slice(cell.span.start, cell.span.stop)
        for part in rows:
            self._unverified[part.start : part.stop] -= len(cell.span)
            if self._plan.bands and part.start < columns.start:
                block = self.product[part.start : part.stop, columns]
                copy_block(self.product[columns, part.start : part.stop], block.T)
                self._unverified[columns] -= len(part)
        return None

    @property
    def finished_rows(self) -> np.ndarray:
        """The first rows of `product`, as far as all their entries are verified."""
        unfinished = self._unverified > 0
        return self.product[: unfinished.argmax()] if unfinished.any() else self.product

    def _target(self, cell: Cell) -> np.ndarray:
        if not self._plan.summed:
            return self.product
        if cell not in self._partial_sums:
            self._partial_sums[cell] = scratch.empty(self.product.shape, self.product.dtype)
        return self._partial_sums[cell]

    def rows_from(self, run: Segment, count: int) -> np.ndarray:
        stripe, first = run.cell.stripe, run.lane.first + run.start
        top, columns = stripe.rows[first, 0], run.cell.columns[stripe.column_blocks[first]]
        return self._target(run.cell)[top : top + count, columns.start : columns.stop]

    def _in_product(self, run: Segment) -> np.ndarray:
        return self.rows_from(run, run.shape[0])

    def _symbol_slots(self, state: CellState) -> dict[int, np.ndarray]:
        slots = {}
        for flight in state.arrived:
            segment = flight.segment
            if segment.lane.coded and flight.accepted:
                values = self._symbols[state.cell][flight]
                edges = np.array(segment.lane.edges[segment.start : segment.stop + 1])
                edges -= edges[0]
                sides = np.zeros_like(edges[1:])
                own = slots_in(
                    values, np.stack([edges[:-1], edges[1:], sides, sides + values.shape[1]], axis=1)
                )
                first = segment.lane.first + segment.start
                slots.update({index: own[index - first] for index in members(flight.accepted)})
        return slots

    def _rescale(self, cell: Cell, by_row: np.ndarray | None, by_column: np.ndarray | None) -> None:
        if by_row is None and by_column is None:
            return
        columns = slice(cell.span.start, cell.span.stop)
        with np.errstate(all="ignore"):
            for part in cell.stripe.row_ranges:
                block = self._target(cell)[part.start : part.stop, columns]
                if by_row is not None:
                    block *= by_row[part.start : part.stop, None]
                if by_column is not None:
                    block *= by_column[columns]

    def _is_right(self, flight: Flight) -> bool:
        segment = flight.segment
        if not segment.lane.coded:
            answers = [(run, self._in_product(run)) for run in _runs(flight)]
        else:
            answers = [(segment, self._symbols[segment.cell][flight])] if flight.accepted else []
        return all(
            symbol_is_right(
                self._arithmetic,
                values,
                [(self._view(a), self._view(b)) for a, b in part.factors],
                _PLAIN_SLACK,
            )
            for part, values in answers
            if values.size
        )

    def _view(self, view: View) -> np.ndarray:
        return self.pack(view.piece)[:, view.start : view.stop]


def _runs(flight: Flight) -> Iterator[Segment]:
    """The runs of a flight's symbols that were accepted."""
    segment, rest = flight.segment, flight.accepted >> flight.segment.lane.first
    while rest:
        carried = rest + (rest & -rest)
        start, stop = (rest & -rest).bit_length() - 1, (carried & -carried).bit_length() - 1
        yield Segment(segment.cell, segment.lane, start, stop)
        rest &= carried

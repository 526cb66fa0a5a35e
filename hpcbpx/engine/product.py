"""One whole product on the master: tile by tile and round by round, from two matrices to a sink."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hpcbpx.engine.arrays import Conjugated, TransposedSink
from hpcbpx.engine.assembly import Assembly
from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.report import make_report
from hpcbpx.engine.setting import Setting
from hpcbpx.engine.staging import FileBlock, Tile, packed_shape, read_tile
from hpcbpx.errors import InputError
from hpcbpx.matrix import Matrix, Sink, Unfinished
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.conditioning import restore
from hpcbpx.numerics.overflow import FitCheck
from hpcbpx.numerics.pairwise import PairwiseFloats
from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.options import Options
from hpcbpx.plan.pieces import A, B, Block
from hpcbpx.plan.rounds import spans
from hpcbpx.plan.work import Plan, Shape
from hpcbpx.scheduler.round import Round, Tally

Shelf = dict[tuple[Arithmetic, bool], Tile]
"""The forms in which a resident A is kept, by arithmetic and by whether it lies in shared memory."""


class Product:
    """AᵀB for A of shape (depth, rows) and B of shape (depth, columns). Passing `a is b` means a Gram matrix.

    Creating one checks the options. With `shelf`, A is resident; with `direct`, workers read the files.
    """

    def __init__(
        self,
        coordinator: Coordinator,
        a: Matrix,
        b: Matrix,
        options: Options,
        shelf: Shelf | None = None,
        direct: bool = False,
    ) -> None:
        if options.conjugate and a.dtype.kind == "c":
            a = Conjugated(a)
        self.arithmetic = arithmetic_for(a.dtype, b.dtype, options.modulus)
        self.shape = Shape(a.shape[0], a.shape[1], b.shape[1])
        self.setting = Setting.of(
            coordinator.layout, options, self.shape, self.arithmetic, a is b, shelf is not None
        )
        self._coordinator = coordinator
        self._matrices = (b, a) if self.setting.swapped else (a, b)
        self._shelf = shelf
        self._direct = direct
        self._tile = self.setting.tile()
        whole = self.setting.problem.shape
        self._first_plan = self.setting.plan(self._tile, a is b and self._tile.rows == whole.rows)
        self.warnings = [*self.setting.scheme.warnings, *self._first_plan.warnings]
        coordinator.drill(self.setting.nodes, dict(options.straggle))
        self._tiles: dict[int, Tile] = {}
        self._tally = Tally.within(self.setting.budget.master)
        self._phases = dict.fromkeys(("read", "multiply", "write"), 0.0)
        self._rounds = 0
        self._began = coordinator.link.now()

    @property
    def operations(self) -> float:
        """Those of a plain GEMM, whatever the scheme spends or symmetry saves."""
        per_term = 8.0 if self.arithmetic.result_type.kind == "c" else 2.0
        return per_term * self.shape.depth * self.shape.rows * self.shape.columns

    def run(self, sink: Sink, on_progress: Callable[[float], None] | None = None) -> None:
        """`on_progress` gets the share of the product that is verified."""
        self._began = self._coordinator.link.now()
        sink = TransposedSink(sink) if self.setting.swapped else sink
        a, b = self._matrices
        proposed = self._tile.rows, self._tile.columns
        if (settled := sink.begin(proposed)) != proposed:
            self._tile = self.setting.tile(settled)
        places = [
            (rows, columns)
            for rows in spans(a.shape[1], settled[0])
            for columns in spans(b.shape[1], settled[1])
        ]
        if symmetric := a is b and settled[0] == settled[1]:
            places = [(rows, columns) for rows, columns in places if rows.start <= columns.start]
        unfinished = sink.restore()
        try:
            for index, (rows, columns) in enumerate(places):
                if sink.has(rows, columns):
                    continue

                def report(share: float, index: int = index) -> None:
                    if on_progress:
                        on_progress((index + share) / len(places))

                resumed = (
                    unfinished
                    if unfinished and (unfinished.rows, unfinished.columns) == (rows, columns)
                    else None
                )
                values = self._sum_rounds(rows, columns, resumed, sink, report)
                with self.phase("write"):
                    # The mirror image goes first: the tile itself is what marks both as done.
                    if symmetric and rows != columns and not sink.has(columns, rows):
                        sink.write(columns, rows, values.T)
                    sink.write(rows, columns, values)
                del values
        finally:
            for operand in list(self._tiles):
                self._drop(operand)

    def preload(self) -> None:
        """Put a resident A on the nodes, if all of it fits there."""
        a, plan = self._matrices[0], self._first_plan
        if all(a.shape) and self._tile == self.setting.problem.shape:
            tile = self._stage(A, slice(0, a.shape[0]), slice(0, a.shape[1]), plan)
            assembly = Assembly(plan, tile.operand, tile.operand, self._coordinator.threads, tile.probes)
            self._coordinator.preload(self._round(plan, tile, tile, assembly), assembly)
            self._drop(A)

    def report(self) -> dict[str, Any]:
        seconds = self._coordinator.link.now() - self._began
        return make_report(self._coordinator, self.setting, self.shape, self._tally, self._began, seconds) | {
            "code": self._first_plan.code,
            "rounds": self._rounds,
            "phases": self._phases,
            "gflops": self.operations / max(seconds, 1e-9) / 1e9,
            "warnings": self.warnings,
        }

    def _sum_rounds(
        self,
        rows: slice,
        columns: slice,
        resumed: Unfinished | None,
        sink: Sink,
        report: Callable[[float], None],
    ) -> np.ndarray:
        arithmetic, depth = self.arithmetic, self.shape.depth
        total = np.array(resumed.values, arithmetic.symbol_type, order="C") if resumed else None
        bound = math.inf if resumed else 0.0
        for part in spans(depth, self._tile.depth * arithmetic.packing, resumed.depth if resumed else 0):

            def report_round(share: float, part: slice = part) -> None:
                report((part.start + share * (part.stop - part.start)) / depth)

            product, a, b = self._multiply(part, rows, columns, sink, report_round)
            if total is None:
                total = product
            else:
                arithmetic.add(total, product)
            if arithmetic.exact and not arithmetic.modulus:
                bound += (part.stop - part.start) * a.magnitude * b.magnitude
            del product, a, b
            if part.stop < depth:
                with self.phase("write"):
                    sink.save(Unfinished(rows, columns, part.stop, total))
        if total is None:
            return np.zeros((rows.stop - rows.start, columns.stop - columns.start), arithmetic.result_type)
        if arithmetic.exact and not arithmetic.modulus and not bound < 2.0**62:
            self._check_fit(rows, columns, total)
        return total.astype(arithmetic.result_type, copy=False)

    def _multiply(
        self, depth: slice, rows: slice, columns: slice, sink: Sink, report: Callable[[float], None]
    ) -> tuple[np.ndarray, Tile, Tile]:
        gram = self._matrices[0] is self._matrices[1] and rows == columns
        shape = Shape(*packed_shape(depth, rows, self.arithmetic), columns.stop - columns.start)
        plan = self.setting.plan(shape, gram)
        with self.phase("read"):
            self._drop(B)
            a = self._stage(A, depth, rows, plan)
            b = a if gram else self._stage(B, depth, columns, plan)
            if a.place and not b.place:
                # A splits the shared window in two. Read anew, it lies at the front.
                self._coordinator.forget(a.token)
                self._drop(A)
                self._drop(B)
                del a, b
                a, b = self._stage(A, depth, rows, plan), self._stage(B, depth, columns, plan)
        with self.phase("multiply"):
            probes = a.probes if self._is_shelved(a) else None
            assembly = Assembly(plan, a.operand, b.operand, self._coordinator.threads, probes)
            is_final = depth == slice(0, self.shape.depth) and a.unchanged and b.unchanged

            def on_verified(share: float) -> None:
                report(share)
                # After the last cell, stragglers are cut off first.
                if is_final and share < 1 and len(first_rows := assembly.finished_rows):
                    sink.write_ahead(rows, columns, first_rows)

            self._coordinator.run(self._round(plan, a, b, assembly), assembly, self._tally, on_verified)
            restore(assembly.product, a.operand, b.operand)
        if plan.summed:  # the round gave up A's room in shared memory
            self._drop(A)
        self._rounds += 1
        return assembly.product, a, b

    def _round(self, plan: Plan, a: Tile, b: Tile, assembly: Assembly) -> Round:
        tiles = {A: a, B: b}
        # The next round may use the same tile of A. Nodes get rid of it when it is dropped here.
        kept = [a.token] if self._is_shelved(a) or not plan.summed else []
        round_ = self.setting.round(plan, {A: a.token, B: b.token}, frozenset(kept))
        if len(self.setting.nodes) == 1 and not plan.mixed:
            in_process = self._coordinator.link.in_process
            places = {
                operand: tile.operand.values if in_process else tile.place for operand, tile in tiles.items()
            }
            round_.lent = {operand: place for operand, place in places.items() if place is not None}
            if in_process and not self.arithmetic.exact:
                round_.destination = assembly.rows_from
        # Errors of one such column are within the bound; it takes several in one symbol to leave it.
        if (
            plan.mixed
            and a.repetitive_columns
            and b.repetitive_columns
            and a.repetitive_columns + b.repetitive_columns > 2
        ):
            round_.kernel = PairwiseFloats(self.arithmetic.symbol_type)

        def reader(block: Block) -> FileBlock | None:
            return FileBlock.of(tiles[block.operand], block, assembly.scales(block.operand))

        round_.reader = reader if self._direct else None
        return round_

    def _stage(self, operand: int, depth: slice, columns: slice, plan: Plan) -> Tile:
        coordinator, matrix = self._coordinator, self._matrices[operand]
        held = self._tiles.get(operand)
        if held and (held.depth, held.columns) == (depth, columns) and not plan.summed:
            return held
        del held
        self._drop(operand)
        share = len(self.setting.nodes) == 1 and not plan.mixed
        whole = (depth.stop - depth.start, columns.stop - columns.start) == matrix.shape
        shelf = self._shelf if operand == A and whole else None
        tile = shelf.get((self.arithmetic, share)) if shelf else None
        if tile and tile.place and not coordinator.take_up(tile.token):
            tile = None
        if tile is None:
            token, shape = coordinator.new_token(), packed_shape(depth, columns, self.arithmetic)
            limit = self.setting.budget.for_pieces
            room = coordinator.lend(token, shape, self.arithmetic.operand_type, limit) if share else None
            try:
                tile = read_tile(matrix, depth, columns, self.arithmetic, token, room, coordinator.threads)
            except BaseException:
                coordinator.forget(token)
                raise
        if shelf is not None:
            shelf[self.arithmetic, share] = tile
        self._tiles[operand] = tile
        return tile

    def _is_shelved(self, tile: Tile) -> bool:
        return bool(self._shelf and tile in self._shelf.values())

    def _drop(self, operand: int) -> None:
        if tile := self._tiles.pop(operand, None):
            (self._coordinator.set_aside if self._is_shelved(tile) else self._coordinator.forget)(tile.token)

    def _check_fit(self, rows: slice, columns: slice, wrapped: np.ndarray) -> None:
        a, b = self._matrices
        check = FitCheck(wrapped.shape[1])
        for part in spans(self.shape.depth, max(1, self._tile.depth // 2)):
            check.add(a.read(part, rows), b.read(part, columns))
        if not check.fits(wrapped):
            raise InputError(
                "the result overflows: an entry of C does not fit in int64; "
                "convert an operand to floating point, or give a modulus"
            )

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = self._coordinator.link.now()
        yield
        self._phases[name] += self._coordinator.link.now() - start

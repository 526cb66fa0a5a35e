"""Turn the scheduler's commands, which name pieces and offsets, into orders that a worker can carry out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.plan.pieces import Block, Piece, View
from hpcbpx.plan.work import Plan, Segment
from hpcbpx.protocol import messages
from hpcbpx.protocol.messages import Factor, Location, Order, Place, SparseLocation, part_of
from hpcbpx.scheduler import events


@dataclass(frozen=True)
class Access:
    """What the workers of one round may do besides receiving pieces and returning answers."""

    in_place: Mapping[int, Place] = field(default_factory=dict)
    """Operands that the only node reads where the master has them."""
    readers: Mapping[int, Callable[[Block], Callable[[np.ndarray], None]]] = field(default_factory=dict)
    """For operands on a shared file system, a function that says how to read a block."""
    kernel: Arithmetic | None = None
    """Multiplies in place of the plan's arithmetic."""
    destination: Callable[[Segment], np.ndarray] | None = None
    """Gives a worker in the master's own process the rows of C from a segment's first one on."""


@dataclass(frozen=True)
class Translator:
    """Makes the orders of one round."""

    round: int
    plan: Plan
    access: Access

    def orders_for(self, command: events.RoundOrder) -> list[tuple[int, Order]]:
        """The ranks that must hear of the command, each with its order."""
        order: Order
        match command:
            case events.CancelJobs():
                order = messages.Cancel(list(command.tickets))
            case events.AskForLife():
                order = messages.Ping(command.ticket, self.round)
            case events.SendPiece(_, ticket, piece, offset, part):
                target = self._location(piece, offset) if part is None else _bytes_at(offset, part)
                order = messages.Load(ticket, self.round, target, is_slice=part is not None)
            case events.RelayPiece(rank, ticket, _, offset, part, source, source_ticket, source_offset):
                target, copy = _bytes_at(offset, part), _bytes_at(source_offset, part)
                return [
                    (rank, messages.Load(ticket, self.round, target, source, is_slice=True)),
                    (source, messages.Forward(source_ticket, self.round, copy, rank, ticket)),
                ]
            case events.ReadPiece(_, ticket, block, offset):
                fill = self.access.readers[block.operand](block)
                order = messages.Read(ticket, self.round, self._location(block, offset), fill)
            case events.EncodePiece(_, ticket, coded, offsets):
                target = self._location(coded, offsets[coded])
                sources = [self._place(source, offsets) for source in coded.sources]
                arithmetic = self.plan.problem.arithmetic
                order = messages.Encode(ticket, self.round, arithmetic, target, sources, coded.encoding)
            case events.MultiplyBatch():
                order = self._multiply(command)
        return [(command.rank, order)]

    def _multiply(self, batch: events.MultiplyBatch) -> messages.Multiply:
        gemms: list[tuple[Segment, list[tuple[View, View]]]] = []
        for previous, segment in zip([None, *batch.segments], batch.segments, strict=False):
            if previous and segment.continues(previous):
                first, ((left, right),) = gemms[-1]
                gemms[-1] = first, [(left._replace(stop=segment.factors[0][0].stop), right)]
            else:
                gemms.append((segment, segment.factors))

        def place(view: View) -> Factor:
            piece, whole = view.piece, self._place(view.piece, batch.offsets)
            depth, columns = range(piece.shape[0]), range(view.start, view.stop)
            if isinstance(whole, Location) and self.plan.is_sparse(piece):
                return SparseLocation(whole, piece.shape, self.plan.problem.arithmetic.operand_type, columns)
            return part_of(whole, depth, columns)

        products = [[(place(left), place(right)) for left, right in pairs] for _, pairs in gemms]
        kernel = self.access.kernel or self.plan.problem.arithmetic
        order = messages.Multiply(batch.ticket, self.round, kernel, products)
        if (rows_from := self.access.destination) and not any(part.share.coded for part in batch.segments):
            heights = (height for height, _ in order.shapes)
            order.destinations = [
                rows_from(first)[:height] for (first, _), height in zip(gemms, heights, strict=True)
            ]
        return order

    def _place(self, piece: Piece, offsets: Mapping[Piece, int]) -> Place:
        if isinstance(piece, Block) and piece not in offsets:
            return part_of(self.access.in_place[piece.operand], piece.depth, piece.columns[0])
        return self._location(piece, offsets[piece])

    def _location(self, piece: Piece, offset: int) -> Location:
        if self.plan.is_sparse(piece):
            return Location.packed(offset, (1, self.plan.size_of(piece)), np.dtype(np.uint8))
        return Location.packed(offset, piece.shape, self.plan.problem.arithmetic.operand_type)


def _bytes_at(offset: int, part: range) -> Location:
    return Location.packed(offset + part.start, (1, len(part)), np.dtype(np.uint8))

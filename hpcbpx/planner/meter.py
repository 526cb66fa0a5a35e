"""What a round without numbers would cost the master in time and memory, and the workers in memory."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence

import numpy as np

from hpcbpx.plan.pieces import Block, Piece
from hpcbpx.plan.work import Cell
from hpcbpx.runtime.drivers.virtual import Behaviour, Machine, VirtualLink
from hpcbpx.runtime.layout import Layout
from hpcbpx.runtime.ledger import CellState, Flight
from hpcbpx.runtime.messages import Load, Multiply, Order, Reply
from hpcbpx.runtime.round import Round

_NOTHING = np.empty(0)
# Waking the master less often while all are silent keeps a long wait cheap to simulate.
_OVERSLEEP = 0.05


class Meter(VirtualLink):
    """A virtual link that also stands in for the `Assembly`, and counts the copies that it would make.

    Each node stands for `scale` nodes, which all burden the one master.
    """

    def __init__(
        self, layout: Layout, machine: Machine, behaviours: dict[int, Behaviour], scale: float
    ) -> None:
        super().__init__(layout, machine, behaviours, numbers=False)
        self.master_peak = 0.0
        self.largest_answer: Counter[int] = Counter()
        self.seeded = 0
        """Bytes from the master that nodes pass on, which a larger cluster does not multiply."""
        self._scale = scale
        self._heard = 0.0
        self._pieces: list[Piece] = []
        self._under_way: dict[tuple[int, int], float] = {}
        self._seeds: set[tuple[int, int]] = set()
        self._copies = 0.0

    def begin(self, round_: Round, held: float) -> None:
        """The master starts this round with `held` bytes of tiles."""
        self._round = round_
        self._held = held
        self._broadcast: set[Piece] = set()
        self._symbols: dict[Cell, float] = {}
        self._product_touched = False

    def work_through(self, size: float) -> None:
        self.spend(size / self._machine.copy_rate)

    def send(self, rank: int, orders: list[Order], pieces: dict[int, Callable[[], np.ndarray]]) -> None:
        for order in orders:
            if isinstance(order, Multiply):
                self.largest_answer[rank] = max(self.largest_answer[rank], order.answer_bytes)
        super().send(rank, orders, {})
        for ticket, pack in pieces.items():
            pack()
            self._count_packing(self._pieces.pop(), (rank, ticket))

    def receive(self, until: float) -> Reply | None:
        if until > self.now():
            until = max(until, self.now() + _OVERSLEEP * (self.now() - self._heard))
        if reply := super().receive(until):
            self._heard = self.now()
            self._copies -= self._under_way.pop((reply.rank, reply.ticket), 0.0)
            self._seeds.discard((reply.rank, reply.ticket))
        return reply

    def pack(self, piece: Piece) -> np.ndarray:
        self._pieces.append(piece)
        return _NOTHING

    def store(self, flights: Sequence[Flight], payload: np.ndarray | None) -> None:
        problem = self._round.plan.problem
        itemsize, answer = problem.arithmetic.symbol_type.itemsize, 0
        if not self._product_touched:
            self._product_touched = True
            self._held += self._scale_of_c * problem.shape.rows * problem.shape.columns * itemsize
        for flight in flights:
            segment = flight.segment
            size = math.prod(segment.shape) * itemsize
            answer += size
            if flight.accepted and (segment.lane.coded or self._round.plan.summed):
                self._symbols[segment.cell] = self._symbols.get(segment.cell, 0.0) + self._scale * size
                self._held += self._scale * size
        self.work_through(self._scale * answer)
        self._note_peak(answer)

    def settle(self, state: CellState) -> Collection[Flight] | None:
        symbols = self._symbols.pop(state.cell, 0.0)
        self._held -= symbols
        verified = self._scale * state.cell.area * self._round.plan.problem.arithmetic.symbol_type.itemsize
        self.work_through(verified / 2 + (verified + symbols) * bool(symbols))
        return None

    @property
    def _scale_of_c(self) -> float:
        return 1.0 if self._round.plan.summed else self._scale

    def _weight(self, rank: int, job: Load | Multiply) -> float:
        return 1.0 if (rank, job.ticket) in self._seeds else self._scale

    def _count_packing(self, piece: Piece, message: tuple[int, int]) -> None:
        plan = self._round.plan
        size = self._size(piece)
        shared = piece.operand == plan.problem.b_operand and not plan.summed
        if shared and self._round.relay:
            self._seeds.add(message)
            self.seeded += size
        if isinstance(piece, Block):
            width = (plan.problem.shape.rows, plan.problem.shape.columns)[piece.operand]
            if piece.columns == (range(width),) or piece in self._broadcast:
                return
            if shared:
                self._broadcast.add(piece)
                self._held += size
                self.work_through(size)
                self._note_peak()
                return
        else:
            self.work_through(self._scale * sum(map(self._size, piece.sources)))
        self._under_way[message] = self._scale * size
        self._copies += self._scale * size
        self.work_through(self._scale * size)
        self._note_peak()

    def _size(self, piece: Piece) -> int:
        return math.prod(piece.shape) * self._round.plan.problem.arithmetic.operand_type.itemsize

    def _note_peak(self, passing: float = 0.0) -> None:
        self.master_peak = max(self.master_peak, self._held + self._copies + passing)

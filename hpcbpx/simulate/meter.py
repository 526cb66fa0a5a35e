"""What a round without numbers would cost the master in time and memory, and the workers in memory."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from hpcbpx.plan.layout import Layout
from hpcbpx.plan.pieces import Block, Piece
from hpcbpx.protocol.messages import Job, Load, Multiply, Order, Reply
from hpcbpx.scheduler.events import Answer, Check, Round
from hpcbpx.simulate.virtual import Behaviour, Machine, VirtualLink

_NOTHING = np.empty(0)
# Waking the master less often while all are silent keeps a long wait cheap to simulate.
_OVERSLEEP = 0.05

_Message = tuple[int, int]
"""A rank and a ticket."""
_Owner = _Message | Piece | int
"""What a copy on the master is kept for. A number is a cell's."""


class Meter(VirtualLink):
    """A virtual link that also stands in for the `Assembly`, and counts the copies that it would make.

    Each node stands for `scale` nodes, which all burden the one master.
    """

    product: np.ndarray | None = None

    def __init__(
        self,
        layout: Layout,
        machine: Machine,
        behaviours: dict[int, Behaviour],
        scale: float,
        disk_rate: float,
    ) -> None:
        super().__init__(layout, machine, behaviours, numbers=False)
        self.scratch_peak = 0.0
        """The most that the master has held in pieces, answers and symbols."""
        self.answer_peak: Counter[int] = Counter()
        """By rank, which begins on an answer while the one before it leaves."""
        self.seeded = 0
        """Bytes from the master that nodes pass on, which a larger cluster does not multiply."""
        self._scale, self._disk_rate = scale, disk_rate
        self._heard = 0.0
        self._waited = 0.0
        """Idle seconds of the master, in which it got pages for C that are not filled yet."""
        self._pieces: list[Piece] = []
        self._last_answer: Counter[int] = Counter()
        self._seeds: set[_Message] = set()
        self._scratch: dict[_Owner, float] = {}
        self._scratch_bytes = 0.0

    def begin(self, round_: Round) -> None:
        self._round = round_
        self._waited = 0.0
        self._probed: set[range] = set()
        for owner in [owner for owner in self._scratch if isinstance(owner, Block | int)]:
            self._release(owner)

    def wait_until(self, time: float) -> None:
        self.spend(max(time - self.now(), 0.0))
        self._heard = self.now()

    def read_operands(self, size: float) -> None:
        self.read_files(size)
        self.read_through(size)  # for the norms

    def has_operands(self) -> bool:
        return True

    def read_files(self, size: float) -> None:
        self.spend(size / self._disk_rate)

    def write_file(self, size: float) -> None:
        self.spend(size / self._disk_rate)

    def work_for(self, seconds: float) -> None:
        """Keep the master's core busy for as long as a healthy one would be."""
        self.spend(seconds)

    def work_through(self, size: float) -> None:
        self.work_for(size / self._machine.copy_rate)

    def read_through(self, size: float) -> None:
        self.work_through(size / 2)

    def send(self, rank: int, orders: list[Order], pieces: dict[int, Callable[[], np.ndarray]]) -> None:
        for order in orders:
            if isinstance(order, Multiply):
                size = order.answer_bytes
                fresh = max(self._last_answer[rank] + size - self.answer_peak[rank], 0)
                self.answer_peak[rank] += fresh
                self._ranks[rank].owed += fresh / self._machine.page_rate
                self._last_answer[rank] = size
                self._hold((rank, order.ticket), self._scale * size)
        super().send(rank, orders, {})
        for load in (order for order in orders if isinstance(order, Load) and order.ticket in pieces):
            pieces[load.ticket]()
            self._count_packing(self._pieces.pop(), load, (rank, load.ticket))
            self.work_for(self._weight(rank, load) * self._machine.sending_seconds(load.target.nbytes))

    def receive(self, until: float) -> Reply | None:
        if until > self.now():
            until = max(until, self.now() + _OVERSLEEP * (self.now() - self._heard))
        start, reply = self.now(), super().receive(until)
        self._waited += self.now() - start - self._machine.message_seconds * bool(reply)
        if reply:
            self._heard = self.now()
            self._release((reply.rank, reply.ticket))
            self._seeds.discard((reply.rank, reply.ticket))
        return reply

    def pack(self, piece: Piece, part: range | None) -> np.ndarray:
        self._pieces.append(piece)
        return _NOTHING

    def store(self, answers: Sequence[Answer], payload: np.ndarray | None) -> None:
        for answer in answers:
            size = self._scale * self._round.plan.answer_size(answer.segment)
            if answer.accepted and (answer.segment.share.coded or self._round.plan.summed):
                self._hold(answer.segment.cell.number, size)
            self.work_through(size)
            self.work_for(self._machine.receiving_seconds(size))
            if answer.accepted and not self._round.plan.summed:  # each round has a new array for C
                paging = size / self._machine.page_rate
                self.work_for(max(paging - self._waited, 0.0))
                self._waited = max(self._waited - paging, 0.0)

    def settle(self, check: Check) -> tuple[int, ...] | None:
        plan, depth = self._round.plan, check.cell.stripe.depth
        if depth not in self._probed:
            self._probed.add(depth)
            rows, columns = plan.problem.shape.rows, plan.problem.shape.columns
            width = self._scale * rows + (self._scale if plan.summed else 1) * columns
            self.read_through(len(depth) * width * plan.problem.arithmetic.operand_type.itemsize)
        symbols = self._release(check.cell.number)
        verified = self._scale * check.cell.area * plan.problem.arithmetic.symbol_type.itemsize
        self.read_through(verified)
        self.work_through(verified + symbols if symbols else 0)
        return None

    def _weight(self, rank: int, job: Job) -> float:
        return 1.0 if (rank, job.ticket) in self._seeds else self._scale

    def _count_packing(self, piece: Piece, load: Load, message: _Message) -> None:
        plan = self._round.plan
        whole, size = plan.size_of(piece), load.target.nbytes
        shared = piece.operand == plan.problem.b_operand and not plan.summed
        if shared and self._round.streamed:
            self._seeds.add(message)
            self.seeded += size
        if isinstance(piece, Block):
            width = (plan.problem.shape.rows, plan.problem.shape.columns)[piece.operand]
            if piece.columns == (range(width),) or (piece in self._scratch and not load.is_slice):
                return
            if shared and not load.is_slice:
                self._hold(piece, size)
                self.work_through(size)
                return
        else:
            self.work_through(self._scale * sum(map(plan.size_of, piece.sources)) * size / whole)
        copies = 1.0 if shared and load.is_slice else self._scale
        self.work_through(copies * size)
        self._hold(message, copies * size)

    def _hold(self, owner: _Owner, size: float) -> None:
        self._scratch[owner] = self._scratch.get(owner, 0.0) + size
        self._scratch_bytes += size
        fresh = max(self._scratch_bytes - self.scratch_peak, 0)
        self.scratch_peak += fresh
        self.work_for(fresh / self._machine.page_rate)

    def _release(self, owner: _Owner) -> float:
        size = self._scratch.pop(owner, 0.0)
        self._scratch_bytes -= size
        return size

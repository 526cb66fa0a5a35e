"""Which symbols of a round have arrived, which are promised, and which would still help.

A symbol is *promised* while a batch that contains it is neither late nor cancelled.
Each cell is peeled twice, on bit masks alone. Peeling what has arrived tells when the cell can be decoded.
Peeling that and what is promised tells what to ask for next.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

from hpcbpx.codes.peeling import mask_of
from hpcbpx.plan.pieces import Piece
from hpcbpx.plan.work import Cell, Plan, Role, Segment, Share, with_symbols, work_of
from hpcbpx.scheduler.events import Answer, Check
from hpcbpx.scheduler.records import Batch
from hpcbpx.scheduler.states import COUNTED_ON


@dataclass(eq=False)
class ShareQueue:
    """Shares that one node can compute, in the order in which it should."""

    entries: list[tuple["Progress", Share]] = field(default_factory=list)
    cursor: int = 0
    """No entry before it would help. It only saves time, so a search may advance it."""


class Progress:
    """How far one cell has come. The masks `known` and `coded` are as in `System`."""

    def __init__(self, cell: Cell, stripe: int) -> None:
        self.cell = cell
        self.stripe = stripe
        self.system = cell.stripe.system
        self.known = self.promised_known = cell.empty
        self.coded = self.promised_coded = 0
        self.promises: list[tuple[Batch, Segment]] = []
        self.answers: list[Answer] = []
        self.open = 0
        """The unknowns that neither arrived nor promised symbols determine."""
        self.deficit = 0.0
        """The work that it would take to determine them."""
        self.solvable = False
        self.plain_only = False
        """Decoding missed the error bound here, so coded symbols are of no use."""
        self.rejections = 0
        self.positions: list[tuple[ShareQueue, int]] = []
        """Where its shares stand in the nodes' queues."""
        unknowns = max((self.system.wanted & ~self.known).bit_count(), 1)
        work = cell.cost * work_of(len(cell.stripe.depth), cell.height, len(cell.span))
        self.work_per_unknown = work / unknowns

    def useful(self, share: Share) -> int:
        """The share's symbols that would help, as a mask of equations if it is coded, or else of unknowns."""
        if not self.open or not share.coded:
            return self.open & share.mask
        if self.plain_only:
            return 0
        supports, equations = self.system.supports, range(share.first, share.first + share.count)
        return mask_of(index for index in equations if supports[index] & self.open) & ~self.promised_coded

    def undetermined_with(self, symbols: Iterable[tuple[Share, int]]) -> int:
        known, coded = with_symbols(self.promised_known, self.promised_coded, symbols)
        return self.system.undetermined(known, 0 if self.plain_only else coded)

    def check(self) -> Check:
        return Check(self.cell, self.known, self.coded, tuple(self.answers))


class Ledger:
    """The progress of all cells of a round, and each node's queues of shares."""

    def __init__(self, plan: Plan) -> None:
        nodes = len(plan.problem.node_sizes)
        stripes: dict[int, int] = {}
        self.cells = {
            cell.number: Progress(cell, stripes.setdefault(id(cell.stripe), len(stripes)))
            for cell in plan.cells
            if cell.area
        }
        self.unverified = set(self.cells)
        self.open_cells: dict[Progress, None] = {}
        self.deficit = 0.0
        self.stripe_deficit = [0.0] * len(stripes)
        self.backlog = [0.0] * nodes
        """The work of each node's own data that is still open."""
        self.data_queues = [ShareQueue() for _ in range(nodes)]
        self.parity_queues: list[dict[int, ShareQueue]] = [{} for _ in range(nodes)]
        """For each node, by stripe."""
        self.finished_panels: list[Piece] = []
        self._uses = Counter(view.piece for cell in plan.cells for view in cell.rights)
        self._answer_numbers = itertools.count()
        for progress in self.cells.values():
            for share in progress.cell.stripe.data_shares:
                self._enqueue(self.data_queues[share.node or 0], progress, share)
            self.recount(progress)
        # Data is computed from the first cell on, so parity starts at the last, which a straggler lacks.
        for progress in reversed(self.cells.values()):
            for share in progress.cell.stripe.shares:
                if share.role is Role.PARITY:
                    queue = self.parity_queues[share.node or 0].setdefault(progress.stripe, ShareQueue())
                    self._enqueue(queue, progress, share)

    def of(self, segment: Segment) -> Progress:
        return self.cells[segment.cell.number]

    @staticmethod
    def useful_in(queue: ShareQueue) -> Iterator[tuple[Progress, Share, int]]:
        """The entries that would help, with the masks of their useful symbols."""
        for position in range(queue.cursor, len(queue.entries)):
            progress, share = queue.entries[position]
            if useful := progress.useful(share):
                yield progress, share, useful
            elif position == queue.cursor:
                queue.cursor += 1

    def promise(self, batch: Batch, segment: Segment) -> None:
        self.of(segment).promises.append((batch, segment))
        self.recount(self.of(segment))

    def withdraw(self, batch: Batch) -> None:
        for progress in dict.fromkeys(map(self.of, batch.segments)):
            progress.promises = [promise for promise in progress.promises if promise[0] is not batch]
            self.recount(progress)

    def arrive(self, segment: Segment, rank: int, via: frozenset[int]) -> Answer:
        """The caller withdraws the segment's batch afterwards."""
        progress, share = self.of(segment), segment.share
        wanted = not progress.solvable and not (share.coded and progress.plain_only)
        accepted = segment.mask & ~(progress.coded if share.coded else progress.known) if wanted else 0
        answer = Answer(next(self._answer_numbers), rank, segment, accepted, via)
        if accepted:
            progress.answers.append(answer)
            self._set_arrived(progress, *with_symbols(progress.known, progress.coded, [(share, accepted)]))
        return answer

    def accept(self, progress: Progress) -> None:
        self.unverified.remove(progress.cell.number)
        for view in progress.cell.rights:
            self._uses[view.piece] -= 1
            if not self._uses[view.piece]:
                self.finished_panels.append(view.piece)

    def reject(self, progress: Progress, wrong: Collection[int]) -> None:
        """Forget the answers with these numbers. If none is named, forget the coded ones, or else all."""
        progress.rejections += 1
        if not wrong:
            wrong = [answer.number for answer in progress.answers if answer.segment.share.coded]
            progress.plain_only = progress.plain_only or bool(wrong)
        progress.answers = [answer for answer in progress.answers if wrong and answer.number not in wrong]
        symbols = ((answer.segment.share, answer.accepted) for answer in progress.answers)
        self._set_arrived(progress, *with_symbols(progress.cell.empty, 0, symbols))
        self.recount(progress, rewind=True)

    def recount(self, progress: Progress, rewind: bool = False) -> None:
        """Work out what the cell lacks, after a change to its answers or to a batch that is promised."""
        counted = ((part.share, part.mask) for batch, part in progress.promises if batch.state in COUNTED_ON)
        known, coded = with_symbols(progress.known, progress.coded, counted)
        if progress.plain_only:
            coded = 0
        before, now = progress.open, 0 if progress.solvable else progress.system.undetermined(known, coded)
        if rewind or now & ~before or progress.promised_coded & ~coded:
            for queue, position in progress.positions:
                queue.cursor = min(queue.cursor, position)
        progress.promised_known, progress.promised_coded, progress.open = known, coded, now
        for share in progress.cell.stripe.data_shares:
            if (before ^ now) & share.mask:
                change = (now & share.mask).bit_count() - (before & share.mask).bit_count()
                self.backlog[share.node or 0] += change * progress.work_per_unknown
        lacking = (progress.system.wanted & ~known).bit_count() - coded.bit_count()
        deficit = max(lacking, 1) * progress.work_per_unknown if now else 0.0
        self.deficit += deficit - progress.deficit
        self.stripe_deficit[progress.stripe] += deficit - progress.deficit
        progress.deficit = deficit
        if now:
            self.open_cells[progress] = None
        else:
            self.open_cells.pop(progress, None)

    @staticmethod
    def _set_arrived(progress: Progress, known: int, coded: int) -> None:
        progress.known, progress.coded = known, coded
        progress.solvable = not progress.system.undetermined(known, coded)

    @staticmethod
    def _enqueue(queue: ShareQueue, progress: Progress, share: Share) -> None:
        progress.positions.append((queue, len(queue.entries)))
        queue.entries.append((progress, share))

"""All that the scheduler knows, and the methods that keep its parts in step. Nothing here decides."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence

from hpcbpx.plan.pieces import CodedBlock, Piece
from hpcbpx.plan.work import Segment
from hpcbpx.protocol.messages import ROUND_TICKETS
from hpcbpx.scheduler import settings
from hpcbpx.scheduler.arena import Arena
from hpcbpx.scheduler.events import Round
from hpcbpx.scheduler.ledger import Ledger, Progress
from hpcbpx.scheduler.network import Network
from hpcbpx.scheduler.records import Batch, Copy, Job, Kind, MasterLink, Region, Transfer, Worker
from hpcbpx.scheduler.states import COUNTED_ON, BatchState, PieceState, move


class State:
    """The workers and their memory, which outlast a round, and the round that began last."""

    def __init__(self, ranks: Iterable[int], capacities: Sequence[int]) -> None:
        self.now = 0.0
        self.attended = 0.0
        """A clock that stands still while the master is at its own work, and so moves no slice."""
        self.workers = {rank: Worker(rank) for rank in ranks}
        self.arenas = [Arena(capacity) for capacity in capacities]
        self.lent: dict[int, Region] = {}
        """The room that the master has pinned for operands of its own, by key."""
        self.link = MasterLink()
        self.network = Network()
        self.typical_rate = settings.ASSUMED_RATE
        self.measured = False
        """Whether any worker has answered a batch, so that `typical_rate` is no longer a guess."""
        self.wrong_answers: dict[int, set[frozenset[int]]] = {}
        """For each rank that gave any, the ranks of other nodes through which their pieces came."""
        self.round_number = 0
        self.running = False

    def begin_round(self, round_: Round) -> None:
        self.round, self.plan, self.ledger = round_, round_.plan, Ledger(round_.plan)
        self.round_number += 1
        self.running = True
        self.began = self.now
        self.heard = self.reviewed = self.now
        """The time from which the timeout counts, and that of the last review."""
        self.replies_past_due = 0
        """Replies that were handled although a review was due."""
        self.whole_work = self.ledger.deficit
        self.nodes = [[self.workers[rank] for rank in node.ranks] for node in round_.nodes]
        self.idle: dict[Worker, None] = {}
        """Workers that have room for a batch and found none, the one that has waited longest first."""
        self.waiting: dict[Worker, Batch] = {}
        """The batch that is chosen for a worker, but cannot be sent until its pieces have come."""
        self.encoded: dict[int, list[CodedBlock]] = defaultdict(list)
        """By node, the coded blocks after whose encoding it can drop their sources."""
        self.lagging: set[int] = set()
        self.undecodable: list[Progress] = []
        """As of the last review: the nodes not worth waiting for, and the cells that need them."""
        self.link.backlog = 0.0
        self.network.begin_round(round_.nodes)
        for node, workers in enumerate(self.nodes):
            for worker in workers:
                worker.node = node
        for window, count in Counter(node.window for node in round_.nodes).items():
            self.arenas[window].limit = count * round_.piece_bytes

    # Jobs

    def open_job(
        self,
        worker: Worker,
        kind: Kind,
        work: float = 0.0,
        piece: Piece | None = None,
        writes: Region | None = None,
        reads: Iterable[Region] = (),
        batch: Batch | None = None,
    ) -> Job:
        while (ticket := worker.next_ticket % ROUND_TICKETS) in worker.jobs:
            worker.next_ticket += 1
        worker.next_ticket += 1
        work += settings.WORK_PER_JOB
        job = Job(worker, ticket, kind, self.round_number, self.now, work, piece, writes, tuple(reads), batch)
        worker.jobs[ticket] = job
        if not worker.queue:
            worker.since, worker.absorbed = self.now, 0.0
        if not job.moves_slice:
            worker.queue.append(job)
        worker.pinged |= kind is Kind.PING
        if batch:
            worker.batches[batch] = job
        for region in job.reads:
            region.pins += 1
        if writes:
            Arena.begin_write(writes, job, frozenset([worker.rank]).union(*(read.via for read in job.reads)))
        if kind is Kind.LOAD and piece:
            self.link.backlog += work
            inbound = self.network.links[worker.node].inbound
            size = self.plan.size_of(piece)
            self._begin_transfer(job, Transfer(worker, size, self.attended, self.network.master, inbound))
        if kind is Kind.ENCODE and isinstance(piece, CodedBlock) and piece.owns_sources:
            self.encoded[worker.node].append(piece)
        return job

    def open_slice(
        self, copy: Copy, mask: int, receiver: Worker, source: Copy | None, sender: Worker | None
    ) -> tuple[Job, Job | None]:
        """Returns the job of the worker that receives, and that of the one that sends, if any."""
        network, size = self.network, len(copy.bytes_of(mask))
        outbound = network.links[source.node].outbound if source else network.master
        inbound = network.links[copy.node].inbound
        into = self.open_job(receiver, Kind.SLICE_IN, piece=copy.piece, writes=copy.region)
        self._begin_transfer(
            into, Transfer(receiver, size, self.attended, outbound, inbound, copy, mask, source, sender)
        )
        if not (source and sender):
            return into, None
        copy.region.via |= source.region.via | {sender.rank}
        return into, self.open_job(sender, Kind.SLICE_OUT, piece=copy.piece, reads=[source.region])

    def _begin_transfer(self, job: Job, transfer: Transfer) -> None:
        nodes, sender = self.round.nodes, transfer.sender
        origin = nodes[sender.node].host if sender else self.round.master_host
        transfer.is_local = origin == nodes[job.worker.node].host and not self.round.is_on_one_host
        job.transfer = transfer
        self.network.begin(transfer)

    def give_up(self, transfer: Transfer) -> None:
        self.network.stop_waiting(transfer)
        transfer.receiver.overdue.append(transfer)

    def note_departure(self, worker: Worker, tickets: Sequence[int]) -> None:
        """Packing can take long, and a worker that had nothing else to do is not late for that."""
        if worker.queue and worker.queue[0].ticket in tickets:
            worker.since = self.now
        for ticket in tickets:
            worker.jobs[ticket].sent = self.now

    def close_job(self, job: Job, done: bool, seconds: float) -> None:
        worker = job.worker
        del worker.jobs[job.ticket]
        worker.last_round = self.round_number
        for region in job.reads:
            region.pins -= 1
        complete = done and worker.active
        if transfer := job.transfer:
            self.network.end(transfer, complete, self.now - job.sent, seconds)
            worker.overdue = [other for other in worker.overdue if other is not transfer]
            complete = transfer.copy.is_whole if transfer.copy else complete
        if job.writes:
            Arena.end_write(job.writes, job, complete)
        if not job.moves_slice:
            worker.queue.remove(job)
        worker.pinged &= job.kind is not Kind.PING
        if job.batch:
            if self.round.streamed:  # returning the answer may take longer than computing it
                seconds = max(seconds, self.now - worker.since)
            # Skipping a later batch does not restart the clock of the one that is being computed.
            if done or job.batch is next(iter(worker.batches)):
                worker.since, worker.absorbed = self.now, 0.0
            del worker.batches[job.batch]
            if done:
                self._measure_worker(worker, job.work, seconds)
        elif not job.moves_slice:
            worker.absorbed += job.work
        if job.kind is Kind.LOAD and job.round == self.round_number:
            self._measure_link(job)

    def note_wrong_answer(self, rank: int, via: frozenset[int]) -> None:
        self.wrong_answers.setdefault(rank, set()).add(via)

    def measure_typical_rate(self) -> None:
        if rates := [worker.work / worker.seconds for worker in self.workers.values() if worker.seconds]:
            self.typical_rate, self.measured = statistics.median_high(rates), True

    def _measure_worker(self, worker: Worker, work: float, seconds: float) -> None:
        worker.work = settings.RATE_MEMORY * worker.work + work
        worker.seconds = settings.RATE_MEMORY * worker.seconds + max(seconds, 1e-6)
        if not self.measured:
            self.measure_typical_rate()

    def _measure_link(self, load: Job) -> None:
        link = self.link
        link.backlog -= load.work
        link.work = settings.LINK_MEMORY * link.work + load.work
        link.seconds = settings.LINK_MEMORY * link.seconds + self.now - max(load.sent, link.last_arrival)
        link.last_sent, link.last_arrival = load.sent, self.now

    # Batches

    def batches_of(self, worker: Worker) -> list[Batch]:
        return [*worker.batches, *([self.waiting[worker]] if worker in self.waiting else [])]

    def add_segment(self, batch: Batch, segment: Segment) -> None:
        batch.segments.append(segment)
        self.ledger.promise(batch, segment)

    def move_batch(self, batch: Batch, to: BatchState) -> None:
        """Move it, and keep the ledger, the waiting lists and its pins in step."""
        before = batch.state
        move(batch, to)
        if to is not BatchState.STALLED and self.waiting.get(batch.worker) is batch:
            del self.waiting[batch.worker]
        if to in (BatchState.ABANDONED, BatchState.CLOSED):
            if before is not BatchState.ABANDONED:
                self.ledger.withdraw(batch)
                self.unpin(batch)
        elif before in COUNTED_ON and to not in COUNTED_ON:
            for segment in batch.segments:
                self.ledger.recount(self.ledger.of(segment))

    # Pieces

    def arena_of(self, worker: Worker) -> Arena:
        return self.arenas[self.round.nodes[worker.node].window]

    def region_of(self, worker: Worker, piece: Piece) -> Region | None:
        return self.arena_of(worker).held.get(self._name(worker, piece))

    def pin(self, batch: Batch, pieces: Iterable[Piece], blocked: Collection[Region] = ()) -> bool:
        """Pin room on the batch's node for all of these pieces, or for none."""
        worker = batch.worker
        # What is there already comes first, or it might be dropped to make room for the rest.
        for piece in sorted(pieces, key=lambda piece: not self.region_of(worker, piece)):
            key, size = self.round.keys[piece.operand], self.plan.size_of(piece)
            if not (region := self.arena_of(worker).pin(self._name(worker, piece), key, size, blocked)):
                self.unpin(batch)
                return False
            batch.regions[piece] = region
        return True

    @staticmethod
    def unpin(batch: Batch) -> None:
        for region in batch.regions.values():
            region.pins -= 1
        batch.regions = {}

    def place(self, worker: Worker, piece: Piece) -> Region | None:
        """Room for a piece that no batch needs yet, if there is some to spare. It is not pinned."""
        key, size = self.round.keys[piece.operand], self.plan.size_of(piece)
        return self.arena_of(worker).place(self._name(worker, piece), key, size)

    def drop_unused(self, worker: Worker, pieces: Iterable[Piece]) -> None:
        for piece in pieces:
            if (region := self.region_of(worker, piece)) and not region.in_use:
                self.arena_of(worker).drop(region)

    def reuse_room(self, worker: Worker, pieces: Sequence[Piece], spare: Iterable[Piece]) -> None:
        """Drop `spare` pieces, in order, for as long as these pieces would need fresh pages."""
        sizes = [self.plan.size_of(piece) for piece in pieces if not self.region_of(worker, piece)]
        arena = self.arena_of(worker)
        for piece in spare if sizes and arena.would_grow(sizes) else ():
            if piece not in pieces and (region := self.region_of(worker, piece)) and not region.in_use:
                arena.drop(region)
                if not arena.would_grow(sizes):
                    return

    def drop_all(self, unwanted: Callable[[Region], bool]) -> None:
        for arena in self.arenas:
            for region in list(filter(unwanted, arena.held.values())):
                arena.drop(region)

    def lend(self, window: int, key: int, size: int, limit: int, lasting: bool) -> tuple[int, bool] | None:
        """Pin room that the master fills itself. Returns its offset, and whether it is filled already."""
        arena = self.arenas[window]
        if not lasting:
            arena.limit = limit
        if not (region := arena.reserve(key, size, limit) if lasting else arena.pin(key, key, size)):
            return None
        self.lent[key], filled = region, region.ready
        if not filled:
            move(region, PieceState.READY)
        return region.offset, filled

    def take_back(self, key: int) -> None:
        if region := self.lent.pop(key, None):
            region.pins -= 1

    def _name(self, worker: Worker, piece: Piece) -> Hashable:
        # Nodes that share a window keep pieces of their own, so a name includes the node's first rank.
        return self.round.nodes[worker.node].ranks[0], self.round.keys[piece.operand], piece

"""The scheduler: who does what next. It takes events and returns commands.

It has no array, clock, file or MPI, so the same events always give the same commands. It asks `choice`,
`delivery`, `timing`, `forecast` and `blame` for advice. Only it, its `Streamer` and `State` change the state.

Workers get batches in `_feed`: after each of their replies, and in a *review*, which is a periodic look at
all workers for late batches and for idle workers.
"""

import itertools
from collections.abc import Iterable, Sequence

from hpcbpx.plan.pieces import Block, CodedBlock, Piece
from hpcbpx.plan.work import Handover, pieces_of
from hpcbpx.protocol.messages import NO_TICKET, Status
from hpcbpx.scheduler import blame, delivery, events, invariants, settings, timing
from hpcbpx.scheduler.choice import Choice
from hpcbpx.scheduler.delivery import Way
from hpcbpx.scheduler.forecast import Forecast
from hpcbpx.scheduler.ledger import Progress
from hpcbpx.scheduler.records import Batch, Job, Kind, Region, Worker
from hpcbpx.scheduler.state import State
from hpcbpx.scheduler.states import BatchState, PieceState, WorkerState, move
from hpcbpx.scheduler.streaming import Streamer
from hpcbpx.sizes import format_size


class Scheduler:
    """Steers the workers with these ranks, whose windows of memory have these capacities."""

    def __init__(self, ranks: Iterable[int], capacities: Sequence[int]) -> None:
        self.state = State(ranks, capacities)
        """Others may read it, and never change it."""

    @property
    def finished(self) -> bool:
        state = self.state
        if not state.round.preload:
            return not state.ledger.unverified
        # A product can do without some nodes, so there is no need to wait for their pieces.
        busy = [worker for worker in state.workers.values() if worker.queue and worker.active]
        enough = len({worker.node for worker in busy}) <= state.plan.tolerate
        return enough or all(timing.is_silent(state, worker) for worker in busy)

    @property
    def wake_at(self) -> float:
        """When `TimePassed` is due, if no reply comes first."""
        state = self.state
        wanted = state.idle or state.waiting or state.replies_past_due or state.round.preload
        return min(timing.deadline(state), timing.review_due(state)) if wanted else timing.deadline(state)

    def check_invariants(self) -> None:
        if broken := list(invariants.violations(self.state)):
            raise AssertionError("; ".join(broken))

    def handle(self, event: events.Event) -> list[events.Command]:
        state = self.state
        if isinstance(event, events.OrdersLeft | events.Checked | events.MasterWasAway):
            state.heard = event.time  # the master's own time does not count towards the timeout
        else:
            state.attended += event.time - state.now
        state.now = event.time
        self._commands: list[events.Command] = []
        self._forecast = Forecast(state)
        self._streamer = Streamer(state, self._commands)
        match event:
            case events.Replied():
                self._on_reply(event)
            case events.OrdersLeft():
                state.note_departure(state.workers[event.rank], event.tickets)
            case events.Checked(wrong=None):
                self._on_right_cell(state.ledger.cells[event.cell])
            case events.Checked():
                self._on_wrong_cell(state.ledger.cells[event.cell], event.wrong or ())
            case events.Blamed():
                for rank in event.ranks:
                    state.note_wrong_answer(rank, frozenset())
                self._distrust(set(event.ranks))
            case events.TimePassed():
                self._review()
            case events.ProductBegan():
                self._forgive_failures()
            case events.RoundBegan():
                self._begin_round(event.round)
            case events.RoundEnded():
                self._end_round()
            case events.RoomWanted():
                if room := state.lend(event.window, event.key, event.size, event.limit, event.lasting):
                    self._commands.append(events.Room(*room))
            case events.OperandReleased(key=key):
                state.take_back(key)
                if not event.keep:
                    state.drop_all(lambda region: region.key == key)
            case events.Closing():
                for worker in state.workers.values():
                    ping, stop = state.open_job(worker, Kind.PING), state.open_job(worker, Kind.STOP)
                    self._commands.append(events.Dismiss(worker.rank, stop.ticket, ping.ticket))
        return self._commands

    # The beginning and the end of a round

    def _begin_round(self, round_: events.Round) -> None:
        state = self.state
        state.begin_round(round_)
        if failure := blame.for_want_of_workers(state):
            self._commands.append(failure)
        elif round_.preload:
            self._preload()
        else:
            self._feed_all(list(state.workers.values()))
            self._streamer.start(range(len(state.nodes)))

    def _preload(self) -> None:
        state = self.state
        for workers, pieces in zip(state.nodes, delivery.pieces_of_a(state), strict=True):
            worker = min(workers, key=lambda worker: (not worker.active, len(worker.jobs)))
            for piece in pieces if worker.active and not timing.is_silent(state, worker) else ():
                batch = Batch(worker)
                if state.pin(batch, delivery.needing_room(state, worker, [piece])):
                    self._deliver_all(batch, [piece])
                state.move_batch(batch, BatchState.CLOSED)

    def _end_round(self) -> None:
        state, kept = self.state, self.state.round.kept
        for worker in state.workers.values():
            if worker.batches:
                self._record(worker, "cancelled", state.now - max(worker.since, state.began))
            self._abandon(worker, state.batches_of(worker))
            making = (job for job in worker.queue if job.kind in (Kind.ENCODE, Kind.READ))
            self._cancel(worker, [job for job in making if job.writes and job.writes.key not in kept])
        used = set(state.round.keys.values()) - kept
        state.drop_all(lambda region: region.key in used)
        state.running = False

    # Replies

    def _on_reply(self, reply: events.Replied) -> None:
        state, worker = self.state, self.state.workers[reply.rank]
        if reply.ticket == NO_TICKET:
            self._on_failure(worker, WorkerState.LOST, reply.failure)
            return
        job, done = worker.jobs[reply.ticket], reply.status is Status.DONE
        current = state.running and job.round == state.round_number
        state.close_job(job, done, reply.seconds)
        if job.batch:
            self._on_batch(job, job.batch, reply)
        elif job.kind is Kind.ENCODE and current:
            self._record(worker, "encode", reply.seconds)
        if not state.running:
            return
        state.heard = state.now
        if job.writes and not done and not job.moves_slice:  # its later batches were sent to use this piece
            lacking = [batch for batch in worker.batches if job.writes in batch.regions.values()]
            self._abandon(worker, lacking)
        if reply.status is Status.FAILED and current:
            self._on_failure(worker, WorkerState.FAILED, reply.failure)
        if self.finished or state.round.preload:
            return
        if not job.moves_slice or (job.writes and job.writes.ready):
            for sibling in state.nodes[worker.node] if job.writes else [worker]:
                self._feed(sibling)
        if state.round.streamed:
            self._streamer.after(job)
        # Replies that piled up while the master was busy go first, or their senders would look late.
        # Those for a batch's whole pieces do not count, since any number may lie before its own.
        is_whole_piece = job.writes is not None and not job.moves_slice
        state.replies_past_due += state.now >= timing.review_due(state) and not is_whole_piece
        if state.replies_past_due > settings.QUEUE_DEPTH * len(state.workers):
            self._review()

    def _on_batch(self, job: Job, batch: Batch, reply: events.Replied) -> None:
        state, worker, pieces = self.state, batch.worker, list(batch.regions)
        if batch.state is BatchState.ABANDONED or reply.status is not Status.DONE:
            if batch.state is not BatchState.ABANDONED and reply.seconds:  # it had begun
                self._record(worker, "cancelled", reply.seconds)
            state.move_batch(batch, BatchState.CLOSED)
            return
        via = frozenset[int]().union(*(region.via for region in batch.regions.values()))
        unsolved = [cell for cell in dict.fromkeys(map(state.ledger.of, batch.segments)) if not cell.solvable]
        answers = tuple(state.ledger.arrive(segment, worker.rank, via) for segment in batch.segments)
        state.move_batch(batch, BatchState.CLOSED)
        self._commands += [events.Store(answers), *(cell.check() for cell in unsolved if cell.solvable)]
        useful = any(answer.accepted for answer in answers)
        self._record(
            worker, batch.segments[0].share.role.value if useful else "cancelled", reply.seconds, job.work
        )
        if state.plan.summed:  # each piece is used once, and reused memory costs no page faults
            state.drop_unused(worker, delivery.not_kept(state, pieces))

    # Verified cells, wrong answers and failures

    def _on_right_cell(self, progress: Progress) -> None:
        ledger = self.state.ledger
        ledger.accept(progress)
        for batch in dict.fromkeys(batch for batch, _ in progress.promises):
            if all(ledger.of(segment).solvable for segment in batch.segments):
                self._call_off(batch.worker, [batch])
                if batch not in batch.worker.batches:  # its pieces need not come any more
                    self.state.move_batch(batch, BatchState.CLOSED)
                    self.state.idle[batch.worker] = None

    def _on_wrong_cell(self, progress: Progress, wrong: Sequence[int]) -> None:
        state = self.state
        if failure := blame.for_rejections(state, progress):
            self._commands.append(failure)
            return
        answers = [answer for answer in progress.answers if answer.number in wrong]
        for answer in answers:
            own_node = state.round.nodes[state.workers[answer.rank].node].ranks
            state.note_wrong_answer(answer.rank, answer.via.difference(own_node))
        state.ledger.reject(progress, wrong)
        if progress.solvable:
            self._commands.append(progress.check())
        self._distrust({answer.rank for answer in answers})

    def _on_failure(self, worker: Worker, to: WorkerState, text: str) -> None:
        if worker.state in (to, WorkerState.LOST):
            return
        move(worker, to)
        worker.failure = text.strip() or "it cannot be reached"
        if self.state.running and (failure := blame.for_want_of_workers(self.state)):
            self._commands.append(failure)
        self._distrust(set())

    def _forgive_failures(self) -> None:
        for worker in self.state.workers.values():
            if worker.state is WorkerState.FAILED:
                move(worker, WorkerState.ACTIVE)
                worker.failure = ""
        self._apply_blame()

    def _apply_blame(self) -> None:
        usable = [worker for worker in self.state.workers.values() if not worker.failure]
        culprits = blame.culprits(self.state)
        # If only culprits are left, they are used again. Their answers are verified like any others.
        pardon = all(worker.rank in culprits for worker in usable)
        for worker in usable:
            due = WorkerState.FAULTY if worker.rank in culprits and not pardon else WorkerState.ACTIVE
            if worker.state is not due:
                move(worker, due)

    def _distrust(self, ranks: set[int]) -> None:
        """Drop the pieces that came through these ranks, their batches, and those of inactive workers."""
        state = self.state
        self._apply_blame()
        # The source of a slice under way may be dropped and overwritten, so its target goes too.
        state.drop_all(lambda region: bool(region.via & ranks or (ranks and _is_being_relayed(region))))
        if not state.running:
            return
        for worker in state.workers.values():
            spoilt = [
                batch
                for batch in state.batches_of(worker)
                if not worker.active
                or any(region.state is PieceState.DROPPED for region in batch.regions.values())
            ]
            self._abandon(worker, spoilt)
        state.idle.update(dict.fromkeys(state.workers.values()))
        self._review()

    def _abandon(self, worker: Worker, batches: Iterable[Batch]) -> None:
        """Cancel these batches, and ignore their answers."""
        live = [batch for batch in batches if batch.state is not BatchState.ABANDONED]
        self._call_off(worker, live)
        for batch in live:
            self.state.move_batch(
                batch, BatchState.ABANDONED if batch in worker.batches else BatchState.CLOSED
            )

    def _call_off(self, worker: Worker, batches: Iterable[Batch]) -> None:
        """Cancel these batches, but use an answer that comes all the same."""
        running = [batch for batch in batches if batch.state in (BatchState.SENT, BatchState.LATE)]
        for batch in running:
            self.state.move_batch(batch, BatchState.CANCELLED)
        self._cancel(worker, [worker.batches[batch] for batch in running])

    def _cancel(self, worker: Worker, jobs: Sequence[Job]) -> None:
        if jobs:
            self._commands.append(events.CancelJobs(worker.rank, tuple(job.ticket for job in jobs)))

    def _record(self, worker: Worker, kind: str, seconds: float, work: float = 0.0) -> None:
        self._commands.append(events.Record(worker.node, worker.rank, kind, seconds, work))

    # Reviews

    def _review(self) -> None:
        """Stop counting on late batches, and look for work for the workers that have none."""
        state = self.state
        if state.now >= timing.deadline(state):
            self._commands.append(blame.for_timeout(state))
            return
        state.reviewed, state.replies_past_due = state.now, 0
        if state.round.preload:
            return
        state.measure_typical_rate()
        # Until a worker has answered or is idle, there is no rate to judge by and nobody to stand in.
        for worker in state.workers.values() if state.measured or state.idle else ():
            for batch, job in worker.batches.items():
                if batch.state is BatchState.SENT and timing.is_late(state, job):
                    state.move_batch(batch, BatchState.LATE)
            # A worker that has slowed would not finish its next batch in time, but may still do smaller ones.
            if len(worker.batches) > 1 and timing.has_slowed(state, worker):
                self._call_off(worker, list(worker.batches)[1:])
        for worker, batch in state.waiting.items():
            if batch.state is BatchState.WAITING and timing.is_stalled(state, worker):
                state.move_batch(batch, BatchState.STALLED)
        if state.idle and state.plan.handover is not Handover.EAGER:
            state.lagging = self._forecast.lagging_nodes()
            state.undecodable = list(filter(self._forecast.undecodable, reversed(state.ledger.open_cells)))
        # Only a few idle workers look for other nodes' work. They are fed last, and so go to the back of the
        # list, which gives each worker a turn.
        idle = list(state.idle)
        searching, passive = idle[: settings.SEARCHERS], idle[settings.SEARCHERS :]
        self._feed_all([*state.waiting, *passive, *searching], frozenset(passive))
        if state.round.streamed:
            self._streamer.review()

    # Handing out batches

    def _feed_all(self, workers: Sequence[Worker], passive: frozenset[Worker] = frozenset()) -> None:
        # Everybody gets a first batch before anybody gets a second.
        for depth in range(1, settings.QUEUE_DEPTH + 1):
            for worker in workers:
                self._feed(worker, depth, worker not in passive)

    def _feed(self, worker: Worker, depth: int = settings.QUEUE_DEPTH, search: bool = True) -> None:
        """Send batches until the worker has `depth` of them, waits for a piece, or finds nothing to do."""
        state = self.state
        state.idle.pop(worker, None)
        while worker.active and (worker not in state.waiting or self._send(state.waiting[worker])):
            if len(worker.batches) >= depth or not timing.may_take_batch(state, worker):
                return
            assigned = self._assign(worker, search)
            if state.round.streamed and (assigned or state.network.wanted[worker.node]):
                self._streamer.restock(worker.node)
            if not assigned:
                state.idle[worker] = None
                return

    def _assign(self, worker: Worker, search: bool) -> bool:
        """Choose a batch and pin room for it. If there is too little room, try one of a single segment."""
        state = self.state
        for most in (None, 1):
            batch = Batch(worker)
            for segment in itertools.islice(Choice(state, self._forecast, worker).segments(search), most):
                state.add_segment(batch, segment)
            if not batch.segments:
                return False
            batch.pieces = pieces_of(batch.segments)
            needed = delivery.needing_room(state, worker, batch.pieces)
            state.reuse_room(worker, needed, delivery.spent(state, worker))
            pinned = state.pin(batch, needed)
            if not pinned and most and not worker.batches:  # the pieces that are there may fragment the room
                state.drop_unused(worker, needed)
                needed = delivery.needing_room(state, worker, batch.pieces)
                pinned = state.pin(batch, needed, delivery.blocked_regions(state, worker))
            if pinned:
                state.waiting[worker] = batch
                return True
            state.move_batch(batch, BatchState.CLOSED)
        if (size := sum(map(state.plan.size_of, batch.pieces))) > state.arena_of(worker).limit:
            message = f"one batch needs {format_size(size)} on a node, over its budget; allow more memory"
            self._commands.append(events.Fail(message))
        return False

    def _send(self, batch: Batch) -> bool:
        """Send a waiting batch, if its pieces will be there when its worker comes to it."""
        state, worker = self.state, batch.worker
        if not self._deliver_all(batch, batch.pieces):
            return False
        state.move_batch(batch, BatchState.SENT if batch.state is BatchState.WAITING else BatchState.LATE)
        job = state.open_job(worker, Kind.MULTIPLY, sum(part.work for part in batch.segments), batch=batch)
        self._commands.append(
            events.MultiplyBatch(worker.rank, job.ticket, tuple(batch.segments), _offsets(batch))
        )
        return True

    def _deliver_all(self, batch: Batch, pieces: Iterable[Piece]) -> bool:
        """Start what can be started. Returns whether the worker's next job can rely on all these pieces."""
        usable = [self._deliver(batch, piece) for piece in pieces if piece in batch.regions]
        return all(usable)

    def _deliver(self, batch: Batch, piece: Piece) -> bool:
        state, worker, region, commands = self.state, batch.worker, batch.regions[piece], self._commands
        way = delivery.way_of(state, batch, piece)
        work = settings.WORK_PER_BYTE * state.plan.size_of(piece)
        match way, piece:
            case Way.ENCODE, CodedBlock(sources=sources):
                if not self._deliver_all(batch, sources):
                    return False
                reads = [batch.regions[source] for source in sources if source in batch.regions]
                job = state.open_job(worker, Kind.ENCODE, work, piece, region, reads)
                commands.append(events.EncodePiece(worker.rank, job.ticket, piece, _offsets(batch)))
            case Way.READ, Block():
                job = state.open_job(worker, Kind.READ, work, piece, region)
                commands.append(events.ReadPiece(worker.rank, job.ticket, piece, region.offset))
            case Way.LOAD, _:
                job = state.open_job(worker, Kind.LOAD, work, piece, region)
                commands.append(events.SendPiece(worker.rank, job.ticket, piece, region.offset))
        return way is not Way.WAIT


def _is_being_relayed(region: Region) -> bool:
    return any(job.transfer and job.transfer.source for job in region.writers)


def _offsets(batch: Batch) -> dict[Piece, int]:
    return {piece: region.offset for piece, region in batch.regions.items()}

"""Both ends of the messages between master and workers. All are point to point, and none is waited for."""

import contextlib
import math
import queue
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcbpx.host import interrupts
from hpcbpx.host.cores import blas_libraries, fitted_blas
from hpcbpx.host.pages import populate
from hpcbpx.numerics.compiling import compiling
from hpcbpx.protocol.messages import (
    LONGEST_FAILURE,
    MASTER,
    NO_TICKET,
    ORDERS_TAG,
    ROUND_TICKETS,
    Apply,
    Forward,
    Job,
    Load,
    Order,
    Reply,
    Status,
    Stop,
    array_at,
    new_message,
)
from hpcbpx.transport.mpi_notices import NOTICE_SECONDS, Inbox, Notice, notify
from hpcbpx.transport.mpi_portions import Portions, in_portions
from hpcbpx.transport.mpi_volley import MpiVolley
from hpcbpx.transport.mpi_window import Window
from hpcbpx.transport.traffic import Traffic, pause_after
from hpcbpx.worker.compute import execute, failure_text
from hpcbpx.worker.state import Command, Compute, Interrupt, Transfer, Worker

# Messages to a frozen rank take up buffers that MPI shares among all destinations.
_PIECES_UNDER_WAY = 3
_BULK_BYTES = 1 << 16
_LARGE_PIECE_BYTES = 8 << 20
_PREPARED_AT_ONCE = 2 << 20  # a few milliseconds, for which an order may have to wait
_RELAY_PATIENCE = 0.5
_LONGEST_STREAM_PAUSE = 3e-3
_SERIES_GAP, _LOOKS_IN_GAP, _SHORTEST_SERIES_PAUSE = 0.05, 12, 5e-5
_COMPILING_PATIENCE = 10 * NOTICE_SECONDS
_BRISK_PAUSE, _LAZY_PAUSE = 4e-3, 2e-2


def _pause_for_stream(ticket: int, seconds: float) -> float:
    """The shortest pause between polls after a transfer that took so long.

    A resident matrix comes as a stream of transfers, during which brisk polling takes more time than copying.
    """
    return min(seconds / 16, _LONGEST_STREAM_PAUSE) if ticket >= ROUND_TICKETS else 0.0


class MasterLink:
    """The master's end. A worker that fails, or that MPI cannot reach, gives a last reply with NO_TICKET."""

    in_process = False
    unprepared: np.ndarray | None = None
    now = staticmethod(time.monotonic)

    def __init__(
        self,
        comm: MPI.Comm,
        window: Window | None,
        own_core: bool,
        portions: Portions,
        workers: Sequence[int] | None = None,
    ) -> None:
        """By default all other ranks of `comm` are its `workers`."""
        self.meanwhile: Callable[[float], None] | None = None
        """Gets the pauses between polls, in seconds, on a rank that has other things to attend to."""
        self._portions = portions
        self.shared_memory = window.memory if window else None
        self.own_core = own_core
        self._comm = comm
        self._sync = window.sync if window else None
        self._traffic = Traffic(comm, self._on_error)
        self._replies: deque[Reply] = deque()
        self._unsent: dict[int, deque[tuple[int, np.ndarray]]] = defaultdict(deque)
        self._under_way: dict[int, int] = defaultdict(int)
        self._large_answers: dict[int, int] = defaultdict(int)
        self._lost: set[int] = set()
        self._compiling_until = self._least_pause = 0.0
        self._inbox = Inbox(comm, self._traffic, self._on_notice, workers)

    def send(self, rank: int, orders: list[Order], pieces: dict[int, Callable[[], np.ndarray]]) -> None:
        comm, start = self._comm, self._traffic.start
        if rank in self._lost:
            # A worker that has failed still waits to be sent away.
            if stops := [order for order in orders if isinstance(order, Stop)]:
                start(comm.isend, stops, rank, ORDERS_TAG)
            return
        for job in orders:
            if isinstance(job, Job):
                message = new_message(max(job.answer_bytes, LONGEST_FAILURE))
                self._large_answers[rank] += len(message) > _BULK_BYTES
                self._least_pause *= not job.answer_bytes
                start(
                    comm.Irecv, message, rank, job.ticket, partial(self._on_reply, rank, job.ticket, message)
                )
        if self._sync:
            self._sync()  # the orders may name operands that the master has written into the window
        start(comm.isend, orders, rank, ORDERS_TAG)
        for ticket, pack in pieces.items():
            piece = pack()
            self._unsent[rank] += [(ticket, part) for part in in_portions(piece, self._portions.get(rank))]
            self._send_pieces(rank)
            # Earlier pieces may have been taken meanwhile, and the next one can then reuse their pages.
            while piece.nbytes > _LARGE_PIECE_BYTES and self._traffic.poll():
                pass

    def receive(self, until: float) -> Reply | None:
        """While a worker compiles kernels, this waits beyond `until`, so that it does not count as silent."""
        start = self.now()
        while not self._replies:
            interrupts.check()
            if until == math.inf and self.own_core and self.unprepared is None:
                self._traffic.block()
            elif not self._traffic.poll(bulk=until > start and self._awaits_bulk()):
                now = self.now()
                end = max(until, self._compiling_until) if until > start else until
                if now >= end:
                    return None
                if not (self._traffic.flowing or self._prepare_some()):
                    # Pieces move only while MPI is called. An answer can wait, as its sender has more work.
                    longest = _BRISK_PAUSE if any(self._under_way.values()) else _LAZY_PAUSE
                    pause = max(pause_after(now - start, longest), self._least_pause)
                    (self.meanwhile or time.sleep)(min(pause, end - now))
                elif self.meanwhile:
                    self.meanwhile(0.0)
        if self._sync:
            self._sync()  # the master may now overwrite what the worker has read
        return self._replies.popleft()

    def _prepare_some(self) -> bool:
        if self.unprepared is None:
            return False
        memory = self.unprepared.reshape(-1).view(np.uint8)
        populate(memory[:_PREPARED_AT_ONCE])
        self.unprepared = memory[_PREPARED_AT_ONCE:] if len(memory) > _PREPARED_AT_ONCE else None
        return True

    def volley(self, jobs: Sequence[tuple[int, Apply]]) -> MpiVolley:
        return MpiVolley(self._comm, jobs, self._sync, self._take_over)

    def _take_over(
        self,
        rank: int,
        ticket: int,
        message: np.ndarray,
        reply: MPI.Request,
        order: MPI.Request,
        arrived: bool,
    ) -> None:
        self._large_answers[rank] += len(message) > _BULK_BYTES
        if order:
            self._traffic.adopt(order, None, rank)
        if reply:
            self._traffic.adopt(reply, message, rank, partial(self._on_reply, rank, ticket, message))
        elif arrived:
            self._on_reply(rank, ticket, message)

    def let_go(self) -> None:
        """Hand MPI all that is left to send, so that a straggler can finish without the master's help."""
        self._inbox.close()
        for rank in list(self._unsent):
            self._send_pieces(rank, math.inf)

    def _awaits_bulk(self) -> bool:
        return any(self._under_way.values()) or any(self._large_answers.values())

    def _send_pieces(self, rank: int, most: float | None = None) -> None:
        most = most or (1 if rank in self._portions else _PIECES_UNDER_WAY)
        while self._unsent[rank] and self._under_way[rank] < most and rank not in self._lost:
            ticket, piece = self._unsent[rank].popleft()
            self._under_way[rank] += 1
            on_taken = partial(self._on_piece_taken, rank, ticket, self.now())
            self._traffic.start(self._comm.Issend, piece, rank, ticket, on_taken)

    def _on_piece_taken(self, rank: int, ticket: int, began: float) -> None:
        self._least_pause = _pause_for_stream(ticket, self.now() - began)
        if rank not in self._lost:
            self._under_way[rank] -= 1
            self._send_pieces(rank)

    def _on_reply(self, rank: int, ticket: int, message: np.ndarray) -> None:
        if rank not in self._lost:
            self._large_answers[rank] -= len(message) > _BULK_BYTES
            self._replies.append(Reply.from_message(rank, ticket, message))

    def _on_notice(self, rank: int, notice: Notice, text: str) -> None:
        if notice is Notice.FAILED:
            self._lose(rank, text)
        elif notice is Notice.COMPILING:
            compiling.announce()
            self._compiling_until = self.now() + _COMPILING_PATIENCE

    def _on_error(self, rank: int, error: MPI.Exception) -> None:
        self._lose(rank, f"MPI cannot reach it: {error}")

    def _lose(self, rank: int, reason: str) -> None:
        if rank not in self._lost:
            self._lost.add(rank)
            self._unsent[rank].clear()
            self._under_way[rank] = self._large_answers[rank] = 0
            text = np.frombuffer(reason.encode(errors="replace"), np.uint8)
            self._replies.append(Reply(rank, NO_TICKET, 0, Status.FAILED, payload=text))


class WorkerLink:
    """A worker's end. The main thread talks to MPI while another computes, so transfers overlap GEMMs."""

    def __init__(
        self, comm: MPI.Comm, window: Window, threads: int, portions: Portions, blas: list[Any] | None = None
    ) -> None:
        self.blas = blas_libraries() if blas is None else blas
        self._portions = portions
        self._comm = comm
        self._memory = window.memory
        self._sync = window.sync
        self._threads = threads
        self._logic = Worker(comm.rank)
        self._traffic = Traffic(comm, self._on_error)
        self._bulk = 0
        self._relays = 0
        self._farewell: Reply | None = None
        """The reply to `Stop`, until it can be sent."""
        self._to_compute: queue.SimpleQueue[Compute | None] = queue.SimpleQueue()
        self._computed: queue.SimpleQueue[tuple[Status, np.ndarray | None] | Exception] = queue.SimpleQueue()
        self._computing = False
        self._interrupted = threading.Event()
        self._compiled_before_job = math.inf
        self._notified = self._last_applied = self._least_pause = 0.0
        self._rank = comm.rank
        self.last_event = time.monotonic()
        self.before_leaving: Callable[[], None] | None = None
        """Runs before the answer to `Stop`, after which the master counts on a prompt MPI_Finalize."""

    def serve(self, meanwhile: Callable[[], float] | None = None) -> Exception | None:
        """Obey the master until it says stop. Returns the error that it sent along.

        `meanwhile` runs before each turn, and returns the longest pause that the turn may take.
        """
        try:
            self.start()
            while not self.turn(meanwhile() if meanwhile else math.inf):
                pass
            stop = self._logic.stop
        except Exception as error:
            stop = self._fail(error)
        finally:
            self.close()
        return stop.error if stop else None

    def start(self) -> None:
        threading.Thread(target=self._compute, name="hpcbpx-compute", daemon=True).start()

    def close(self) -> None:
        self._to_compute.put(None)

    def turn(self, longest_pause: float) -> bool:
        """Do what is due, or else pause. Returns whether the worker has stopped."""
        busy = self._traffic.poll(bulk=bool(self._bulk))
        if message := self._probe():
            orders = message.recv()
            if self._sync:
                self._sync()  # the orders may name pieces that other ranks have written
            if len(orders) == 1 and self._logic.can_do_at_once(orders[0]):
                self._apply_at_once(orders[0])
                self.last_event = time.monotonic()
                return False
            self._obey(self._logic.on_orders(orders, time.monotonic()))
            busy = True
        idle = 0.0 if busy else time.monotonic() - self.last_event
        # The master stops calling MPI when it hears this, so all large transfers with it must be over.
        if self._farewell and self._bulk == self._relays:
            if self.before_leaving:
                self.before_leaving()
            self._answer(self._farewell)
            self._farewell = None
        # A relay may hang on a lost rank, so it is given up in the end.
        if self._logic.stopped and len(self._traffic) <= self._relays * (idle > _RELAY_PATIENCE):
            return True
        if self._rest(0.0 if busy or self._traffic.flowing else idle, longest_pause) or busy:
            self.last_event = time.monotonic()
        return False

    def _apply_at_once(self, job: Apply) -> None:
        began = time.monotonic()
        status, payload = execute(job, self._memory, self._threads)
        self._answer(Reply(self._rank, job.ticket, job.round, status, time.monotonic() - began, payload))
        gap, self._last_applied = began - self._last_applied, time.monotonic()
        self._traffic.poll()
        if gap < _SERIES_GAP and not self._traffic:
            self._await_order(self._last_applied + 2 * gap, max(gap / _LOOKS_IN_GAP, _SHORTEST_SERIES_PAUSE))

    def _await_order(self, until: float, pause: float) -> None:
        """In a series the next order comes about as soon as the last did, and nothing else needs a look."""
        look, sleep, now = self._comm.Iprobe, time.sleep, time.monotonic
        with contextlib.suppress(MPI.Exception):
            sleep(pause)
            while not (look(MASTER, ORDERS_TAG) or look(MASTER, ORDERS_TAG)) and now() < until:
                sleep(pause)

    def _probe(self) -> MPI.Message | None:
        try:
            # MPICH looks for a message before it takes new ones in, so it takes two looks to find a new one.
            return self._comm.improbe(MASTER, ORDERS_TAG) or self._comm.improbe(MASTER, ORDERS_TAG)
        except MPI.Exception:  # MPI may report another worker's death in any call that makes progress
            return None

    def _fail(self, error: Exception) -> Stop | None:
        """Tell the master, and from then on answer nothing, like any lost rank. Returns when it says stop."""
        self._interrupted.set()
        notify(self._comm, Notice.FAILED, failure_text(error))
        stop = self._logic.stop
        while stop is None:
            if message := self._probe():
                with contextlib.suppress(Exception):
                    stop = next((order for order in message.recv() if isinstance(order, Stop)), None)
            else:
                time.sleep(_LAZY_PAUSE)
        return stop

    def _on_error(self, peer: int, error: MPI.Exception) -> None:
        """A failed relay stays unanswered, and the master sends that piece another way."""
        if peer == MASTER:
            raise error
        self._bulk -= 1
        self._relays -= 1

    def _rest(self, idle: float, longest: float) -> bool:
        """Pause, unless or until a computation ends. Returns whether one did."""
        if not self._computing:
            if idle and (fresh := self._logic.unprepared[:_PREPARED_AT_ONCE]):
                populate(self._memory[fresh.start : fresh.stop])
                self._logic.unprepared = self._logic.unprepared[_PREPARED_AT_ONCE:]
            elif idle and longest:
                time.sleep(min(max(pause_after(idle), self._least_pause), longest))
            return False
        pause = pause_after(8 * idle + 4e-3, _BRISK_PAUSE if self._bulk else _LAZY_PAUSE) if idle else 0.0
        try:
            outcome = self._computed.get(timeout=min(pause, longest))
        except queue.Empty:
            if compiling.count > self._compiled_before_job:
                self._say_compiling()
            return False
        if isinstance(outcome, Exception):
            raise outcome
        self._computing = False
        self._obey(self._logic.on_computed(*outcome, time.monotonic()))
        return True

    def _say_compiling(self) -> None:
        if (now := time.monotonic()) > self._notified + NOTICE_SECONDS:
            self._notified = now
            notify(self._comm, Notice.COMPILING)

    def _obey(self, commands: list[Command]) -> None:
        for command in commands:
            match command:
                case Transfer(job):
                    self._transfer(job)
                case Compute():
                    self._computing = True
                    self._interrupted.clear()
                    self._to_compute.put(command)
                case Interrupt():
                    self._interrupted.set()
                case Reply() if self._logic.stop and command.ticket == self._logic.stop.ticket:
                    self._farewell = command
                case Reply():
                    self._answer(command)

    def _transfer(self, job: Load | Forward) -> None:
        relayed, began = isinstance(job, Forward) or job.source != MASTER, time.monotonic()
        start: Callable[..., MPI.Request]
        if isinstance(job, Load):
            start, place, peer, tag = self._comm.Irecv, job.target, job.source, job.ticket
        else:
            start, place, peer, tag = self._comm.Issend, job.piece, job.destination, job.their_ticket
        parts = deque(in_portions(array_at(place, self._memory), self._portions.get(peer)))

        def go_on() -> None:
            part = parts.popleft()
            self._traffic.start(start, part, peer, tag, go_on if parts else done)

        def done() -> None:
            self._bulk -= 1
            self._relays -= relayed
            self._least_pause = _pause_for_stream(job.ticket, time.monotonic() - began)
            self._obey(self._logic.on_transferred(job, time.monotonic()))

        self._bulk += 1
        self._relays += relayed
        go_on()

    def _answer(self, reply: Reply) -> None:
        message = reply.as_message()
        self._least_pause *= reply.payload is None
        bulk = len(message) > _BULK_BYTES

        def done() -> None:
            self._bulk -= bulk

        self._bulk += bulk
        if self._sync:
            self._sync()  # once the master has this answer, other ranks may read what the job wrote
        self._traffic.start(self._comm.Isend, message, MASTER, reply.ticket, done)

    def _compute(self) -> None:
        try:
            with fitted_blas(self._threads, self.blas):
                while command := self._to_compute.get():
                    self._computed.put(self._execute(command))
        except Exception as error:
            self._computed.put(error)

    def _execute(self, command: Compute) -> tuple[Status, np.ndarray | None]:
        start = time.monotonic()
        self._compiled_before_job = compiling.count
        outcome = execute(command.job, self._memory, self._threads)
        self._compiled_before_job = math.inf
        slowed = command.speed < 1 and outcome[0] is Status.DONE
        if slowed and self._interrupted.wait((time.monotonic() - start) * (1 / command.speed - 1)):
            return Status.SKIPPED, None
        return outcome

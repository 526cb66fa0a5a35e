"""Both ends of the messages between master and workers. All are point to point, and none is waited for."""

import math
import queue
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI

from hpcbpx.host import interrupts
from hpcbpx.host.cores import fitted_blas
from hpcbpx.protocol.messages import (
    MASTER,
    TICKETS,
    Forward,
    Job,
    Load,
    Multiply,
    Order,
    Reply,
    Status,
    array_at,
)
from hpcbpx.transport.mpi_portions import Portions, in_portions
from hpcbpx.transport.traffic import Traffic, as_message, pause_after
from hpcbpx.worker.compute import HEADER_BYTES, LONGEST_FAILURE, execute, new_message
from hpcbpx.worker.state import Command, Compute, Interrupt, Transfer, Worker

_ORDERS_TAG = TICKETS
# Messages to a frozen rank take up buffers that MPI shares among all destinations.
_PIECES_UNDER_WAY = 3
_BULK_BYTES = 1 << 16
_RELAY_PATIENCE = 0.5
_BRISK_PAUSE, _LAZY_PAUSE = 4e-3, 2e-2


class MasterLink:
    in_process = False
    now = staticmethod(time.monotonic)

    def __init__(
        self, comm: MPI.Comm, shared_memory: np.ndarray | None, own_core: bool, portions: Portions
    ) -> None:
        self._portions = portions
        self.shared_memory = shared_memory
        self.own_core = own_core
        self._comm = comm
        self._traffic = Traffic(comm)
        self._replies: deque[Reply] = deque()
        self._unsent: dict[int, deque[tuple[int, np.ndarray]]] = defaultdict(deque)
        self._under_way: dict[int, int] = defaultdict(int)

    def send(self, rank: int, orders: list[Order], pieces: dict[int, Callable[[], np.ndarray]]) -> None:
        for job in orders:
            if isinstance(job, Job):
                message = new_message(
                    max(job.answer_bytes if isinstance(job, Multiply) else 0, LONGEST_FAILURE)
                )
                with as_message(message) as buffer:
                    request = self._comm.Irecv(buffer, rank, job.ticket)
                self._traffic.add(request, partial(self._on_reply, rank, job.ticket, message))
        self._traffic.add(self._comm.isend(orders, rank, _ORDERS_TAG))
        for ticket, pack in pieces.items():
            self._unsent[rank] += [(ticket, part) for part in in_portions(pack(), self._portions.get(rank))]
            self._send_pieces(rank)

    def receive(self, until: float) -> Reply | None:
        start = self.now()
        while not self._replies:
            interrupts.check()
            if until == math.inf and self.own_core:
                self._traffic.block()
            elif not self._traffic.poll(bulk=until > start):
                now = self.now()
                if now >= until:
                    return None
                if not self._traffic.flowing:
                    # Pieces move only while MPI is called. An answer can wait, as its sender has more work.
                    longest = _BRISK_PAUSE if any(self._under_way.values()) else _LAZY_PAUSE
                    time.sleep(min(pause_after(now - start, longest), until - now))
        return self._replies.popleft()

    def let_go(self) -> None:
        """Hand MPI all that is left to send, so that a straggler can finish without the master's help."""
        for rank in self._unsent:
            self._send_pieces(rank, math.inf)

    def _send_pieces(self, rank: int, most: float | None = None) -> None:
        most = most or (1 if rank in self._portions else _PIECES_UNDER_WAY)
        while self._unsent[rank] and self._under_way[rank] < most:
            ticket, piece = self._unsent[rank].popleft()
            self._under_way[rank] += 1
            with as_message(piece) as buffer:
                self._traffic.add(
                    self._comm.Issend(buffer, rank, ticket), partial(self._on_piece_taken, rank)
                )

    def _on_piece_taken(self, rank: int) -> None:
        self._under_way[rank] -= 1
        self._send_pieces(rank)

    def _on_reply(self, rank: int, ticket: int, message: np.ndarray) -> None:
        round_, status, seconds, size = message[:32].view(np.float64).tolist()
        payload = message[HEADER_BYTES : HEADER_BYTES + int(size)]
        self._replies.append(Reply(rank, ticket, int(round_), Status(int(status)), seconds, payload))


class WorkerLink:
    """The main thread talks to MPI while another computes, so transfers overlap with GEMMs on any network."""

    def __init__(self, comm: MPI.Comm, memory: np.ndarray, threads: int, portions: Portions) -> None:
        self._portions = portions
        self._comm = comm
        self._memory = memory
        self._threads = threads
        self._logic = Worker(comm.rank)
        self._traffic = Traffic(comm)
        self._bulk = 0
        self._relays = 0
        self._to_compute: queue.SimpleQueue[Compute | None] = queue.SimpleQueue()
        self._computed: queue.SimpleQueue[tuple[Status, np.ndarray | None]] = queue.SimpleQueue()
        self._computing = False
        self._interrupted = threading.Event()

    def serve(self) -> Exception | None:
        """Obey the master until it says stop. Returns the error that it sent along."""
        threading.Thread(target=self._compute, name="hpcbpx-compute", daemon=True).start()
        last_event = time.monotonic()
        try:
            while True:
                busy = self._traffic.poll(bulk=bool(self._bulk))
                if message := self._comm.improbe(MASTER, _ORDERS_TAG):
                    self._obey(self._logic.on_orders(message.recv(), time.monotonic()))
                    busy = True
                idle = 0.0 if busy else time.monotonic() - last_event
                # A relay may hang on a lost rank, so it is given up in the end.
                if self._logic.stopped and len(self._traffic) <= self._relays * (idle > _RELAY_PATIENCE):
                    return self._logic.stop.error if self._logic.stop else None
                if self._rest(0.0 if busy or self._traffic.flowing else idle) or busy:
                    last_event = time.monotonic()
        finally:
            self._to_compute.put(None)

    def _rest(self, idle: float) -> bool:
        """Pause, unless or until a computation ends. Returns whether one did."""
        if not self._computing:
            if idle:
                time.sleep(pause_after(idle))
            return False
        pause = pause_after(8 * idle + 4e-3, _BRISK_PAUSE if self._bulk else _LAZY_PAUSE) if idle else 0.0
        try:
            outcome = self._computed.get(timeout=pause)
        except queue.Empty:
            return False
        self._computing = False
        self._obey(self._logic.on_computed(*outcome, time.monotonic()))
        return True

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
                case Reply():
                    self._answer(command)

    def _transfer(self, job: Load | Forward) -> None:
        relayed = isinstance(job, Forward) or job.source != MASTER
        start: Callable[..., MPI.Request]
        if isinstance(job, Load):
            start, place, peer, tag = self._comm.Irecv, job.target, job.source, job.ticket
        else:
            start, place, peer, tag = self._comm.Issend, job.piece, job.destination, job.their_ticket
        parts = deque(in_portions(array_at(place, self._memory), self._portions.get(peer)))

        def go_on() -> None:
            with as_message(parts.popleft()) as buffer:
                self._traffic.add(start(buffer, peer, tag), go_on if parts else done)

        def done() -> None:
            self._bulk -= 1
            self._relays -= relayed
            self._obey(self._logic.on_transferred(job, time.monotonic()))

        self._bulk += 1
        self._relays += relayed
        go_on()

    def _answer(self, reply: Reply) -> None:
        message = new_message(0) if reply.payload is None else reply.payload.base
        assert isinstance(message, np.ndarray)
        message[:32].view(np.float64)[:] = (
            reply.round,
            reply.status,
            reply.seconds,
            len(message) - HEADER_BYTES,
        )
        bulk = len(message) > _BULK_BYTES

        def done() -> None:
            self._bulk -= bulk

        self._bulk += bulk
        with as_message(message) as buffer:
            self._traffic.add(self._comm.Isend(buffer, MASTER, reply.ticket), done)

    def _compute(self) -> None:
        with fitted_blas(self._threads):
            while command := self._to_compute.get():
                start = time.monotonic()
                outcome = execute(command.job, self._memory, self._threads)
                slowed = command.speed < 1 and outcome[0] is Status.DONE
                if slowed and self._interrupted.wait((time.monotonic() - start) * (1 / command.speed - 1)):
                    outcome = Status.SKIPPED, None
                self._computed.put(outcome)
                del outcome

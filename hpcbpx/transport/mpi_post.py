"""Letters between any two ranks. Neither end ever waits for the other."""

import contextlib
import pickle
import time
from collections import deque
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from mpi4py import MPI

from hpcbpx.host import interrupts
from hpcbpx.protocol.letters import Letter
from hpcbpx.protocol.messages import TICKETS
from hpcbpx.transport.mpi_lane import count_lanes
from hpcbpx.transport.mpi_portions import Portions
from hpcbpx.transport.traffic import Traffic, pause_after

_TAG = TICKETS + 100
_LARGEST_PART = 1 << 26
_BULK_BYTES = 1 << 16
_UNRESPONSIVE_SECONDS = 1.0
_LONGEST_PAUSE = 2e-3
_MOST_AT_ONCE = 256


@dataclass
class _Outbox:
    """What waits for one rank. It gets one part at a time, lest it freeze and hold MPI's buffers."""

    letters: deque[Letter] = field(default_factory=deque)
    rest: bytes | memoryview = b""
    """Of the letter that is being sent."""
    since: float = 0.0
    """When the part that is under way left."""


@dataclass
class _Part:
    """A message's first byte says whether it is the last of its letter."""

    message: np.ndarray
    has_come: bool = False


class MpiPost:
    """One rank's end. It keeps nothing for a rank with which it exchanges no letters."""

    def __init__(self, comm: MPI.Comm, portions: Portions) -> None:
        self.bytes_moved = 0
        self.lanes = count_lanes()
        self.last_event = time.monotonic()
        self._comm = comm
        self._portions = portions
        self._traffic = Traffic(comm, self._on_error)
        self._status = MPI.Status()
        self._outboxes: dict[int, _Outbox] = {}
        self._arriving: dict[int, deque[_Part]] = {}
        self._letters: list[Letter] = []
        self._bulk: dict[tuple[int, int], None] = {}
        """The large messages under way, by peer and address."""

    def send(self, rank: int, letter: Letter) -> None:
        is_idle = rank not in self._outboxes
        self._outboxes.setdefault(rank, _Outbox()).letters.append(letter)
        if is_idle:
            self._send_part(rank)

    @property
    def is_busy(self) -> bool:
        return bool(self._traffic)

    def is_sending_to(self, rank: int) -> bool:
        return rank in self._outboxes

    def unresponsive(self) -> frozenset[int]:
        self._advance()
        limit = time.monotonic() - _UNRESPONSIVE_SECONDS
        return frozenset(rank for rank, outbox in self._outboxes.items() if outbox.since < limit)

    def poll(self) -> list[Letter]:
        self._advance()
        letters, self._letters = self._letters, []
        return letters

    def pause(self) -> float:
        """How long to rest before the next poll."""
        return (
            0.0 if self._traffic.flowing else pause_after(time.monotonic() - self.last_event, _LONGEST_PAUSE)
        )

    def receive(self, until: float) -> list[Letter]:
        while True:
            interrupts.check()
            if (letters := self.poll()) or time.monotonic() >= until:
                return letters
            time.sleep(self.pause())

    def flush(self, ranks: list[int], until: float) -> None:
        while any(map(self.is_sending_to, ranks)) and time.monotonic() < until:
            self.attend(self.pause())

    def attend(self, pause: float) -> None:
        """Pause, and then keep the letters moving."""
        time.sleep(pause)
        self._advance()

    def _advance(self) -> None:
        for _ in range(_MOST_AT_ONCE):
            if not (self._accept() or self._traffic.poll(bulk=bool(self._bulk))):
                return
            self.last_event = time.monotonic()

    def _accept(self) -> bool:
        """Only the probe is for any source, since such a receive can hang on MPICH with UCX."""
        status, probe = self._status, self._comm.Iprobe
        with contextlib.suppress(MPI.Exception):  # MPI may report another rank's death in any call
            # MPICH looks for a message before it takes new ones in, so it takes two looks to find a new one.
            if probe(MPI.ANY_SOURCE, _TAG, status) or probe(MPI.ANY_SOURCE, _TAG, status):
                rank, part = status.source, _Part(np.empty(status.count, np.uint8))
                self._arriving.setdefault(rank, deque()).append(part)
                self._note_start(rank, part.message)
                self._traffic.start(
                    self._comm.Irecv, part.message, rank, _TAG, partial(self._read, rank, part)
                )
                return True
        return False

    def _read(self, rank: int, part: _Part) -> None:
        part.has_come = True
        self._bulk.pop((rank, id(part.message)), None)
        while parts := self._whole_letter(rank):
            self._letters.append(pickle.loads(b"".join(each.message.data[1:] for each in parts)))

    def _whole_letter(self, rank: int) -> list[_Part]:
        """A short message can overtake a long one, so the parts are taken in the order of their probes."""
        parts = self._arriving.get(rank, deque())
        for count, part in enumerate(parts, 1):
            if not part.has_come:
                break
            if part.message[0]:
                if count == len(parts):
                    del self._arriving[rank]
                return [parts.popleft() for _ in range(count)]
        return []

    def _send_part(self, rank: int, taken: np.ndarray | None = None) -> None:
        self._bulk.pop((rank, id(taken)), None)
        outbox = self._outboxes[rank]
        if not outbox.rest:
            if not outbox.letters:
                del self._outboxes[rank]
                return
            outbox.rest = memoryview(pickle.dumps(outbox.letters.popleft(), pickle.HIGHEST_PROTOCOL))
        size = self._portions.get(rank, _LARGEST_PART)
        data, outbox.rest = outbox.rest[:size], outbox.rest[size:] or b""
        message = np.frombuffer(b"".join([bytes([not outbox.rest]), data]), np.uint8)
        outbox.since = self.last_event = time.monotonic()
        self._note_start(rank, message)
        self._traffic.start(self._comm.Issend, message, rank, _TAG, partial(self._send_part, rank, message))

    def _note_start(self, rank: int, message: np.ndarray) -> None:
        self.bytes_moved += len(message)
        if len(message) > _BULK_BYTES:
            self._bulk[rank, id(message)] = None

    def _on_error(self, rank: int, _: MPI.Exception) -> None:
        """The rank is dead. Its letters stay where they are, so it looks frozen."""
        self._bulk = {key: None for key in self._bulk if key[0] != rank}

"""Lets several hosts write tiles into one hidden file, although any of them may freeze and thaw.

Each attempt at a tile gets a *place*: bytes of the file that no other attempt gets. The result is made of the
places that were accepted. So whatever a writer that was given up still writes is no part of it.
"""

import contextlib
import mmap
import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcbpx.errors import RunError
from hpcbpx.io.checkpoint import Checkpoint, Record
from hpcbpx.io.chunks import ChunkGrid
from hpcbpx.io.publish import describe_failure, still_named
from hpcbpx.io.stored import SLAB_BYTES, write_at
from hpcbpx.matrix import Box

_TOKEN_BYTES = 16


@dataclass(frozen=True)
class Witness:
    """Finds the hidden file of one run from any host, by a random token that the run has put into it."""

    output: Path
    staging: Path
    position: int
    token: bytes

    def differs(self) -> str:
        """Return why this host cannot write to that file, or nothing if it can."""
        try:
            with self.opened():
                return ""
        except RunError as error:
            return str(error)

    @contextlib.contextmanager
    def opened(self) -> Iterator[int]:
        try:
            descriptor = os.open(self.staging, os.O_RDWR | os.O_NOFOLLOW)
            try:
                if os.pread(descriptor, len(self.token), self.position) != self.token:
                    raise FileNotFoundError
                yield descriptor
            finally:
                os.close(descriptor)
        except (FileNotFoundError, NotADirectoryError):
            raise RunError(f"this run's working file is not in {self.staging.parent} there") from None
        except OSError as error:
            raise RunError(describe_failure(self.output, error)) from None


@dataclass(frozen=True)
class Place:
    """Where one attempt puts a tile, followed by its mirror image if `boxes` has two. It can be pickled."""

    witness: Witness
    grid: ChunkGrid
    boxes: tuple[Box, ...]
    offset: int
    serial: int

    def write(self, values: np.ndarray, image: np.ndarray | None = None) -> "Receipt":
        """Store the tile so that every host sees it, or raise RunError."""
        blocks = [values] if image is None else [values, image]
        if (shapes := [block.shape for block in blocks]) != [(b - t, r - f) for t, b, f, r in self.boxes]:
            raise ValueError(f"values of the shapes {shapes} do not fit {self.boxes}")
        position, crc = self.offset, 0
        with self.witness.opened() as descriptor:
            for block in blocks:
                for data in self.grid.pack(block):
                    crc = zlib.crc32(data, crc)
                    # The result is safe without this check. It leaves a published file alone where it can.
                    if not still_named(descriptor, self.witness.staging):
                        raise FileNotFoundError
                    write_at(descriptor, position, data)
                    position += len(data)
            os.fsync(descriptor)
        return Receipt(self.serial, crc)


@dataclass(frozen=True)
class Receipt:
    """A writer's word that the place with this serial number is written."""

    serial: int
    crc: int


class Places:
    """Rank 0's books of the hidden file from `start` on: what is handed out, and where each chunk lies."""

    def __init__(
        self, output: Path, checkpoint: Checkpoint, descriptor: int, grid: ChunkGrid, start: int
    ) -> None:
        self.grid = grid
        self.witness = Witness(output, checkpoint.staging, start, os.urandom(_TOKEN_BYTES))
        self.addresses = np.zeros(grid.counts, np.int64)
        """Where each chunk lies, or 0 while it is missing."""
        self._checkpoint = checkpoint
        self._descriptor = descriptor
        # NFS and Lustre cache and lock a file in the units that they report as its block size.
        self._stripe = max(os.fstat(descriptor).st_blksize, mmap.PAGESIZE)
        self.end = self._whole_stripes(start + _TOKEN_BYTES)
        self._serial = 0
        self._unsettled: dict[int, Place] = {}
        self._free: dict[int, int] = {}  # the size of each released extent, by its offset
        write_at(descriptor, start, self.witness.token)
        os.fsync(descriptor)

    def recover(self, records: list[Record]) -> list[Box]:
        """Take over an earlier run's intact tiles. Its writers may live, so its places stay theirs."""
        done: list[Box] = []
        for record in records:
            self.end = max(self.end, self._whole_stripes(record.get("reserved", 0)))
            if "placed" in record:
                boxes = tuple((top, bottom, left, right) for top, bottom, left, right in record["placed"])
                stop = record["at"] + sum(map(self.grid.bytes_of, boxes))
                self.end = max(self.end, self._whole_stripes(stop))
                if self._checksum(record["at"], stop) == record["crc"]:
                    self._enter(boxes, record["at"])
                    done += boxes
        return done

    def hand_out(self, boxes: tuple[Box, ...]) -> Place:
        size = self._size_of(boxes)
        offset = next((offset for offset, room in self._free.items() if room >= size), self.end)
        if offset == self.end:
            # A run that resumes after a crash of this host must know of every writer.
            self._checkpoint.append({"reserved": self.end + size}, sync=True)
            self.end += size
        elif rest := self._free.pop(offset) - size:
            self._free[offset + size] = rest
        self._serial += 1
        place = self._unsettled[self._serial] = Place(self.witness, self.grid, boxes, offset, self._serial)
        return place

    def wants(self, serial: int) -> bool:
        """Whether this place is still handed out, and has a chunk that is missing."""
        place = self._unsettled.get(serial)
        return bool(place and not all(self.addresses[self.grid.chunks_of(box)].all() for box in place.boxes))

    def accept(self, receipt: Receipt) -> tuple[Box, ...]:
        place = self._unsettled.pop(receipt.serial)
        self._checkpoint.append({"placed": place.boxes, "at": place.offset, "crc": receipt.crc})
        self._enter(place.boxes, place.offset)
        return place.boxes

    def release(self, serial: int) -> None:
        if place := self._unsettled.pop(serial, None):
            self._free[place.offset] = self._size_of(place.boxes)
            while last := next((at for at, size in self._free.items() if at + size == self.end), 0):
                self.end -= self._free.pop(last)

    def _enter(self, boxes: tuple[Box, ...], offset: int) -> None:
        for box in boxes:
            part = self.addresses[self.grid.chunks_of(box)]
            part[...] = offset + self.grid.chunk_bytes * np.arange(part.size).reshape(part.shape)
            offset += self.grid.bytes_of(box)

    def _size_of(self, boxes: tuple[Box, ...]) -> int:
        return self._whole_stripes(sum(map(self.grid.bytes_of, boxes)))

    def _whole_stripes(self, size: int) -> int:
        return -(-size // self._stripe) * self._stripe

    def _checksum(self, start: int, stop: int) -> int:
        crc = 0
        for position in range(start, stop, SLAB_BYTES):
            crc = zlib.crc32(os.pread(self._descriptor, min(SLAB_BYTES, stop - position), position), crc)
        return crc

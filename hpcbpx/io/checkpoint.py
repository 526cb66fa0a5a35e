"""The hidden files beside an output, from which an interrupted run goes on. See docs/output.md.

Nothing here is synced. Every record and every block has a checksum instead, and whatever did not
reach the disk is computed again.
"""

import contextlib
import fcntl
import json
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hpcbpx.errors import InputError
from hpcbpx.io.publish import create_beside, hidden_beside
from hpcbpx.io.stored import Box, StoredMatrix, write_at
from hpcbpx.matrix import Unfinished

VERSION = 1

Record = dict[str, Any]


def box_of(rows: slice, columns: slice) -> Box:
    return int(rows.start), int(rows.stop), int(columns.start), int(columns.stop)


def try_lock(descriptor: int, kind: int) -> bool:
    """Lock a file as HDF5 does. Return False if somebody else holds it; having no locks is no obstacle."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def still_named(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


class Checkpoint:
    """Owns the working files of one output. While it is open, no other run can have them."""

    def __init__(self, target: Path) -> None:
        self._target = target
        self.staging = hidden_beside(target, "partial")
        self.journal = hidden_beside(target, "journal")
        # Sums are saved to each in turn, so that a kill during one save leaves the one before.
        self._slots = [hidden_beside(target, f"sum{slot}") for slot in (0, 1)]
        self._saved: Record | None = None
        self._descriptor = self._lock()

    def _lock(self) -> int:
        while True:
            descriptor = create_beside(self._target, self.journal)
            locked = try_lock(descriptor, fcntl.LOCK_EX)
            if locked and still_named(descriptor, self.journal):
                return descriptor
            os.close(descriptor)  # If it was locked, its last owner removed it just now.
            if not locked:
                raise InputError(
                    f"another hpcbpx run is writing {self._target}; wait for it, or choose another file"
                )

    @property
    def started(self) -> bool:
        return os.fstat(self._descriptor).st_size > 0

    def disk_bytes(self) -> int:
        return sum(path.stat().st_blocks * 512 for path in (self.staging, *self._slots) if path.exists())

    def read(self) -> list[Record]:
        """Return the header and the intact records of rounds; nothing, if there is no round to go on from."""
        records = []
        for line in os.pread(self._descriptor, os.fstat(self._descriptor).st_size, 0).split(b"\n"):
            seal, _, text = line.partition(b" ")
            if text and seal == b"%08x" % zlib.crc32(text):
                records.append(json.loads(text))
        if not records or "version" not in records[0]:
            return []
        return records if records[0]["version"] != VERSION or (records[1:] and self.staging.exists()) else []

    def append(self, record: Record) -> None:
        text = json.dumps(record, sort_keys=True).encode()
        # The leading newline parts this record from a torn one.
        line = b"\n%08x %s" % (zlib.crc32(text), text)
        write_at(self._descriptor, os.fstat(self._descriptor).st_size, line)

    def recover(self, records: list[Record], result: StoredMatrix) -> set[Box]:
        """Return the finished tiles whose data is intact, and find the latest intact sum."""
        checksums = {tuple(record["done"]): record["crc"] for record in records if "done" in record}
        tiles = {box for box, crc in checksums.items() if result.checksum(box) == crc}
        latest = {record["slot"]: index for index, record in enumerate(records) if "slot" in record}
        for index in sorted(latest.values(), reverse=True):
            if self._is_intact(records[index]):
                self._saved = records[index]
                break
        return tiles

    def save(self, unfinished: Unfinished) -> None:
        record = {
            "sum": box_of(unfinished.rows, unfinished.columns),
            "depth": int(unfinished.depth),
            "shape": unfinished.values.shape,
            "dtype": unfinished.values.dtype.str,
            "slot": 1 - self._saved["slot"] if self._saved else 0,
        }
        with contextlib.ExitStack() as files:
            stored, whole = self._open_sum(record, files)
            record["crc"] = stored.write(whole, unfinished.values, checksum=True, final=False)
        self.append(record)
        self._saved = record

    def restore(self, finished: set[Box]) -> Unfinished | None:
        if self._saved is None or tuple(self._saved["sum"]) in finished:
            return None
        top, bottom, left, right = self._saved["sum"]
        with contextlib.ExitStack() as files:
            stored, whole = self._open_sum(self._saved, files)
            return Unfinished(
                slice(top, bottom), slice(left, right), self._saved["depth"], stored.read(whole)
            )

    def clear(self) -> None:
        if self.started:
            os.ftruncate(self._descriptor, 0)
        for path in (self.staging, *self._slots):
            path.unlink(missing_ok=True)

    def close(self, *, keep: bool) -> None:
        with contextlib.suppress(OSError):  # The next run removes what is left.
            if not keep and still_named(self._descriptor, self.journal):
                self.clear()
                self.journal.unlink()
        os.close(self._descriptor)

    def _is_intact(self, record: Record) -> bool:
        with contextlib.ExitStack() as files:
            stored, whole = self._open_sum(record, files)
            return bool(stored.checksum(whole) == record["crc"])

    def _open_sum(self, record: Record, files: contextlib.ExitStack) -> tuple[StoredMatrix, Box]:
        descriptor = create_beside(self._target, self._slots[record["slot"]])
        files.callback(os.close, descriptor)
        height, width = record["shape"]
        return StoredMatrix(descriptor, 0, width, np.dtype(record["dtype"])), (0, height, 0, width)

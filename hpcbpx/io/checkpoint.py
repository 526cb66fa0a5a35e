"""The hidden files beside an output, from which an interrupted run goes on. See docs/output.md.

Rounds are not synced. Every record and every block has a checksum instead, and whatever did not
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

from hpcbpx.errors import InputError, RunError
from hpcbpx.io.lease import Lease, in_use
from hpcbpx.io.locking import try_lock
from hpcbpx.io.publish import create_beside, hidden_beside
from hpcbpx.io.stored import StoredMatrix, write_at
from hpcbpx.matrix import Box, Unfinished

VERSION = 2
READABLE_VERSIONS = (1, 2)

Record = dict[str, Any]


def box_of(rows: slice, columns: slice) -> Box:
    return int(rows.start), int(rows.stop), int(columns.start), int(columns.stop)


def cannot_resume(output: Path, cause: str, remedy: str = "") -> InputError:
    first = f"{remedy}, or " if remedy else ""
    return InputError(f"cannot resume {output}: {cause}; {first}leave out --resume to start afresh")


def check_header(output: Path, old: Record, new: Record) -> None:
    """Refuse a checkpoint whose header, `old`, is not of the job that `new` describes."""
    if old["version"] not in READABLE_VERSIONS:
        cause = f"its checkpoint has format {old['version']}, and this release reads formats up to {VERSION}"
        raise cannot_resume(output, cause, "use the release that wrote it")
    pairs = [(key, old["job"].get(key), new["job"].get(key)) for key in new["job"] | old["job"]]
    pairs += [(key, old[key], new[key]) for key in ("dataset", "shape", "dtype")]
    for key, before, now in pairs:
        if before != now:
            cause = f"{key} differs from the checkpoint ({before!r} then, {now!r} now)"
            raise cannot_resume(output, cause, "repeat the first command on the same inputs")
    if old["target"] != new["target"]:
        raise cannot_resume(output, "the file has changed since the checkpoint")


class Checkpoint:
    """Owns the working files of one output. While it is open, no other run can have them."""

    def __init__(self, target: Path) -> None:
        self._target = target
        self.staging = hidden_beside(target, "partial")
        self.journal = hidden_beside(target, "journal")
        # Sums are saved to each in turn, so that a kill during one save leaves the one before.
        self._slots = [hidden_beside(target, f"sum{slot}") for slot in (0, 1)]
        self._saved: Record | None = None
        with contextlib.ExitStack() as held:
            self._lease = Lease(target)
            held.callback(self._lease.release)
            self._descriptor = create_beside(target, self.journal)
            held.callback(os.close, self._descriptor)
            if not try_lock(self._descriptor, fcntl.LOCK_EX):  # Earlier releases hold only this lock.
                raise in_use(target)
            self._held = held.pop_all()

    def check_held(self) -> None:
        """Call this before writing to a working file. A run that was suspended may have lost them."""
        if not self._lease.is_held:
            raise RunError(
                f"another hpcbpx run took over {self._target} while this one stood still, "
                "so this one stops and publishes nothing"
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
        has_round = any("crc" in record for record in records) and self.staging.exists()
        return records if has_round or records[0]["version"] not in READABLE_VERSIONS else []

    def append(self, record: Record, *, sync: bool = False) -> None:
        self.check_held()
        text = json.dumps(record, sort_keys=True).encode()
        # The leading newline separates this record from one that a crash cut short.
        line = b"\n%08x %s" % (zlib.crc32(text), text)
        write_at(self._descriptor, os.fstat(self._descriptor).st_size, line)
        if sync:
            os.fsync(self._descriptor)

    def recover(self, records: list[Record], result: StoredMatrix) -> list[Box]:
        """Return the finished tiles of a contiguous result whose data is intact."""
        checksums = {tuple(record["done"]): record["crc"] for record in records if "done" in record}
        return [box for box, crc in checksums.items() if result.checksum(box) == crc]

    def recover_sum(self, records: list[Record]) -> None:
        """Find the latest sum that is intact."""
        latest = {record["slot"]: index for index, record in enumerate(records) if "slot" in record}
        for index in sorted(latest.values(), reverse=True):
            if self._is_intact(records[index]):
                self._saved = records[index]
                break

    def save(self, unfinished: Unfinished) -> None:
        self.check_held()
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

    def restore(self, finished: list[Box]) -> Unfinished | None:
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
        self._saved = None
        for path in (self.staging, *self._slots):
            path.unlink(missing_ok=True)

    def close(self, *, keep: bool) -> None:
        with contextlib.suppress(OSError):  # The next run removes what is left.
            if not keep and self._lease.is_held:
                self.clear()
                self.journal.unlink()
        self._held.close()

    def _is_intact(self, record: Record) -> bool:
        with contextlib.ExitStack() as files:
            stored, whole = self._open_sum(record, files)
            return bool(stored.checksum(whole) == record["crc"])

    def _open_sum(self, record: Record, files: contextlib.ExitStack) -> tuple[StoredMatrix, Box]:
        descriptor = create_beside(self._target, self._slots[record["slot"]])
        files.callback(os.close, descriptor)
        height, width = record["shape"]
        return StoredMatrix(descriptor, 0, width, np.dtype(record["dtype"])), (0, height, 0, width)

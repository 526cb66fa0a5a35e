"""Writes a result into an HDF5 file tile by tile, and publishes it in one step.

Tiles go straight to their final place in a hidden file. Publishing writes the rest around them, that
is the old file's content and HDF5's metadata, and renames it. See docs/output.md.
"""

import contextlib
import fcntl
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from hpcbpx.errors import InputError, RunError
from hpcbpx.io.checkpoint import VERSION, Checkpoint, Record, box_of
from hpcbpx.io.draft import Attributes, Draft, NewDataset
from hpcbpx.io.locking import try_lock
from hpcbpx.io.publish import (
    check_replaceable,
    create_beside,
    describe_failure,
    move_into_place,
    seal,
    still_named,
)
from hpcbpx.io.stored import SLAB_BYTES, Box, StoredMatrix, reserve
from hpcbpx.matrix import Unfinished
from hpcbpx.sizes import format_size

_ATTRIBUTE_BYTES = 64 << 10
_START_AFRESH = "leave out --resume to start afresh"


class ResultFile:
    """A `Sink` that becomes the dataset `dataset` of the file `path` when it is published.

    `job` identifies the inputs and the options that change the result. Tiles are recorded for a later
    `resume` unless `resumable` is false. The constructor raises InputError for all that can be known
    before computing; later failures are a RunError.
    """

    def __init__(
        self,
        path: Path,
        dataset: str,
        shape: tuple[int, int],
        dtype: DTypeLike,
        *,
        overwrite: bool,
        resume: bool,
        job: dict[str, str],
        resumable: bool = True,
    ) -> None:
        self.resumed = False  # Some of an earlier run's work is taken over.
        self.finished = False  # The target holds this job's result, and nothing is left to do.
        self._path = path
        self._target = Path(os.path.realpath(path))
        name = "/" + dataset.lstrip("/")
        self._dataset = NewDataset(path, name, (int(shape[0]), int(shape[1])), np.dtype(dtype), dict(job))
        self._overwrite = overwrite
        self._resumable = resumable
        self._tile = self._dataset.shape
        self._inherited: set[Box] = set()
        self._written: set[Box] = set()
        self._begun: dict[Box, tuple[int, int]] = {}  # How many rows are stored, and their CRC.
        self._keep = True  # Whether the working files hold a round; assumed until the journal is read.

        check_replaceable(path)
        with contextlib.ExitStack() as resources, self._reporting(InputError):
            self._checkpoint = Checkpoint(self._target)
            resources.callback(lambda: self._checkpoint.close(keep=self._keep))
            self._prepare(resume, resources)
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def begin(self, tile: tuple[int, int]) -> tuple[int, int]:
        if not self.resumed:
            self._tile = (int(tile[0]), int(tile[1]))
        return self._tile

    def has(self, rows: slice, columns: slice) -> bool:
        return self.finished or box_of(rows, columns) in self._inherited

    def write_ahead(self, rows: slice, columns: slice, first_rows: np.ndarray) -> None:
        top, _, left, right = box = box_of(rows, columns)
        stored, crc = self._begun.get(box, (0, 0))
        rest = top + stored, top + len(first_rows), left, right
        with self._reporting(RunError):
            self._checkpoint.check_held()
            crc = self._stored.write(
                rest, first_rows[stored:], checksum=self._records(box), final=True, crc=crc
            )
        self._begun[box] = len(first_rows), crc

    def write(self, rows: slice, columns: slice, values: np.ndarray) -> None:
        top, bottom, left, right = box = box_of(rows, columns)
        height, width = self._dataset.shape
        if values.shape != (bottom - top, right - left) or bottom > height or right > width:
            raise ValueError(f"values of shape {values.shape} do not fit {box} in {height} × {width}")
        self.write_ahead(rows, columns, values)
        _, crc = self._begun.pop(box)
        if self._records(box):
            with self._reporting(RunError):
                self._start_journal()
                self._checkpoint.append({"done": box, "crc": crc})
                self._keep = True
        self._written.add(box)

    def save(self, unfinished: Unfinished) -> None:
        with self._reporting(RunError):
            self._start_journal()
            self._checkpoint.save(unfinished)
            self._keep = True

    def restore(self) -> Unfinished | None:
        with self._reporting(RunError):
            return self._checkpoint.restore(self._written)

    def publish(self, attributes: Attributes) -> None:
        """Put the result in place, durably. Every tile must have been written."""
        if self.finished:
            return
        height, width = self._dataset.shape
        entries = sum((bottom - top) * (right - left) for top, bottom, left, right in self._written)
        if entries != height * width:
            raise ValueError(f"{entries} entries were written of {height} × {width}")
        descriptor, staging = self._stored.descriptor, self._checkpoint.staging
        with self._reporting(RunError), self._draft(RunError) as draft:
            self._check_unchanged()
            with self._reading_hdf5(RunError):
                place = self._dataset.add_to(draft, attributes, overwrite=self._overwrite)
            self._check_unchanged(place == self._place)
            self._checkpoint.check_held()
            draft.save(descriptor, keep=place)
            seal(descriptor, staging, self._target)
            self._checkpoint.check_held()
            self._check_unchanged(still_named(descriptor, staging))
            move_into_place(staging, self._target)
        self.finished, self._keep = True, False
        self._resources.close()

    def _records(self, box: Box) -> bool:
        """Whether to journal this tile. One that is the whole result is published next, and needs none."""
        height, width = self._dataset.shape
        return self._resumable and (self._keep or box != (0, height, 0, width))

    def _prepare(self, resume: bool, resources: contextlib.ExitStack) -> None:
        """Check everything first: an earlier run's files are touched only once nothing is refused."""
        records = self._checkpoint.read()
        self._keep = bool(records)
        self._stamp = _stamp(self._target)
        if resume:
            with self._draft(InputError) as draft, self._reading_hdf5(InputError):
                self.finished = draft.size > 0 and self._dataset.is_in(draft)
            if self.finished:
                return
        with self._draft(InputError) as draft, self._reading_hdf5(InputError):
            self._check_space(self._dataset.nbytes)  # HDF5 cannot even describe absurd sizes.
            self._place = self._dataset.add_to(draft, {}, overwrite=self._overwrite)
        size = draft.size + _ATTRIBUTE_BYTES
        self._check_space(size)

        if resume and records:
            self._check_header(records[0])
            self.resumed = True
            self._tile = tuple(records[0]["tile"])
        else:
            self._keep = False
            self._checkpoint.clear()
        descriptor = create_beside(self._target, self._checkpoint.staging)
        resources.callback(os.close, descriptor)
        if size > SLAB_BYTES:  # Reserving a small file takes as long as writing it.
            reserve(descriptor, size)
        self._stored = StoredMatrix(
            descriptor, self._place.start, self._dataset.shape[1], self._dataset.dtype
        )
        if self.resumed:
            self._inherited = self._checkpoint.recover(records[1:], self._stored)
            self._written = set(self._inherited)

    def _check_space(self, size: int) -> None:
        disk = shutil.disk_usage(self._target.parent)
        free = disk.free + self._checkpoint.disk_bytes()
        if size > free and disk.total:  # Some network file systems report no size at all.
            copy = size - self._dataset.nbytes
            reason = f", {format_size(copy)} of it to copy the file" if copy > 2 * _ATTRIBUTE_BYTES else ""
            raise InputError(
                f"writing {self._path} needs {format_size(size)}{reason}, but its disk has "
                f"{format_size(free)} free; free some space or write to another disk"
            )

    def _header(self) -> Record:
        return {
            "version": VERSION,
            "job": self._dataset.job,
            "dataset": self._dataset.name,
            "shape": list(self._dataset.shape),
            "dtype": self._dataset.dtype.str,
            "target": self._stamp,
            "offset": self._place.start,
            "tile": self._tile,
        }

    def _start_journal(self) -> None:
        if not self._checkpoint.started:
            self._checkpoint.append(self._header())

    def _check_header(self, old: Record) -> None:
        new = self._header()
        refusal = f"cannot resume {self._path}"
        if old["version"] != new["version"]:
            raise InputError(
                f"{refusal}: its checkpoint has format {old['version']}, and this release reads format "
                f"{new['version']}; use the release that wrote it, or {_START_AFRESH}"
            )
        pairs = [(key, old["job"].get(key), new["job"].get(key)) for key in new["job"] | old["job"]]
        pairs += [(key, old[key], new[key]) for key in ("dataset", "shape", "dtype")]
        for key, before, now in pairs:
            if before != now:
                raise InputError(
                    f"{refusal}: {key} differs from the checkpoint ({before!r} then, {now!r} now); "
                    f"repeat the first command on the same inputs, or {_START_AFRESH}"
                )
        if old["target"] != new["target"]:
            raise InputError(f"{refusal}: the file has changed since the checkpoint; {_START_AFRESH}")
        if old["offset"] != new["offset"]:
            raise InputError(f"{refusal}: another release of HDF5 began this checkpoint; {_START_AFRESH}")

    def _check_unchanged(self, as_expected: bool = True) -> None:
        if not as_expected or _stamp(self._target) != self._stamp:
            raise RunError(
                f"another program changed {self._path} during the run, so it was left as it is; "
                "run again, with an output that nothing else writes to"
            )

    @contextlib.contextmanager
    def _draft(self, failure: type[Exception]) -> Iterator[Draft]:
        """Yield a draft of the target, and keep HDF5's writers out meanwhile."""
        if not self._target.exists():
            yield Draft(None)
            return
        with self._target.open("rb") as file:
            if not try_lock(file.fileno(), fcntl.LOCK_SH):
                raise failure(
                    f"{self._path} is locked by a program that has it open for writing; "
                    "close it there, or choose another file"
                )
            yield Draft(file.fileno())

    @contextlib.contextmanager
    def _reading_hdf5(self, failure: type[Exception]) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, KeyError, RuntimeError, ValueError, OverflowError) as error:
            state = "is not an HDF5 file" if "signature not found" in str(error) else f"is unusable ({error})"
            raise failure(f"{self._path} exists and {state}; remove it, or choose another file") from None

    @contextlib.contextmanager
    def _reporting(self, failure: type[Exception]) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            advice = ", then go on with --resume" if self._keep and failure is RunError else ""
            raise failure(describe_failure(self._path, error) + advice) from None


def _stamp(path: Path) -> list[int] | None:
    """Return what changes when a file is written, in terms that hold on every host that mounts it."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return [status.st_size, status.st_mtime_ns]

"""Writes a result into an HDF5 file tile by tile, and publishes it in one step.

Tiles go straight to their final place in a hidden file. Publishing writes the rest around them, that
is the old file's content and HDF5's metadata, and renames it. The dataset is contiguous, or chunked where
other hosts write tiles too (`places.py`). See docs/output.md.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from hpcbpx.errors import InputError, RunError
from hpcbpx.io.checkpoint import VERSION, Checkpoint, Record, box_of, cannot_resume, check_header
from hpcbpx.io.chunks import ChunkGrid, grain_for
from hpcbpx.io.dataset import Attributes, NewDataset
from hpcbpx.io.places import Place, Places, Receipt, Witness
from hpcbpx.io.publish import (
    check_replaceable,
    create_beside,
    describe_failure,
    move_into_place,
    seal,
    still_named,
)
from hpcbpx.io.scales import AxisLabels
from hpcbpx.io.stored import SLAB_BYTES, StoredMatrix, coverage, reserve
from hpcbpx.io.target import Target
from hpcbpx.matrix import Box, Unfinished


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
        labels: AxisLabels = (None, None),
    ) -> None:
        self.resumed = False  # Some of an earlier run's work is taken over.
        self.finished = False  # The target holds this job's result, and nothing is left to do.
        self._path = path
        name = "/" + dataset.lstrip("/")
        size = int(shape[0]), int(shape[1])
        self._dataset = NewDataset(path, name, size, np.dtype(dtype), dict(job), overwrite, labels)
        self._resumable = resumable
        self._tile: tuple[int, int] | None = None
        self._done: list[Box] = []
        self._places: Places | None = None
        self._begun: dict[Box, tuple[int, int]] = {}  # How many rows are stored, and their CRC.
        self._keep = True  # Whether the working files hold a round; assumed until the journal is read.

        check_replaceable(path)
        self._resources = contextlib.ExitStack()
        with contextlib.ExitStack() as on_failure, self._reporting(InputError):
            on_failure.push(self._resources)
            self._checkpoint = Checkpoint(real := Path(os.path.realpath(path)))
            self._resources.callback(lambda: self._checkpoint.close(keep=self._keep))
            self._staging = self._resources.enter_context(contextlib.ExitStack())
            self._target = Target(real, path, self._dataset)
            self._prepare(resume)
            on_failure.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    @property
    def done(self) -> list[Box]:
        height, width = self._dataset.shape
        return [(0, height, 0, width)] if self.finished else list(self._done)

    @property
    def grain(self) -> tuple[int, int]:
        """Every edge of a tile must be a multiple of this, or an edge of the result."""
        return self._places.grid.grain if self._places else (1, 1)

    def begin(self, tile: tuple[int, int]) -> tuple[int, int]:
        if self._tile is None:
            rows, columns = (
                int(side if side >= size else max(side - side % step, step))
                for side, size, step in zip(tile, self._dataset.shape, self.grain, strict=True)
            )
            self._tile = rows, columns
        return self._tile

    def write_ahead(self, rows: slice, columns: slice, first_rows: np.ndarray) -> None:
        if self._places:
            return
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
        if self._places:
            place = self.place(rows, columns, mirrored=False)
            try:
                receipt = place.write(values)
            except RunError as error:
                raise RunError(f"{error}{self._advice}") from None
            self._enter(receipt)
            return
        self.write_ahead(rows, columns, values)
        _, crc = self._begun.pop(box)
        if self._records(box):
            with self._reporting(RunError):
                self._start_journal()
                self._checkpoint.append({"done": box, "crc": crc})
                self._keep = True
        self._done.append(box)

    def save(self, unfinished: Unfinished) -> None:
        with self._reporting(RunError):
            self._start_journal()
            self._checkpoint.save(unfinished)
            self._keep = True

    def restore(self) -> Unfinished | None:
        with self._reporting(RunError):
            return self._checkpoint.restore(self._done)

    def share(self) -> str:
        """Let other hosts write tiles. Call it before any is written. Returns why they cannot, or nothing."""
        if self.finished or not self._dataset.nbytes:
            return "there is nothing to write"
        if self._places:
            return ""
        grid = ChunkGrid(self._dataset.shape, grain_for(self._dataset.shape), self._dataset.dtype)
        with self._reporting(RunError):
            if not (layout := self._target.lay_out(grid, RunError)):
                return f"the HDF5 settings of {self._path} let only one process add a dataset"
            self._checkpoint.check_held()
            with self._staging.pop_all() as old_file:  # Its tiles stay readable while it is open.
                stored, done = self._stored, self._done
                self._start_afresh()
                if not done:
                    old_file.close()
                self._open_staging(grid, *layout, reserving=not done)
                for top, bottom, left, right in grid.strips_within(done):
                    self.write(
                        slice(top, bottom), slice(left, right), stored.read((top, bottom, left, right))
                    )
        return ""

    @property
    def witness(self) -> Witness:
        return self._shared.witness

    def place(self, rows: slice, columns: slice, mirrored: bool) -> Place:
        """Return room for one attempt at a tile, and at its mirror image if it is `mirrored`."""
        with self._reporting(RunError):
            self._start_journal()
            return self._shared.hand_out((box_of(rows, columns), box_of(columns, rows))[: 1 + mirrored])

    def accept(self, receipt: Receipt) -> bool:
        """Make a written place a part of the result, unless other attempts have brought all of it."""
        if wanted := self._shared.wants(receipt.serial):
            self._enter(receipt)
        else:
            self._shared.release(receipt.serial)
        return wanted

    def release(self, place: Place) -> None:
        """Reuse a place. Its writer must have said that it will write no more: silence is not enough."""
        self._shared.release(place.serial)

    def publish(self, attributes: Attributes) -> None:
        """Put the result in place, durably. Every tile must have been written."""
        if self.finished:
            return
        height, width = self._dataset.shape
        if height * width and not coverage(self._done, np.array([0, height]), np.array([0, width])).all():
            entries = sum((bottom - top) * (right - left) for top, bottom, left, right in self._done)
            raise ValueError(f"{entries} entries were written of {height} × {width}")
        descriptor, staging, places = self._stored.descriptor, self._checkpoint.staging, self._places
        with self._reporting(RunError), self._target.draft(RunError, chunked=bool(places)) as draft:
            self._target.check_unchanged()
            with self._target.reading_hdf5(RunError):
                place = (
                    self._dataset.add_chunked_to(
                        draft, attributes, places.grid, places.addresses, places.end - self._stored.offset
                    )
                    if places
                    else self._dataset.add_to(draft, attributes)
                )
            self._target.check_unchanged(place is not None and place.start == self._stored.offset)
            assert place is not None
            self._checkpoint.check_held()
            draft.save(descriptor, keep=place)
            seal(descriptor, staging, self._target.path)
            self._checkpoint.check_held()
            self._target.check_unchanged(still_named(descriptor, staging))
            move_into_place(staging, self._target.path)
        self.finished, self._keep = True, False
        self._resources.close()

    @property
    def _shared(self) -> Places:
        assert self._places, "share() comes first"
        return self._places

    @property
    def _advice(self) -> str:
        return ", then go on with --resume" if self._keep else ""

    def _enter(self, receipt: Receipt) -> None:
        with self._reporting(RunError):
            self._done += self._shared.accept(receipt)
        self._keep |= self._resumable

    def _records(self, box: Box) -> bool:
        """Whether to journal this tile. One that is the whole result is published next, and needs none."""
        height, width = self._dataset.shape
        return self._resumable and (self._keep or box != (0, height, 0, width))

    def _prepare(self, resume: bool) -> None:
        """Check everything first: an earlier run's files are touched only once nothing is refused."""
        records = self._checkpoint.read()
        self._keep = bool(records)
        self.finished = resume and self._target.holds_result()
        if self.finished:
            return
        held = self._checkpoint.disk_bytes()
        self._target.check_space(self._dataset.nbytes, held)  # HDF5 cannot even describe absurd sizes.
        layout, grid = self._target.lay_out(None, InputError), None
        assert layout
        self._target.check_space(layout[1], held)
        if not (resume and records):
            self._start_afresh()
            self._open_staging(grid, *layout, reserving=True)
            return

        header = records[0]
        check_header(self._path, header, self._identity())
        if header.get("grain"):
            grid = ChunkGrid(self._dataset.shape, tuple(header["grain"]), self._dataset.dtype)
            layout = self._target.lay_out(grid, InputError)
        if not layout or header["offset"] != layout[0]:
            raise cannot_resume(self._path, "another release of HDF5 began this checkpoint")
        self.resumed = True
        self._tile = tuple(header["tile"]) if header["tile"] else None
        self._open_staging(grid, *layout, reserving=grid is None)
        self._checkpoint.recover_sum(records)
        self._done = (
            self._places.recover(records) if self._places else self._checkpoint.recover(records, self._stored)
        )

    def _start_afresh(self) -> None:
        self._keep, self._tile, self._done = False, None, []
        self._checkpoint.clear()

    def _open_staging(self, grid: ChunkGrid | None, start: int, size: int, *, reserving: bool) -> None:
        descriptor = create_beside(self._target.path, self._checkpoint.staging)
        self._staging.callback(os.close, descriptor)
        self._stored = StoredMatrix(descriptor, start, self._dataset.shape[1], self._dataset.dtype)
        if reserving and size > SLAB_BYTES:  # Reserving a small file takes as long as writing it.
            reserve(descriptor, size)
        if grid:
            self._places = Places(self._path, self._checkpoint, descriptor, grid, start)

    def _identity(self) -> Record:
        return {
            "job": self._dataset.job,
            "dataset": self._dataset.name,
            "shape": list(self._dataset.shape),
            "dtype": self._dataset.dtype.str,
            "target": self._target.stamp,
        }

    def _start_journal(self) -> None:
        if not self._checkpoint.started:
            grain = self.grain if self._places else None
            layout = {"offset": self._stored.offset, "tile": self._tile, "grain": grain}
            self._checkpoint.append({"version": VERSION, **self._identity(), **layout})

    @contextlib.contextmanager
    def _reporting(self, failure: type[Exception]) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            advice = self._advice if failure is RunError else ""
            raise failure(describe_failure(self._path, error) + advice) from None

"""The file that a result is added to, as it was before the run: what it holds, and where the result fits."""

import contextlib
import fcntl
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcbpx.errors import InputError, RunError
from hpcbpx.io.chunks import ChunkGrid
from hpcbpx.io.dataset import NewDataset
from hpcbpx.io.draft import Draft
from hpcbpx.io.locking import try_lock
from hpcbpx.sizes import format_size

_ATTRIBUTE_BYTES = 64 << 10


class Target:
    """The file `path`, which need not exist, and which the user calls `shown`. Nothing here writes to it."""

    def __init__(self, path: Path, shown: Path, dataset: NewDataset) -> None:
        self.path, self._shown, self._dataset = path, shown, dataset
        self.stamp = _stamp(path)

    def holds_result(self) -> bool:
        with self.draft(InputError) as draft, self.reading_hdf5(InputError):
            return draft.size > 0 and self._dataset.is_in(draft)

    def lay_out(self, grid: ChunkGrid | None, failure: type[Exception]) -> tuple[int, int] | None:
        """Return where the entries will begin and about how large the file will be, if it can hold them."""
        with self.draft(failure, chunked=bool(grid)) as draft, self.reading_hdf5(failure):
            if grid:
                # The addresses of this trial only have to differ from each other.
                addresses = np.arange(1, 1 + np.prod(grid.counts)).reshape(grid.counts)
                size = addresses.size * grid.chunk_bytes
                place = self._dataset.add_chunked_to(draft, {}, grid, addresses, size)
            else:
                place = self._dataset.add_to(draft, {})
        return None if place is None else (place.start, draft.size + _ATTRIBUTE_BYTES)

    def check_space(self, size: int, held: int) -> None:
        """`held` is what an earlier run's working files take, which this one reuses."""
        disk = shutil.disk_usage(self.path.parent)
        free = disk.free + held
        if size > free and disk.total:  # Some network file systems report no size at all.
            copy = size - self._dataset.nbytes
            reason = f", {format_size(copy)} of it to copy the file" if copy > 2 * _ATTRIBUTE_BYTES else ""
            raise InputError(
                f"writing {self._shown} needs {format_size(size)}{reason}, but its disk has "
                f"{format_size(free)} free; free some space or write to another disk"
            )

    def check_unchanged(self, as_expected: bool = True) -> None:
        if not as_expected or _stamp(self.path) != self.stamp:
            raise RunError(
                f"another program changed {self._shown} during the run, so it was left as it is; "
                "run again, with an output that nothing else writes to"
            )

    @contextlib.contextmanager
    def draft(self, failure: type[Exception], *, chunked: bool | None = None) -> Iterator[Draft]:
        """Yield a draft of the target, and keep HDF5's writers out meanwhile.

        `chunked` says how the result will be stored. The draft is then empty if nothing of the file is kept.
        """
        if not self.path.exists():
            yield Draft(None)
            return
        with self.path.open("rb") as file:
            if not try_lock(file.fileno(), fcntl.LOCK_SH):
                raise failure(
                    f"{self._shown} is locked by a program that has it open for writing; "
                    "close it there, or choose another file"
                )
            replaced = False
            if chunked is not None and self._dataset.overwrite and os.fstat(file.fileno()).st_size:
                with self.reading_hdf5(failure):
                    replaced = self._dataset.replaces_all_of(Draft(file.fileno()), chunked=chunked)
            yield Draft(None if replaced else file.fileno())

    @contextlib.contextmanager
    def reading_hdf5(self, failure: type[Exception]) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, KeyError, RuntimeError, ValueError, OverflowError) as error:
            state = "is not an HDF5 file" if "signature not found" in str(error) else f"is unusable ({error})"
            raise failure(f"{self._shown} exists and {state}; remove it, or choose another file") from None


def _stamp(path: Path) -> list[int] | None:
    """Return what changes when a file is written, in terms that hold on every host that mounts it."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return [status.st_size, status.st_mtime_ns]

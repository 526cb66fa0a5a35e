"""Where the master can read a resident matrix again: its file, or a snapshot of the user's array."""

import contextlib
import tempfile
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from hpcbpx.engine.arrays import ArrayMatrix, Transposed, copy_block
from hpcbpx.errors import InputError, RunError
from hpcbpx.io.formats.raw import RawArray
from hpcbpx.io.operands import Operand
from hpcbpx.matrix import Matrix
from hpcbpx.plan.tiling import spans
from hpcbpx.sizes import format_size

_WRITTEN_BYTES = 4 << 20


class Source:
    """The matrix as the user gave it. `matrix` may be read inside `opened`."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    @property
    def transform(self) -> Matrix:
        """What knows the means and the factors of the columns, if they were transformed."""
        return self.matrix

    def finish(self, product: np.ndarray, b: np.ndarray, transpose: bool) -> None:
        """Turn `matrix`·b, or its transpose times b, into the product with the matrix that the user means."""

    @contextlib.contextmanager
    def loading(self) -> Iterator[None]:
        """The block in which `Cluster.load` reads it."""
        yield

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        yield

    def close(self) -> None:
        """Nothing is read after this."""


class FileSource(Source):
    """It is open only while it is read, so that the user's other programs are not locked out of it."""

    def __init__(self, operand: Operand) -> None:
        super().__init__(_InTurns(operand))
        self._operand = operand
        self._fingerprint = operand.fingerprint()
        self._readers = 0

    @contextlib.contextmanager
    def loading(self) -> Iterator[None]:
        with contextlib.closing(self._operand):
            self._readers += 1
            try:
                yield
            finally:
                self._readers -= 1
        if not self._is_unchanged():
            raise InputError(f"{self._operand.label} changed while it was loaded; load it again")

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        self._require_unchanged()
        self._readers += 1
        try:
            yield
        finally:
            self._readers -= 1
            if not self._readers:
                self._operand.close()
            self._require_unchanged()

    def close(self) -> None:
        self._operand.close()

    def _is_unchanged(self) -> bool:
        try:
            return self._operand.fingerprint() == self._fingerprint
        except InputError:
            return False

    def _require_unchanged(self) -> None:
        if not self._is_unchanged():
            raise RunError(
                f"{self._operand.label} has changed or gone since it was loaded, and a part of it is needed "
                "that the nodes do not have; load it again"
            )


class Snapshot(Source):
    """A copy of an array, made while it is loaded. Above `room` bytes, it goes to a file that has no name."""

    def __init__(self, array: np.ndarray, room: int) -> None:
        super().__init__(ArrayMatrix(array))
        self._array: np.ndarray | None = array
        self._room = room
        self._files = contextlib.ExitStack()

    @contextlib.contextmanager
    def loading(self) -> Iterator[None]:
        array, self._array = self._array, None
        assert array is not None
        with ThreadPoolExecutor(1) as thread:
            copy = thread.submit(_copied if array.nbytes <= self._room else self._spilled, array)
            yield
        self.matrix = copy.result()

    def close(self) -> None:
        self._files.close()

    def _spilled(self, array: np.ndarray) -> Matrix:
        by_columns = abs(array.strides[0]) < abs(array.strides[1])
        rows = array.T if by_columns else array
        try:
            file = self._files.enter_context(tempfile.TemporaryFile(prefix="hpcbpx-"))  # noqa: SIM115
            for part in spans(len(rows), max(1, _WRITTEN_BYTES // rows[0].nbytes)):
                file.write(np.ascontiguousarray(rows[part]).data)
            file.flush()
        except OSError as error:
            raise RunError(
                f"a snapshot of A takes {format_size(array.nbytes)}, which is too much for rank 0's memory "
                f"budget, and it cannot be written to {tempfile.gettempdir()} ({error.strerror}); "
                "set TMPDIR to a larger disk, allow more memory, or load A from a file"
            ) from None
        stored = _Stored(RawArray(file.fileno(), 0, rows.shape, rows.dtype))
        return Transposed(stored) if by_columns else stored


def _copied(array: np.ndarray) -> Matrix:
    copy = np.empty(array.shape, array.dtype.newbyteorder("="))
    copy_block(copy, array)
    return ArrayMatrix(copy)


class _InTurns:
    """A rebuild's thread and a product may both read the file, and a reader serves one at a time."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, self._lock = matrix, threading.Lock()
        self.shape, self.dtype = matrix.shape, matrix.dtype

    def read(self, rows: slice, columns: slice, out: np.ndarray | None = None) -> np.ndarray:
        with self._lock:
            return self._matrix.read(rows, columns, out)


class _Stored:
    def __init__(self, raw: RawArray) -> None:
        self._raw = raw
        self.shape, self.dtype = raw.shape, raw.dtype

    def read(self, rows: slice, columns: slice, out: np.ndarray | None = None) -> np.ndarray:
        if out is None:
            return self._raw.block(rows, columns)
        self._raw.copy(rows, columns, out)
        return out


@dataclass(frozen=True)
class PickedRows:
    """Some rows of a matrix, one range below the other, in the type `dtype` and with zero for NaN."""

    matrix: Matrix
    ranges: Sequence[range]
    dtype: np.dtype
    has_nan: bool

    @property
    def shape(self) -> tuple[int, int]:
        return sum(map(len, self.ranges)), self.matrix.shape[1]

    def read(self, rows: slice, columns: slice, out: np.ndarray | None = None) -> np.ndarray:
        if out is None:
            out = np.empty((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        first = 0
        for whole in self.ranges:
            if part := whole[max(rows.start - first, 0) : max(rows.stop - first, 0)]:
                top = max(first - rows.start, 0)
                self.matrix.read(slice(part.start, part.stop), columns, out[top : top + len(part)])
            first += len(whole)
        if self.has_nan:
            out[np.isnan(out)] = 0
        return out

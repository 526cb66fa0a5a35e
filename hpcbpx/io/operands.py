"""Operands named FILE[:DATASET], in any format that we read."""

import hashlib
import os
import re
import threading
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from hpcbpx.errors import InputError
from hpcbpx.io.catalogue import choose, label_of, missing_file
from hpcbpx.io.formats.sparse import density, gather
from hpcbpx.io.formats.zarr_keys import is_zarr_folder
from hpcbpx.io.labels import Labels, compare_rows
from hpcbpx.io.source import Container, Reading, Source, Transposed, block_shape, format_shape, naming
from hpcbpx.io.stack import is_pattern, matches, open_input

# A worker gets a new pickled copy of an operand with each piece of work, and opening a file may take a pass
# over it. So all copies of one operand read through the first, which stays open until newer ones displace it.
_KEPT_COPIES = 4
_first_copies: dict[bytes, "Operand"] = {}
_opening = threading.Lock()


def close_copies() -> None:
    """On a worker that has finished with its operands. An open file may be locked against writers."""
    with _opening:
        for reader in list(_first_copies.values()):
            reader.close()


def split_spec(text: str, must_exist: bool = True) -> tuple[Path, str | None]:
    """Split FILE[:DATASET], where both parts may hold colons.

    The longest prefix that names a file or a Zarr store wins, or failing that a pattern that matches. The
    name of a file that is yet to be made takes in every directory that exists, and then ends after its
    extension, or failing that at the next colon.
    """
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a file name; write FILE or FILE:DATASET")
    ends = [index for index, character in enumerate(text) if character == ":" and index] + [len(text)]
    existing = [end for end in ends if os.path.exists(text[:end]) and not os.path.isdir(text[:end])]
    if must_exist:
        existing = sorted(existing + [end for end in ends if is_zarr_folder(text[:end])])
        existing = existing or [end for end in ends if is_pattern(text[:end]) and matches(text[:end])]
    end = existing[-1] if existing else _end_of_new_file(text, ends)
    if must_exist and not existing:
        raise missing_file(text[:end])
    if (
        text[:end].endswith("/") and not existing
    ):  # Path would drop the slash, and a file would get the directory's name.
        raise InputError(f"{text[:end]} names a directory; add a file name, as in {text[:end]}C.h5")
    return Path(text[:end]), text[end + 1 :] or None


def _end_of_new_file(text: str, ends: list[int]) -> int:
    folders = [
        index for index, character in enumerate(text) if character == "/" and os.path.isdir(text[:index])
    ]
    start = max(folders, default=0)
    limit = text.find(":/", start) if ":/" in text[start:] else len(text)
    ends = [end for end in ends if start < end <= limit] or [len(text)]
    return next((end for end in ends if re.search(r"\.[A-Za-z]\w*$", text[:end])), ends[0])


class Operand:
    """A matrix in a file, read block by block. A pickled copy opens the file on its first read."""

    def __init__(self, path: Path, name: str | None, transpose: bool, fill: float | None) -> None:
        self.path = path.absolute()
        self.is_stack = is_pattern(self.path)
        self._transpose = transpose
        self._token, self._is_copy = os.urandom(16), False
        self._reading = Reading(fill)
        self.notes = self._reading.notes
        with naming(str(path)):
            container = open_input(self.path)
        self._container: Container | None = container
        try:
            with naming(str(path)):
                self.name = choose(container, path, name, self._reading)
            self.label = label_of(path, self.name)
            with naming(self.label):
                source = self._open(container)
                place = container.address(self.name) or (_address(self.path), self.name)
                # Of a Zarr store or a pattern, the reader has listed the parts that count.
                own = [self.path] if self.path.is_file() else []
                self.files = sorted({file.resolve() for file in (*own, *self._reading.files)})
                self._stamps = self._stamp_files()
        except BaseException:
            self.close()
            raise
        self._source: Source | None = source
        self.shape = source.shape
        self.dtype = source.dtype
        self.chunks = source.chunks
        self.density = density(source)
        self.has_genotypes = source.has_genotypes
        self._options = (
            transpose,
            repr(float(fill)) if fill is not None and self._reading.uses_fill else None,
        )
        self.identity: Hashable = (place, self._options)

    def read(self, rows: slice, columns: slice, out: np.ndarray | None = None) -> np.ndarray:
        if out is None:
            out = np.empty(block_shape(rows, columns), self.dtype)
        if out.size:
            with naming(self.label):
                self._opened().copy(rows, columns, out)
        return out

    def read_genotypes(self, rows: slice, columns: slice) -> np.ndarray:
        """Return a block that is not empty at two bits a cell, if `has_genotypes`.

        Each row begins a new byte, and a byte holds four cells, the first in its lowest bits. The codes
        0, 2 and 3 stand for the counts 2, 1 and 0, and 1 for a missing cell. Spare bits are zero.
        """
        with naming(self.label):
            return self._opened().genotypes(rows, columns)

    def read_sparse(self, rows: slice, columns: slice, most: int) -> Any:
        with naming(self.label):
            return gather(self._opened(), rows, columns, most)

    def labels(self, axis: int) -> Labels | None:
        """The labels of the rows (axis 0) or the columns, piece by piece while the operand is open."""
        with naming(self.label):
            container = self._container or self._reopen()[0]
            return container.labels(self.name, axis ^ self._transpose, self._reading)

    def column_labels(self) -> Labels | None:
        """Those to store beside a result. Faulty labels are no reason to refuse the numbers."""
        try:
            with naming(self.label):
                found = self.labels(1)
                found = found and found.loaded()
        except InputError as error:
            problem = f"the file {str(error).removeprefix(self.label).strip().partition(';')[0]}"
        else:
            count = sum(map(len, found.pieces)) if found else self.shape[1]
            if count == self.shape[1]:
                return found if count else None
            problem = f"it has {count} labels for {self.shape[1]} columns"
        self._reading.warn(f"its labels are left out, because {problem}")
        return None

    def check_rows_against(self, a: "Operand") -> None:
        """As the operand B, note a warning if its row labels disagree with those of A."""
        # Labels that cannot be read say nothing about the numbers.
        with suppress(InputError), naming(self.label):
            if a.identity != self.identity and (warning := compare_rows(a.labels(0), self.labels(0))):
                self._reading.warn(warning)

    def fingerprint(self) -> str:
        """A digest that changes when the input does. It looks at the files anew, and reads no data."""
        with naming(self.label):
            facts = (list(map(str, self.files)), self.name, self._stamp_files())
        return hashlib.sha256(ascii((facts, self.shape, self.dtype.name, self._options)).encode()).hexdigest()

    def for_one_thread(self) -> Self:
        """Have a pickled copy open the file for itself, since another thread reads through other copies."""
        self._is_copy = False
        return self

    def close(self) -> None:
        if self._is_copy and (first := _first_copies.pop(self._token, None)):
            first.close()
        container, self._container, self._source = self._container, None, None
        if container:
            container.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_container": None, "_source": None, "_is_copy": True}

    def _stamp_files(self) -> list[tuple[int, int]]:
        return list(map(_stamp, self.files))

    def _open(self, container: Container) -> Source:
        source = container.open(self.name, self._reading)
        return Transposed(source) if self._transpose else source

    def _opened(self) -> Source:
        with _opening:
            reader = _first_copies.setdefault(self._token, self) if self._is_copy else self
            if len(_first_copies) > _KEPT_COPIES:
                del _first_copies[next(iter(_first_copies))]
            return reader._source or reader._reopen()[1]

    def _reopen(self) -> tuple[Container, Source]:
        container = self._container = self._container or open_input(self.path)
        if self._stamp_files() != self._stamps:
            raise InputError(f"{self.label} has changed since the job began; run again once it is complete")
        self._source = self._open(container)
        return container, self._source


def _address(path: Path) -> Hashable:
    if is_pattern(path):
        return tuple(map(_address, matches(path)))
    status = path.stat()
    return status.st_dev, status.st_ino


def _stamp(path: Path) -> tuple[int, int]:
    """Its size and time, and for a folder their sums over its files.

    No device or inode numbers: they differ between the hosts that share a file system.
    """
    if not path.is_dir():
        status = path.stat()
        return status.st_size, status.st_mtime_ns
    size = time = 0
    for folder, _, names in os.walk(path, followlinks=True):
        for status in (
            os.stat(os.path.join(folder, name)) for name in names if name[:1] != "." or name[:2] == ".z"
        ):
            size, time = size + status.st_size, time + status.st_mtime_ns
    return size, time


def open_operand(spec: str, *, transpose: bool = False, fill: float | None = None) -> Operand:
    """Open FILE[:DATASET]. `transpose` follows the file's conventions; `fill` replaces missing cells."""
    return Operand(*split_spec(spec), transpose, fill)


def check_shapes(a: Operand, b: Operand, no_transpose: bool) -> None:
    """Refuse operands whose product, AᵀB or with `no_transpose` A·B, does not exist."""
    summed, other = a.shape[::-1] if no_transpose else a.shape
    if summed == b.shape[0]:
        return
    if other == b.shape[0]:
        remedy = "drop --no-transpose to compute AᵀB" if no_transpose else "add --no-transpose to compute A·B"
    elif summed == b.shape[1]:
        remedy = "they would fit with B transposed (--transpose-b)"
    elif other == b.shape[1]:
        remedy = "they would fit with both transposed (--transpose-a, --transpose-b)"
    else:
        remedy = "check the operands with 'hpcbpx inspect FILE'"
    need = (
        "A·B needs as many columns in A as rows in B"
        if no_transpose
        else "AᵀB needs as many rows in A as in B"
    )
    raise InputError(
        f"the shapes do not match: A ({a.label}) is {format_shape(a.shape)} and B ({b.label}) is "
        f"{format_shape(b.shape)}, but {need}; {remedy}"
    )

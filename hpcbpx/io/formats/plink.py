"""PLINK 1 genotypes: a .bed file of two bits a cell, a .bim that lists variants, and a .fam of samples."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcbpx.io.formats.missing import replacement, type_with_missing
from hpcbpx.io.formats.raw import RawArray
from hpcbpx.io.labels import Labels, Qualified, from_items, text
from hpcbpx.io.source import SLAB_BYTES, Container, Damaged, Reading, Source, Unreadable, cast, cuts, slabs

_HEADER_BYTES = 3
_CHECKED_RUNS = 32
_HEADERS = ([b"FID", b"IID"], [b"CHR", b"SNP"])

# A byte holds four codes, the first in its lowest bits. A code stands for a count of the first allele.
_CODES = (np.arange(256, dtype=np.uint8)[:, None] >> np.arange(0, 8, 2, dtype=np.uint8)) & 3
_MISSING = 1
_COUNTS = (2, 0, 1, 0)


class BedFile(Container):
    """An open .bed file."""

    kind = "PLINK .bed"
    is_light = True

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = path.open("rb")

    def open(self, name: str, reading: Reading) -> Source:
        mode = os.pread(self._file.fileno(), 1, _HEADER_BYTES - 1)
        if not mode:
            raise Damaged("its header is incomplete")
        if mode not in (b"\0", b"\1"):
            raise Unreadable("is a PLINK 2 .pgen file; convert it with 'plink2 --pfile NAME --make-bed'")
        bim, fam = _beside(self._path, ".bim"), _beside(self._path, ".fam")
        reading.files |= {bim, fam}
        reading.note("PLINK: variants × samples, counting the first allele of the .bim")
        return Genotypes(self._file.fileno(), bim, fam, mode == b"\1", reading)

    def labels(self, name: str, axis: int, reading: Reading) -> Labels:
        if not axis:
            return from_items("variant", map(_variant_name, _records(_beside(self._path, ".bim"))))
        samples = [(fields[0], fields[1]) for fields in _records(_beside(self._path, ".fam"))]
        own = [sample for _, sample in samples]
        # A sample's own name need be unique only within its family.
        return from_items("sample", own if len(set(own)) == len(own) else samples)

    def close(self) -> None:
        self._file.close()


class Genotypes(Source):
    """Variants × samples. The file has a run of bytes for each variant, or in an old mode for each sample."""

    def __init__(self, descriptor: int, bim: Path, fam: Path, by_variant: bool, reading: Reading) -> None:
        self._by_variant, self._reading = by_variant, reading
        self.shape = variants, samples = _count_records(bim), _count_records(fam)
        runs, self._run_cells = self.shape if by_variant else self.shape[::-1]
        run_bytes = -(-self._run_cells // 4)
        size, needed = os.fstat(descriptor).st_size, _HEADER_BYTES + runs * run_bytes
        if size != needed:
            raise Unreadable(
                f"has {size} bytes, but the {variants} variants of {bim.name} and the {samples} samples of "
                f"{fam.name} need {needed}; one of the three is truncated or belongs to other data"
            )
        self._bytes = RawArray(descriptor, _HEADER_BYTES, (runs, run_bytes), np.dtype(np.uint8))
        if not reading.is_survey and "ends checked" not in reading.known:
            reading.known["ends checked"] = True
            self._check_ends(fam if by_variant else bim)
        reading.uses_fill = True
        # The two bits of a missing cell cannot hold the user's value for it.
        self.has_genotypes = reading.fill is None or math.isnan(reading.fill)
        self.dtype = np.dtype(np.int8)
        wider = type_with_missing(self.dtype, reading)
        if math.isnan(reading.fill or 0):  # The caller wants floats, whether or not a cell is missing.
            self.dtype = wider
        elif wider != self.dtype and not reading.is_survey:
            if str(bim) not in reading.has_missing:
                reading.has_missing[str(bim)] = self._search_for_missing()
            if reading.has_missing[str(bim)]:
                self.dtype = wider

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        if not self._by_variant:
            rows, columns, out = columns, rows, out.T
        counts = np.array(_COUNTS, self.dtype)
        for runs, cells, part in slabs(rows, columns, out, None):
            packed = self._packed(runs, cells)
            if _has_missing(packed):
                counts[_MISSING] = replacement(self.dtype, self._reading)
            cast(part, _unpack(packed, counts[_CODES], part.shape[1]))

    def genotypes(self, rows: slice, columns: slice) -> np.ndarray:
        if self._by_variant:
            return self._packed(rows, columns)
        height, width = rows.stop - rows.start, columns.stop - columns.start
        codes = np.zeros((height, width + -width % 4), np.uint8)
        codes[:, :width] = _unpack(self._packed(columns, rows), _CODES, height).T
        return codes[:, 0::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6

    def _packed(self, runs: slice, cells: slice) -> np.ndarray:
        """Some cells of some runs, moved to the start of a byte, and with zeros after the last."""
        first, skipped = divmod(cells.start, 4)
        count = cells.stop - cells.start
        packed = self._bytes.block(runs, slice(first, -(-cells.stop // 4)))
        if skipped:
            carried = packed[:, 1:] << (8 - 2 * skipped)
            packed >>= 2 * skipped
            packed[:, :-1] |= carried
            packed = np.ascontiguousarray(packed[:, : -(-count // 4)])
        if count % 4:
            packed[:, -1] &= 4 ** (count % 4) - 1
        return packed

    def _check_ends(self, listing: Path) -> None:
        """A run is whole bytes, so the size of the file hides a list that is up to three lines off."""
        runs, run_bytes = self._bytes.shape
        if runs < _CHECKED_RUNS or not run_bytes:
            return
        end = slice(run_bytes - 1, run_bytes)
        picked = np.linspace(0, runs - 1, _CHECKED_RUNS, dtype=int).tolist()
        codes = _CODES[[self._bytes.block(slice(run, run + 1), end)[0, 0] for run in picked]]
        last = (self._run_cells - 1) % 4
        if np.ptp(codes[:, last + 1 :], axis=0).any():
            self._reading.warn(f"it has genotypes beyond the last line of {listing.name}; check that file")
        elif last and not codes[:, last].any():
            self._reading.warn(
                f"it seems to have no genotypes for the last line of {listing.name}; check that file"
            )

    def _search_for_missing(self) -> bool:
        runs, run_bytes = self._bytes.shape
        pieces = cuts(slice(0, runs), max(SLAB_BYTES // max(run_bytes, 1), 1))
        return any(_has_missing(self._packed(some, slice(0, self._run_cells))) for some, _ in pieces)


def _has_missing(packed: np.ndarray) -> bool:
    """The code for a missing cell is the only one with its low bit set and its high bit clear."""
    return bool((packed & ~(packed >> 1) & 0b01010101).any())


def _unpack(packed: np.ndarray, table: np.ndarray, width: int) -> np.ndarray:
    """`table` has the four values for each of the 256 bytes."""
    return table.take(packed, axis=0).reshape(len(packed), -1)[:, :width]


def _beside(bed: Path, suffix: str) -> Path:
    """The file of that ending which stands beside the .bed, or beside the file to which it is a link."""
    places = [place.with_suffix(end) for place in (bed, bed.resolve()) for end in (suffix, suffix.upper())]
    found = next((place for place in places if place.is_file()), None)
    if found is None:
        raise Unreadable(f"is a PLINK file, but {places[0].name} is not beside it; put it in the same folder")
    return found


def _records(path: Path) -> Iterator[list[bytes]]:
    """The fields of each line of a .bim or .fam that is not empty, a comment or a header."""
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            fields = line.removeprefix(b"\xef\xbb\xbf").split()
            if not fields or fields[0].startswith(b"#") or fields[:2] in _HEADERS:
                continue
            if len(fields) < 2:
                raise Unreadable(f"has a damaged {path.name}: line {number} has one field, and needs six")
            yield fields


def _variant_name(fields: list[bytes]) -> str:
    """A variant that has no name goes by its chromosome and position."""
    is_nameless = fields[1] == b"." and len(fields) > 4
    name = Qualified(text(b"%s:%s" % (fields[0], fields[-3]) if is_nameless else fields[1]))
    name.qualifier = f"counting allele {text(fields[-2])}"
    return name


def _count_records(path: Path) -> int:
    return sum(1 for _ in _records(path))

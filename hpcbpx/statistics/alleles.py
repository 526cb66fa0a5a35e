"""The relationship matrix: allele counts, variants × samples, standardized by each row's frequency."""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from hpcbpx.errors import InputError
from hpcbpx.matrix import Matrix
from hpcbpx.numerics.blocks import cached_rows, chunks
from hpcbpx.plan.tiling import spans
from hpcbpx.statistics.base import SLAB_ENTRIES, Findings, Transformed, each_in_threads
from hpcbpx.statistics.pairs import PairCounts
from hpcbpx.statistics.undefined import Cause, Undefined

_COUNT_OF_CODE = np.array([2, np.nan, 1, 0])  # PLINK's two bits
_MOST_COUNTED_ROWS = 1 << 20  # at a time; single precision counts them exactly


class Alleles(Transformed):
    """Reads as z/√s, where z = (x − 2p)/√(2p(1 − p)), or 0 for a missing cell, and s is the number of rows.

    A row's frequency p is taken over the columns of all matrices in `cohort`.
    """

    def __init__(self, matrix: Matrix, name: str, threads: int) -> None:
        super().__init__(matrix, name, threads)
        self._cohort = {name: matrix}
        self.all_pairs: PairCounts | None = None
        """Those for the whole of C, if others have counted them."""
        self.findings = Findings(np.zeros(self.shape[0], [("mean", "f8"), ("complete", "?"), ("known", "?")]))

    def pool_with(self, other: Self) -> None:
        self._cohort = other._cohort = self._cohort | other._cohort
        other.findings = self.findings

    def finish(self, other: Self, rows: slice, columns: slice, values: np.ndarray) -> Undefined:
        depth = self.shape[0]
        if depth and self.findings.records["complete"].all():
            return Undefined()
        counts = self.all_pairs if values.shape == (self.shape[1], other.shape[1]) else None
        if counts is None:
            counts = PairCounts(values.shape, self.threads)
            self.count_pairs(other, slice(0, depth), rows, columns, counts)
        unpaired = np.zeros(len(values), bool)
        for band in cached_rows(values):
            pairs = counts.of_rows(band)
            values[band] *= depth / np.maximum(pairs, 1)
            if not pairs.all():
                values[band][pairs == 0] = np.nan
                unpaired[band] = (pairs == 0).any(axis=1)
        return Undefined.of(Cause.UNPAIRED, self.name, rows.start + np.flatnonzero(unpaired))

    def count_pairs(self, other: Self, depth: slice, rows: slice, columns: slice, counts: PairCounts) -> None:
        """Add to the counts for a tile of C, over this part of the depth."""
        sides = rows.stop - rows.start, columns.stop - columns.start
        # The flags of a slab, and what is made of them, take less memory than a round's product did.
        height = max(SLAB_ENTRIES, sides[0] * sides[1] // 4) // max(sides)
        for slab in spans(depth.stop, min(max(height, 1), _MOST_COUNTED_ROWS), depth.start):
            if self.findings[slab]["complete"].all():
                counts.add_complete(slab.stop - slab.start)
            else:
                left, is_gram = _missing(self.matrix, slab, rows), other is self and rows == columns
                counts.add(left, left if is_gram else _missing(other.matrix, slab, columns))

    def _read_into(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        cells = _cells(self.matrix, rows, columns, out)
        if self.findings.lack(rows):
            self._survey(rows, cells if out.shape[1] == self.shape[1] else None)
        mean = self.findings[rows]["mean"][:, None]
        variance = self.shape[0] * mean * (1 - mean / 2)
        factor = (variance > 0) / np.sqrt(np.where(variance > 0, variance, 1))

        def unpack(band: slice) -> None:
            from hpcbpx.numerics import genotype_kernels

            table = np.nan_to_num((_COUNT_OF_CODE - mean[band]) * factor[band]).astype(out.dtype)
            genotype_kernels.unpack(cells[band], table, out[band])

        def standardize(band: slice) -> None:
            values = (out[band] - mean[band]) * factor[band]
            np.copyto(values, 0, where=np.isnan(values))
            out[band] = values

        if cells is out:
            each_in_threads(standardize, list(cached_rows(out)), self.threads, out.size)
        else:
            each_in_threads(
                unpack, list(chunks(len(out), -(-len(out) // self.threads))), self.threads, out.size
            )

    def _survey(self, rows: slice, own_cells: np.ndarray | None) -> None:
        """`own_cells` are these rows of this matrix, if they have been read whole."""
        total, present, samples = np.zeros(rows.stop - rows.start), np.zeros(rows.stop - rows.start), 0
        for name, matrix in self._cohort.items():
            samples += matrix.shape[1]
            is_read = own_cells is not None and name == self.name
            for top, cells in [(0, own_cells)] if is_read else _whole_rows(matrix, rows):
                sums, counts = _row_sums(cells, matrix.shape[1], name, rows.start + top)
                total[top : top + len(sums)] += sums
                present[top : top + len(sums)] += counts
        found = self.findings[rows]
        found["mean"], found["complete"] = total / np.maximum(present, 1), present == samples
        found["known"] = True

    def _surveyed_span(self, rows: slice, columns: slice) -> slice:
        return rows


def _cells(matrix: Any, rows: slice, columns: slice, out: np.ndarray | None = None) -> np.ndarray:
    """Bytes of four genotypes where the file has them, and otherwise floats, in `out` if that is given."""
    if getattr(matrix, "has_genotypes", False):
        return matrix.read_genotypes(rows, columns)
    if out is None:
        out = np.empty((rows.stop - rows.start, columns.stop - columns.start))
    return matrix.read(rows, columns, out)


def _whole_rows(matrix: Matrix, rows: slice) -> Iterator[tuple[int, Any]]:
    width = matrix.shape[1]
    cells = SLAB_ENTRIES * (32 if getattr(matrix, "has_genotypes", False) else 1)
    for part in spans(rows.stop, math.ceil(cells / width), rows.start) if width else ():
        yield part.start - rows.start, _cells(matrix, part, slice(0, width))


def _row_sums(cells: Any, width: int, name: str, first_row: int) -> tuple[np.ndarray, np.ndarray]:
    """The sum of each row's present cells, and their number."""
    if cells.dtype == np.uint8:
        from hpcbpx.numerics import genotype_kernels

        return genotype_kernels.row_sums(cells, width)
    sums, counts = np.empty(len(cells)), np.empty(len(cells))
    for band in cached_rows(cells):
        values = cells[band]
        if (wrong := (values < 0) | (values > 2)).any():
            row, column = np.argwhere(wrong)[0]
            raise InputError(
                f"a relationship matrix needs allele counts from 0 to 2, but {name} has "
                f"{values[row, column]:g} in row {first_row + band.start + row}, column {column} "
                "(counted from 0); store a missing genotype as NaN"
            )
        sums[band] = np.fmax(values, 0).sum(axis=1, dtype=np.float64)
        counts[band] = width - np.isnan(values).sum(axis=1)
    return sums, counts


def _missing(matrix: Matrix, rows: slice, columns: slice) -> np.ndarray:
    cells = _cells(matrix, rows, columns)
    if cells.dtype == np.uint8:
        from hpcbpx.numerics import genotype_kernels

        return genotype_kernels.missing_flags(cells, columns.stop - columns.start)
    return np.isnan(cells)

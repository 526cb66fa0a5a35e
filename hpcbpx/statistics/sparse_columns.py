"""The statistics of `columns.py` for a sparse operand, which centring would make dense.

Most columns keep their means while they are multiplied, and s·μμᵀ is subtracted from each tile afterwards.
That loses at most one bit where half of a column's cells are zero, since s·μ² is then at most half of its
squared norm. A column with fewer zeros is *full*. It is centred first, which at most doubles its entries.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any, Self, cast

import numpy as np

from hpcbpx.io.sparse_slabs import SLAB_ENTRIES, column_groups, row_slabs
from hpcbpx.matrix import Matrix, SparseMatrix, density_of
from hpcbpx.numerics.blocks import cached_rows, chunks
from hpcbpx.options import Options
from hpcbpx.statistics.base import Findings, each_in_threads
from hpcbpx.statistics.columns import ColumnSurvey, Standardized
from hpcbpx.statistics.moments import Moments, subtract
from hpcbpx.statistics.undefined import Undefined

_CACHED_ENTRIES = 1 << 15


class SparseStandardized(Standardized):
    """A `SparseMatrix` whose columns lose their means only if they are full. `finish` does the rest.

    `read` gives the same values as `read_sparse`, so a checkpoint does not depend on the kernel.
    """

    def __init__(self, matrix: Matrix, name: str, threads: int, options: Options) -> None:
        super().__init__(matrix, name, threads, options)
        self.density = density_of(matrix)
        self._conjugates = options.conjugate
        known = self.findings.records.dtype
        fields = [*((field, known[field]) for field in known.names or ()), ("full", np.dtype(bool))]
        self.findings = Findings(np.zeros(self.shape[1], np.dtype(fields, align=True)))

    def survey(self, columns: slice) -> None:
        if self.shape[0] and self.findings.lack(columns):
            matrix = cast(SparseMatrix, self.matrix)
            for group in column_groups(matrix, columns):
                self.adopt(group, self._survey_of(row_slabs(matrix, group)))

    def survey_rows(self, rows: slice) -> ColumnSurvey:
        return self._survey_of(row_slabs(cast(SparseMatrix, self.matrix), slice(0, self.shape[1]), rows))

    def adopt(self, columns: slice, survey: ColumnSurvey) -> None:
        super().adopt(columns, survey)
        # A count, unlike a ratio of sums, comes out the same in every process that surveys the column.
        self.findings[columns]["full"] = 2 * survey.nonzero > self.shape[0]

    def read_sparse(self, rows: slice, columns: slice, most: int) -> Any:
        if rows != slice(0, self.shape[0]):
            self.survey(columns)
        block = cast(SparseMatrix, self.matrix).read_sparse(rows, columns, most)
        if block is None:
            return None
        if self.shape[0] and self.findings.lack(columns):
            height = max(SLAB_ENTRIES, 8 * block.shape[1]) * self.shape[0] // max(block.nnz, 1)
            self.adopt(columns, self._survey_of(block[slab] for slab in chunks(self.shape[0], height)))
        if self.centers and (full := self.findings[columns]["full"]).any():
            if block.nnz - np.count_nonzero(full[block.indices]) + block.shape[0] * full.sum() > most:
                return None
            block = _with_all_cells(block, np.flatnonzero(full))
        block.data = self._changed(block.data, block.indices, columns)
        return block

    def finish(self, other: Self, rows: slice, columns: slice, values: np.ndarray) -> Undefined:
        # Against a column that is centred already, a mean adds nothing.
        if self.centers and isinstance(other, SparseStandardized):
            root = math.sqrt(self.shape[0])
            left, right = root * self.means_left(rows), root * other.means_left(columns)
            if self._conjugates or self.conjugates_result:  # A is on the right where the two were swapped
                left, right = (left.conj(), right) if self.name == "A" else (left, right.conj())
            bands = list(chunks(len(values), -(-len(values) // self.threads)))
            each_in_threads(
                lambda band: _subtract_outer(left[band], right, values[band]),
                bands,
                self.threads,
                values.size,
            )
        return super().finish(other, rows, columns, values)

    def means_left(self, columns: slice) -> np.ndarray:
        """The means that the columns still have as they are read."""
        self.survey(columns)
        found = self.findings[columns]
        with np.errstate(all="ignore"):
            return np.asarray(np.where(found["full"], 0, found["high"]) * found["factor"])

    def _read_into(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        self.survey(columns)
        places = np.arange(out.shape[1])
        for band in chunks(len(out), SLAB_ENTRIES // out.shape[1]):
            cells = self.matrix.read(slice(rows.start + band.start, rows.start + band.stop), columns)
            out[band] = self._changed(cells.flatten(), np.tile(places, len(cells)), columns).reshape(
                cells.shape
            )

    def _survey_of(self, slabs: Iterable[Any]) -> ColumnSurvey:
        def of_slab(slab: Any) -> ColumnSurvey:
            by_columns = slab.tocsc()
            by_columns.eliminate_zeros()
            return ColumnSurvey(
                _moments_of(by_columns, self.fills), np.diff(by_columns.indptr).astype(np.int64)
            )

        with np.errstate(all="ignore"):
            return functools.reduce(ColumnSurvey.merged, map(of_slab, slabs))

    def _changed(self, cells: np.ndarray, places: np.ndarray, columns: slice) -> np.ndarray:
        """These cells, whose columns `places` gives, in double precision. `cells` may be overwritten."""
        found = self.findings[columns]
        high, low = (np.where(found["full"] & self.centers, found[part], 0) for part in ("high", "low"))
        fill = np.where(found["full"] & self.centers, 0, found["high"])
        factor = np.where(np.isfinite(found["high"]) | (not self.centers), found["factor"], np.nan)
        is_shifted, is_scaled = high.any(), (factor != 1).any()
        changed = cells if cells.dtype == high.dtype else np.empty(len(cells), high.dtype)
        with np.errstate(all="ignore"):
            for some in chunks(len(cells), _CACHED_ENTRIES):
                given, values, own = cells[some], changed[some], places[some].astype(np.intp)
                missing = np.flatnonzero(np.isnan(given)) if self.fills else None
                if is_shifted:
                    subtract(given, high[own], values)
                    values -= low[own]
                elif changed is not cells:
                    values[...] = given
                if missing is not None:
                    values[missing] = fill[own[missing]]
                if is_scaled:
                    values *= factor[own]
        return changed


def _with_all_cells(block: Any, full: np.ndarray) -> Any:
    """The block with its zeros in these columns as entries."""
    from scipy.sparse import csr_array

    height, index = block.shape[0], block.indices.dtype
    starts = block.indptr + len(full) * np.arange(height + 1)
    is_own = np.ones(starts[-1], bool)
    is_own[(starts[:-1, None] + np.arange(len(full))).ravel()] = False
    indices, values = np.empty(len(is_own), index), np.zeros(len(is_own), block.dtype)
    indices[~is_own], indices[is_own], values[is_own] = (
        np.tile(full.astype(index), height),
        block.indices,
        block.data,
    )
    widened = csr_array(
        (values, indices, starts.astype(index) if starts[-1] < 2**31 else starts), block.shape
    )
    widened.sum_duplicates()
    return widened


def _subtract_outer(left: np.ndarray, right: np.ndarray, values: np.ndarray) -> None:
    """Complex numbers go part by part, since NumPy's fused products would leave a Hermitian tile uneven."""
    for rows in cached_rows(values):
        band, own = values[rows], left[rows, None]
        if values.dtype.kind == "c":
            band.real -= own.real * right.real - own.imag * right.imag
            band.imag -= own.real * right.imag + own.imag * right.real
        else:
            band -= own * right


def _moments_of(by_columns: Any, skip_nan: bool) -> Moments:
    """Of a CSC array: those of its entries, merged with those of its zeros."""
    (height, width), cells, starts = by_columns.shape, by_columns.data, by_columns.indptr
    wide = np.promote_types(cells.dtype, np.float64)
    zeros = Moments(height - np.diff(starts).astype(np.int64), *_nothing(width, wide))
    if skip_nan and (missing := np.isnan(cells)).any():
        cells, starts = cells[~missing], starts - np.append(0, missing.cumsum())[starts]
    entries = Moments(np.diff(starts).astype(np.int64), *_nothing(width, wide))
    if len(cells):
        used = np.flatnonzero(entries.count)
        firsts, counts = starts[used], entries.count[used]
        # Measured from one of its own cells, a constant column has deviations of exactly zero.
        origin, deviations = cells[firsts].astype(wide), np.empty(len(cells), wide)
        subtract(cells, np.repeat(origin, counts), deviations)
        offset = np.add.reduceat(deviations, firsts) / counts
        deviations -= np.repeat(offset, counts)
        sizes = np.abs(deviations)
        peaks = np.maximum.reduceat(sizes, firsts)
        sizes /= np.repeat(np.where(peaks > 0, peaks, 1), counts)
        entries.high[used], entries.low[used] = origin, offset
        entries.spread[used] = peaks * np.sqrt(np.add.reduceat(np.square(sizes, out=sizes), firsts))
    # A mean is found from that of the larger group, to which it is nearer.
    either = zip(vars(entries.merged(zeros)).values(), vars(zeros.merged(entries)).values(), strict=True)
    return Moments(*(np.where(entries.count > zeros.count, *pair) for pair in either))


def _nothing(width: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.zeros(width, dtype), np.zeros(width, dtype), np.zeros(width)

"""Statistics that shift and scale each column, or fill its missing cells with its mean."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpcbpx.matrix import Matrix
from hpcbpx.numerics.blocks import chunks
from hpcbpx.options import Options
from hpcbpx.plan.tiling import spans
from hpcbpx.statistics.base import CACHED_ENTRIES, SLAB_ENTRIES, Findings, Transformed, each_in_threads
from hpcbpx.statistics.moments import Moments, is_wide_integer, moments_of, subtract
from hpcbpx.statistics.undefined import Cause, Undefined


@dataclass(frozen=True)
class ColumnSurvey:
    """Of some rows. Only a sparse operand counts the cells that are not zero."""

    moments: Moments
    nonzero: np.ndarray | int = 0

    def merged(self, other: "ColumnSurvey") -> "ColumnSurvey":
        return ColumnSurvey(self.moments.merged(other.moments), self.nonzero + other.nonzero)


class Standardized(Transformed):
    """Reads as (x − mean)·factor, with a mean and a factor for each column. Some statistics need only one.

    The factor makes the plain product of two such operands the statistic. The mean is subtracted as
    `high` and then `low`, since one number of the operand's type would hold too few of its digits.
    """

    def __init__(self, matrix: Matrix, name: str, threads: int, options: Options) -> None:
        super().__init__(matrix, name, threads)
        self.statistic = options.statistic
        self.centers = options.center or options.statistic in ("covariance", "correlation")
        self.fills = options.fill == "mean" and matrix.dtype.kind in "fc"
        self.conjugates_result = False
        wide = np.promote_types(self.dtype, np.float64)
        fields = [
            ("high", wide),
            ("low", wide),
            ("spread", "f8"),
            ("factor", "f8"),
            ("empty", "?"),
            ("known", "?"),
        ]
        self.findings = Findings(np.zeros(self.shape[1], np.dtype(fields, align=True)))

    def survey(self, columns: slice) -> None:
        """Find out about these columns now, unless a read has."""
        if self.shape[0] and self.findings.lack(columns):
            self.read(slice(0, 1), columns)

    def survey_rows(self, rows: slice) -> ColumnSurvey:
        """Of all columns, in rows that fit the memory."""
        return ColumnSurvey(
            moments_of(self.matrix.read(rows, slice(0, self.shape[1])), self.fills, self.threads)
        )

    def finish(self, other: Self, rows: slice, columns: slice, values: np.ndarray) -> Undefined:
        self.survey(rows)
        other.survey(columns)
        if self.conjugates_result:
            np.conjugate(values, out=values)
        if self.statistic in ("correlation", "cosine"):
            for part in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
                np.clip(part, -1, 1, out=part)
            if other is self and (self.statistic == "correlation" or values.dtype.kind == "f"):
                self._set_diagonal(rows, columns, values)
        for matrix, span, lines in ((self, rows, values), (other, columns, values.T)):
            for picked in matrix._undefined_by_cause(span).values():
                lines[picked] = np.nan
        return self.undefined(rows) | other.undefined(columns)

    def undefined(self, columns: slice) -> Undefined:
        found = Undefined()
        for cause, picked in self._undefined_by_cause(columns).items():
            found |= Undefined.of(cause, self.name, columns.start + np.flatnonzero(picked))
        return found

    def adopt(self, columns: slice, survey: ColumnSurvey) -> None:
        """Keep what a survey of all rows has found. Columns that were known stay as they were read before."""
        moments, depth, found = survey.moments, self.shape[0], np.ones_like(self.findings[columns])
        with np.errstate(all="ignore"):
            found["high"], found["low"], found["spread"] = moments.high, moments.low, moments.spread
            found["empty"] = moments.count == 0
            if self.statistic == "covariance":
                found["factor"] = 1 / math.sqrt(max(depth - 1, 1))
            elif self.statistic:
                norms = np.hypot(
                    moments.spread, 0 if self.centers else math.sqrt(depth) * np.abs(moments.high)
                )
                found["factor"] = np.where(norms == 0, 0, np.where(norms < np.inf, 1 / norms, np.nan))
        np.copyto(self.findings[columns], found, where=~self.findings[columns]["known"])

    def _read_into(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        cells = out.view(self.matrix.dtype) if is_wide_integer(self.matrix.dtype) else out
        if self.findings.lack(columns):
            blocks = self._blocks_ending_with(rows, columns, cells)
            found = (moments_of(block, self.fills, self.threads) for block in blocks)
            self.adopt(columns, ColumnSurvey(functools.reduce(Moments.merged, found)))
        else:
            self.matrix.read(rows, columns, cells)
        bands = list(chunks(len(out), -(-len(out) // self.threads)))
        each_in_threads(
            lambda band: self._apply(cells[band], columns, out[band]), bands, self.threads, out.size
        )

    def _blocks_ending_with(self, rows: slice, columns: slice, cells: np.ndarray) -> Iterator[np.ndarray]:
        """All rows of these columns, through the memory of `cells`, in which `rows` then remain."""
        width = cells.shape[1]
        buffer = (
            cells if cells.size >= SLAB_ENTRIES else np.empty((SLAB_ENTRIES // width, width), cells.dtype)
        )
        for part in itertools.chain(
            spans(rows.start, len(buffer)), spans(self.shape[0], len(buffer), rows.stop)
        ):
            yield self.matrix.read(part, columns, buffer[: part.stop - part.start])
        yield self.matrix.read(rows, columns, cells)

    def _apply(self, cells: np.ndarray, columns: slice, out: np.ndarray) -> None:
        found, limits = self.findings[columns], np.finfo(out.dtype)
        high, factor = found["high"].astype(out.dtype), found["factor"].copy()
        low = (found["high"] - high + found["low"]).astype(out.dtype)
        low[np.abs(low) <= found["spread"] / math.sqrt(self.shape[0]) * limits.eps] = 0  # lost in rounding
        if not ((factor > limits.max) | ((factor > 0) & (factor < limits.tiny))).any():
            factor = factor.astype(limits.dtype)
        has_low = low.any()
        for rows in chunks(len(out), CACHED_ENTRIES // out.shape[1]):
            given, values = cells[rows], out[rows]
            if self.centers:
                missing = np.isnan(given) if self.fills else None
                subtract(given, high, values)
                if has_low:
                    values -= low
                if missing is not None:
                    np.copyto(values, 0, where=missing)
            elif self.fills:
                np.copyto(values, high, where=np.isnan(values))
            elif given.dtype != values.dtype:
                values[...] = given
            if self.statistic:
                values *= factor

    def _undefined_by_cause(self, columns: slice) -> dict[Cause, np.ndarray]:
        found = self.findings[columns]
        causes = {Cause.EMPTY: found["empty"]}
        if self.statistic == "correlation":
            causes[Cause.CONSTANT] = (found["factor"] == 0) & ~found["empty"]
        if self.statistic == "covariance" and self.shape[0] < 2:
            causes[Cause.TOO_FEW_ROWS] = ~found["empty"]
        return causes

    def _set_diagonal(self, rows: slice, columns: slice, values: np.ndarray) -> None:
        """A column against itself gives exactly 1, so that 1 − C is a distance."""
        own = np.arange(max(rows.start, columns.start), min(rows.stop, columns.stop))
        diagonal = own - rows.start, own - columns.start
        values[diagonal] = np.round(values[diagonal].real)

    def _surveyed_span(self, rows: slice, columns: slice) -> slice:
        return columns

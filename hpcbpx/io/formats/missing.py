"""Missing cells, however a format marks them: they become NaN with a warning, or the user's fill value."""

from abc import abstractmethod

import numpy as np

from hpcbpx.io.source import Reading, Source, Unreadable, cast, slabs

# R's NA among doubles is a NaN whose lower 32 bits are 1954.
R_NA = np.uint64(0x7FF8 << 48 | 1954).view(np.float64)


class WithMissing(Source):
    """A matrix in which cells may be missing. A subclass says which they are, and sets `dtype`."""

    def __init__(self, stored: Source, reading: Reading) -> None:
        self.shape, self.chunks, self.is_vector = stored.shape, stored.chunks, stored.is_vector
        self._stored, self._reading = stored, reading

    @abstractmethod
    def _decode(self, rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return a block that the caller may change, and which of its cells are missing."""

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        for slab_rows, slab_columns, part in slabs(rows, columns, out, self.chunks):
            with np.errstate(over="ignore", invalid="ignore"):  # Missing cells may hold anything.
                exact, missing = self._decode(slab_rows, slab_columns)
                values = exact.astype(self.dtype, copy=False)
                is_widened = exact.dtype != self.dtype and exact.itemsize == 8
                if is_widened and ((values.astype(exact.dtype) != exact) & ~missing).any():
                    raise Unreadable(
                        f"has missing cells, and integers that float64 would round; {self._reading.remedy} "
                        "with a whole number"
                    )
                if missing.any():
                    values[missing] = replacement(self.dtype, self._reading)
                cast(part, values)

    def _type_by_search(self, exact: np.dtype, name: str) -> np.dtype:
        """Integers stay exact unless a cell is missing, and it takes a pass over the data to know that."""
        wider, known = type_with_missing(exact, self._reading), self._reading.has_missing
        if wider == exact or self._reading.is_survey or not all(self.shape):
            return exact
        if name not in known:
            whole = slice(0, self.shape[0]), slice(0, self.shape[1])
            pieces = slabs(*whole, np.broadcast_to(0, self.shape), self.chunks)
            known[name] = any(self._decode(rows, columns)[1].any() for rows, columns, _ in pieces)
        return wider if known[name] else exact


class Masked(WithMissing):
    """Values beside a mask of the same shape, which is true where a cell is missing."""

    def __init__(self, values: Source, mask: Source, name: str, reading: Reading) -> None:
        super().__init__(values, reading)
        self._mask = mask
        reading.uses_fill = True
        self.dtype = self._type_by_search(values.dtype, name)

    def _decode(self, rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        return self._stored.block(rows, columns), self._mask.block(rows, columns) != 0


def type_with_missing(exact: np.dtype, reading: Reading) -> np.dtype:
    """The type that holds both the cells and what replaces the missing ones."""
    if exact.kind in "fc":
        return exact
    least, greatest = (0, 1) if exact.kind == "b" else (np.iinfo(exact).min, np.iinfo(exact).max)
    fill = reading.fill
    is_held = fill is not None and float(fill).is_integer() and least <= fill <= greatest
    return exact if is_held else np.dtype(np.float64)


def replacement(dtype: np.dtype, reading: Reading) -> float:
    """Return what a missing cell is read as, and tell the user."""
    fill = reading.fill
    if fill is None:
        if dtype.kind not in "fc":
            raise Unreadable(f"has integers that are missing, or were never written; {reading.remedy}")
        reading.warn(f"missing cells were read as NaN; {reading.remedy}")
        return np.nan
    if dtype.kind in "fc" and float(np.finfo(dtype).max) < abs(fill) < np.inf:
        raise Unreadable(f"is read as {dtype}, which cannot hold {fill:g}; give a smaller --fill")
    if not np.isnan(fill):  # Whoever asks for NaN deals with those cells itself.
        reading.note(f"missing cells were read as {fill:g}")
    return fill


def equal_to(cells: np.ndarray, mark: np.generic) -> np.ndarray:
    """Which cells hold a mark. NaN marks every NaN, but R's NA marks only itself where the type keeps it."""
    if not np.isnan(mark):
        return cells == mark
    parts = cells.real
    if parts.dtype == np.float64 and _is_r_na(np.asarray(mark.real, np.float64)):
        return _is_r_na(parts)
    return np.isnan(cells)


def _is_r_na(values: np.ndarray) -> np.ndarray:
    # The sign and the quiet bit may change on the way through a processor.
    return values.view(np.uint64) & np.uint64(0x7FF0_0000_FFFF_FFFF) == np.uint64(0x7FF << 52 | 1954)

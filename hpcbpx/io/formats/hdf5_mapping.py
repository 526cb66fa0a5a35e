"""Reading the cells that a virtual dataset takes from one of its sources."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from hpcbpx.io.formats import hdf5_selections as selections
from hpcbpx.io.formats.hdf5_selections import Grid
from hpcbpx.io.formats.hdf5_storage import Indices
from hpcbpx.io.source import SLAB_BYTES


class Cells(Protocol):
    """A dataset of any rank."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...] | None

    def read(self, selection: Sequence[Indices], out: np.ndarray, dtype: np.dtype) -> None:
        """Convert the selected cells to `dtype`, and put them in `out`, which may have any strides."""


class Mapping:
    """Pairs the cells `target` of a virtual dataset with the cells `taken` of `source`."""

    def __init__(self, target: Grid, source: Cells, taken: Grid) -> None:
        self.target, self._source, self._taken = target, source, taken
        self._groups = selections.matching_axes(target, taken)

    def tile(self) -> tuple[int, ...]:
        """A shape of about one slab that stays within this source, and holds whole chunks of it."""
        units = [1] * len(self.target)
        for ours, theirs in self._groups if self._source.chunks else ():
            units[ours[-1]] = math.prod((self._source.chunks or ())[axis] for axis in theirs)
        spans = [int(axis[-1] - axis[0]) + 1 for axis in self.target]
        tile = list(map(min, units, spans))
        for axis in reversed(range(len(tile))):
            tile[axis] = min(tile[axis] * max(SLAB_BYTES // 8 // math.prod(tile), 1), spans[axis])
        return tuple(tile)

    def read(self, selection: Sequence[Indices], out: np.ndarray, dtype: np.dtype, fill: Any) -> None:
        """Store those of the selected cells that this mapping covers. `fill` is for what the source lacks."""
        shared = [selections.intersect(*pair) for pair in zip(selection, self.target, strict=True)]
        in_out, in_target = [pair[0] for pair in shared], [pair[1] for pair in shared]
        if not all(map(len, in_out)):
            return
        wanted, orders = self._in_source(in_target)
        shape = tuple(map(len, in_out))
        if selections.size_of(wanted) > max(8 * math.prod(shape), SLAB_BYTES // 8):
            # The cells lie diagonally in the source, so the grid around them is far larger than they are.
            axis = int(np.argmax(out.shape[: len(shape)]))
            for half in (slice(out.shape[axis] // 2), slice(out.shape[axis] // 2, None)):
                part = [*selection[:axis], selection[axis][half], *selection[axis + 1 :]]
                self.read(part, out[(slice(None),) * axis + (half,)], dtype, fill)
            return
        slices: list[Any] = [
            slice(axis.start, axis.stop, axis.step) for axis in in_out if isinstance(axis, range)
        ]
        view = out[(*slices, ...)] if len(slices) == len(in_out) else None
        if view is not None and all(len(ours) == len(theirs) == 1 for ours, theirs in self._groups):
            # Only axes of length one differ, so this reshaping cannot copy.
            self._read_source(wanted, view.reshape(tuple(map(len, wanted)) + dtype.shape), dtype, fill)
            return
        values = np.empty(tuple(map(len, wanted)), dtype)
        self._read_source(wanted, values, dtype, fill)
        sizes = tuple(math.prod(len(wanted[axis]) for axis in theirs) for _, theirs in self._groups)
        values = values.reshape(sizes + dtype.shape)
        for number, order in orders.items():
            values = values.take(order, number)
        place = tuple(slices) if view is not None else np.ix_(*map(selections.as_array, in_out))
        out[place] = values.reshape(shape + dtype.shape)

    def _in_source(self, places: Grid) -> tuple[Grid, dict[int, np.ndarray]]:
        """Return the smallest grid of the source around these places of the target.

        With it comes, for each group of axes in which that grid has too many cells, which of them to keep.
        """
        wanted, orders = list(self._taken), {}
        for number, (ours, theirs) in enumerate(self._groups):
            flat = places[ours[0]]
            for axis in ours[1:]:
                rows, columns = selections.as_array(flat), selections.as_array(places[axis])
                flat = selections.compact((rows[:, None] * len(self.target[axis]) + columns).ravel())
            if len(theirs) == 1:
                wanted[theirs[0]] = selections.pick(self._taken[theirs[0]], flat)
                continue
            orders[number] = np.zeros(len(flat), np.int64)
            lengths = [len(self._taken[axis]) for axis in theirs]
            for axis, along in zip(theirs, np.unravel_index(selections.as_array(flat), lengths), strict=True):
                distinct, ranks = np.unique(along, return_inverse=True)
                wanted[axis] = selections.pick(self._taken[axis], selections.compact(distinct))
                orders[number] = orders[number] * len(distinct) + ranks
        return wanted, orders

    def _read_source(self, wanted: Grid, out: np.ndarray, dtype: np.dtype, fill: Any) -> None:
        present = within(wanted, self._source.shape)
        if selections.size_of(present) < selections.size_of(wanted):
            out[...] = fill
        if selections.size_of(present):
            part: list[Any] = [slice(len(axis)) for axis in present]
            self._source.read(present, out[(*part, ...)], dtype)


def within(grid: Grid, shape: tuple[int, ...]) -> Grid:
    """The part of a grid that a dataset of this shape has."""
    return [axis[: selections.count_below(axis, length)] for axis, length in zip(grid, shape, strict=True)]

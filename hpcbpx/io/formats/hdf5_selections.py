"""The selections by which a virtual dataset maps its cells to those of a source.

A mapping pairs the cells of two selections in row-major order. Here a selection is a grid: ascending
indices for each axis, of which every combination is selected.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import h5py
import numpy as np

from hpcbpx.io.formats.hdf5_storage import Indices

Grid = list[Indices]
Space: TypeAlias = h5py.h5s.SpaceID


def unlimited_axis(space: Space) -> int | None:
    """The axis along which a selection grows with its dataset."""
    if not _is_regular(space):
        return None
    _, _, counts, blocks = space.get_regular_hyperslab()
    pairs = enumerate(zip(counts, blocks, strict=True))
    return next((axis for axis, numbers in pairs if h5py.h5s.UNLIMITED in numbers), None)


def grid_of(space: Space, shape: Sequence[int], length: int | None = None) -> Grid | None:
    """None if the selection is no grid. An unlimited axis has `length` indices, or ends with `shape`."""
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return [range(n) for n in shape]
    if _is_regular(space):
        grid = []
        for axis, (start, stride, count, block) in enumerate(
            zip(*space.get_regular_hyperslab(), strict=True)
        ):
            total = count * block
            if count == 1 or stride == block:
                stride = block = 1
            if total >= h5py.h5s.UNLIMITED:
                whole, rest = divmod(max(shape[axis] - start, 0), stride)
                total = whole * block + min(rest, block) if length is None else length
            grid.append(_strided(start, stride, block, total))
        return grid
    blocks = _blocks(space)
    grid = [
        compact(
            np.unique(np.concatenate([np.arange(*edges) for edges in np.unique(blocks[:, :, axis], axis=0)]))
        )
        for axis in range(blocks.shape[2])
    ]
    return grid if size_of(grid) == space.get_select_npoints() else None


def paired_runs(
    first: Space, first_shape: Sequence[int], second: Space, second_shape: Sequence[int]
) -> Iterator[tuple[Grid, Grid]]:
    """Cut a mapping between selections of any form into mappings between parts of single rows."""
    others, other = _runs(second, second_shape), None
    for run in _runs(first, first_shape):
        while len(run[-1]):
            if other is None or not len(other[-1]):
                other = next(others)
            length = min(len(run[-1]), len(other[-1]))
            yield [*run[:-1], run[-1][:length]], [*other[:-1], other[-1][:length]]
            run[-1], other[-1] = run[-1][length:], other[-1][length:]


def count_covered(spaces: Iterable[Space], shape: tuple[int, ...]) -> int:
    """The number of cells that lie in any of the selections, which may overlap."""
    if not all(shape):
        return 0
    union, ones = h5py.h5s.create_simple(shape), (1,) * len(shape)
    union.select_none()
    for space in spaces:
        if space.get_select_type() == h5py.h5s.SEL_ALL:
            return math.prod(shape)
        if _is_regular(space):
            starts, strides, counts, blocks = space.get_regular_hyperslab()
            counts = tuple(
                min(c, n // stride + 1) for c, n, stride in zip(counts, shape, strides, strict=True)
            )
            union.select_hyperslab(
                starts, counts, strides, tuple(map(min, blocks, shape)), h5py.h5s.SELECT_OR
            )
        else:
            for start, stop in _blocks(space):
                union.select_hyperslab(tuple(start), ones, ones, tuple(stop - start), h5py.h5s.SELECT_OR)
    union.select_hyperslab((0,) * len(shape), ones, ones, shape, h5py.h5s.SELECT_AND)
    return int(union.get_select_npoints())


def matching_axes(first: Grid, second: Grid) -> list[tuple[list[int], list[int]]]:
    """Split the axes of two grids of one size into the smallest groups that have equally many cells.

    For 6 × 20 and 6 × 4 × 5 these are ([0], [0]) and ([1], [1, 2]). Axes of length one are in no group.
    """
    waiting = [[axis for axis, indices in enumerate(grid) if len(indices) > 1] for grid in (first, second)]
    groups = []
    while waiting[0]:
        group: tuple[list[int], list[int]] = ([], [])
        sizes = [1, 1]
        while not group[0] or sizes[0] != sizes[1]:
            side = int(sizes[1] < sizes[0])
            group[side].append(waiting[side].pop(0))
            sizes[side] *= len((first, second)[side][group[side][-1]])
        groups.append(group)
    return groups


def intersect(first: Indices, second: Indices) -> tuple[Indices, Indices]:
    """Return the positions, in each of the two, of the indices that they share."""
    if isinstance(first, range) and isinstance(second, range) and first.step == second.step == 1:
        start, stop = max(first.start, second.start), min(first.stop, second.stop)
        return range(start - first.start, stop - first.start), range(
            start - second.start, stop - second.start
        )
    begin = count_below(first, second[0])
    candidates = as_array(first[begin : count_below(first, second[-1] + 1)])
    if isinstance(second, range):
        places = (candidates - second.start) // second.step
    else:
        places = np.searchsorted(second, candidates)
    is_shared = as_array(pick(second, places)) == candidates
    return compact(np.flatnonzero(is_shared) + begin), compact(places[is_shared])


def count_below(indices: Indices, limit: int) -> int:
    if isinstance(indices, range):
        return len(range(indices.start, min(limit, indices.stop), indices.step))
    return int(np.searchsorted(indices, limit))


def pick(indices: Indices, places: Indices) -> Indices:
    if isinstance(places, range):
        return indices[places.start : places.stop : places.step]
    return indices.start + indices.step * places if isinstance(indices, range) else indices[places]


def compact(indices: np.ndarray) -> Indices:
    """Evenly spaced indices become a range, which HDF5 and NumPy handle without a copy."""
    if not len(indices):
        return range(0)
    steps = np.diff(indices)
    step = int(steps[0]) if len(steps) else 1
    return range(indices[0], indices[-1] + 1, step) if (steps == step).all() else indices


def size_of(grid: Grid) -> int:
    return math.prod(map(len, grid))


def as_array(indices: Indices) -> np.ndarray:
    return np.arange(indices.start, indices.stop, indices.step) if isinstance(indices, range) else indices


def _is_regular(space: Space) -> bool:
    return bool(space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab())


def _strided(start: int, stride: int, block: int, length: int) -> Indices:
    if block == 1:
        return range(start, start + length * stride, stride)
    places = np.arange(length)
    return start + places // block * stride + places % block


def _blocks(space: Space) -> np.ndarray:
    """For each block of a selection, its first corner and the one just past its end."""
    blocks = space.get_select_hyper_blocklist().astype(np.int64)
    blocks[:, 1] += 1
    return blocks


def _runs(space: Space, shape: Sequence[int]) -> Iterator[Grid]:
    """The parts of rows that make up a selection, in row-major order."""
    grid = grid_of(space, shape)
    grids = [grid] if grid is not None else [list(map(range, start, stop)) for start, stop in _blocks(space)]
    runs = [(row, part[-1]) for part in grids for row in itertools.product(*part[:-1])]
    for row, indices in sorted(runs, key=lambda run: (run[0], run[1][0])):
        yield [*(range(index, index + 1) for index in row), indices]

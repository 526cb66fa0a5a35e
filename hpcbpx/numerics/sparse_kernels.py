"""Compiled loops over sparse blocks. `sparse.py` and `sparse_product.py` call them.

A row's entries lie at the positions from `firsts[row]` to `stops[row]`. A faulty node may hold a damaged
piece, so positions and columns are checked before use. Its answer is then wrong, which verification finds.
Unsigned indices spare numba's handling of negative ones.
"""

from typing import Any

import numpy as np

from hpcbpx.numerics.jit import kernel, subroutine
from hpcbpx.numerics.simd import prefetch

# As in a GEMM, only this many terms are added in a row. That keeps the rounding error of a long sum small.
RUN = 256
_AHEAD = 8  # terms, whose entries are fetched from memory meanwhile
_LINE = 64  # bytes in a line of the cache


@subroutine
def _first_from(indices: Any, low: int, high: int, column: int) -> int:
    """The first position from `low` to `high` whose column is at least `column`."""
    size = high - low
    if size == 0:
        return low
    while size > 1:
        half = size >> 1
        low += half * (indices[np.uint64(low + half - 1)] < column)
        size -= half
    return int(low + (indices[np.uint64(low)] < column))


@kernel
def find_spans(starts: Any, indices: Any, left: int, right: int, width: int, firsts: Any, stops: Any) -> int:
    """Find each row's entries in the columns from `left` to `right` of `width`. Returns their number."""
    total = 0
    for row in range(len(firsts)):
        stop = min(max(starts[row + 1], 0), len(indices))
        first = min(max(starts[row], 0), stop)
        low = _first_from(indices, first, stop, left) if left else first
        high = max(_first_from(indices, first, stop, right), low) if right < width else stop
        firsts[row], stops[row] = low, high
        total += high - low
    return total


@kernel
def count_columns(firsts: Any, stops: Any, indices: Any, left: int, counts: Any) -> None:
    for row in range(len(firsts)):
        for position in range(np.uint64(firsts[row]), np.uint64(stops[row])):
            column = np.uint64(indices[position] - left)
            if column < np.uint64(len(counts)):
                counts[column] += 1


@kernel
def copy_entries(
    firsts: Any,
    stops: Any,
    indices: Any,
    values: Any,
    left: int,
    starts: Any,
    new_indices: Any,
    new_values: Any,
) -> None:
    """The targets only ever get their final values."""
    target = 0
    for row in range(len(firsts)):
        starts[row] = target
        for position in range(np.uint64(firsts[row]), np.uint64(stops[row])):
            new_indices[np.uint64(target)] = indices[position] - left
            new_values[np.uint64(target)] = values[position]
            target += 1
    starts[len(firsts)] = target


@kernel
def list_terms(
    a: Any, b_firsts: Any, b_stops: Any, upper: bool, cursors: Any, runs: Any, weights: Any
) -> None:
    """Sort a's entries by column. Each becomes a weight, and the run of b's entries that it multiplies.

    `cursors` moves from the start of each column's terms to their end. With `upper`, a lies within b, and
    a run begins at the entry itself.
    """
    firsts, stops, indices, values, left = a
    for row in range(len(firsts)):
        for position in range(np.uint64(firsts[row]), np.uint64(stops[row])):
            column = np.uint64(indices[position] - left)
            if column >= np.uint64(len(cursors)):
                continue
            term = np.uint64(cursors[column])
            if term < np.uint64(len(weights)):
                cursors[column] += 1
                runs[term, 0] = np.int64(position) if upper else b_firsts[row]
                runs[term, 1], weights[term] = b_stops[row], values[position]


@kernel
def add_terms(ends: Any, runs: Any, weights: Any, b: Any, total: Any, out: Any, stride: int) -> None:
    """Add each column's terms to its row of `out`. They are first summed in `total`, which is zero."""
    indices, values, left = b
    width, start = np.uint64(len(total)), 0
    for row in range(len(ends)):
        end, corner = min(ends[row], len(weights)), np.uint64(row * stride)
        for first in range(start, end, RUN):
            for term in range(np.uint64(first), np.uint64(min(first + RUN, end))):
                coming = runs[min(np.int64(term) + _AHEAD, len(weights) - 1), 0]
                for line in range(2):
                    prefetch(np.int64(indices.ctypes.data) + coming * indices.itemsize + _LINE * line)
                for line in range(3):
                    prefetch(np.int64(values.ctypes.data) + coming * values.itemsize + _LINE * line)
                weight = weights[term]
                for position in range(np.uint64(runs[term, 0]), np.uint64(runs[term, 1])):
                    column = np.uint64(indices[position] - left)
                    if column < width:
                        total[column] += weight * values[position]
            for each in range(width):
                out[corner + each] += total[each]
                total[each] = 0
        start = end


@subroutine
def _add_scaled_rows(a: Any, b: Any, stride: int, terms: Any, recent: Any, total: Any, width: Any) -> None:
    firsts, stops, indices, values, left = a
    for row in range(len(firsts)):
        corner = np.uint64(row * stride)
        for position in range(np.uint64(firsts[row]), np.uint64(stops[row])):
            column, weight = np.uint64(indices[position] - left), values[position]
            if column < np.uint64(len(terms)):
                own = column * width
                for each in range(width):
                    recent[own + each] += weight * b[corner + each]
                terms[column] += 1
                if terms[column] == RUN:
                    terms[column] = 0
                    for each in range(width):
                        total[own + each] += recent[own + each]
                        recent[own + each] = 0


@kernel
def add_scaled_rows(a: Any, b: Any, stride: int, terms: Any, recent: Any, total: Any) -> None:
    """Add aᵀb to `total` + `recent`, for a dense b. `terms` counts what each row of `recent` holds."""
    width = len(recent) // len(terms)
    if width == 1:  # with a constant width, the inner loop disappears
        _add_scaled_rows(a, b, stride, terms, recent, total, np.uint64(1))
    else:
        _add_scaled_rows(a, b, stride, terms, recent, total, np.uint64(width))


@kernel
def add_row_sums(a: Any, b: Any, recent: Any, out: Any) -> None:
    """Add a·b to `out`, for a dense b of few columns. `recent` is zero, and has an entry for each of them."""
    firsts, stops, indices, values, left = a
    height = np.uint64(len(b))
    for row in range(len(firsts)):
        for first in range(firsts[row], stops[row], RUN):
            run = range(np.uint64(first), np.uint64(min(first + RUN, stops[row])))
            if len(recent) <= 2:  # a sum in a register is quicker than a short loop for each entry
                for each in range(len(recent)):
                    total = recent[each]
                    for position in run:
                        column = np.uint64(indices[position] - left)
                        if column < height:
                            total += values[position] * b[column, each]
                    out[row, each] += total
                continue
            for position in run:
                column, weight = np.uint64(indices[position] - left), values[position]
                if column < height:
                    for each in range(len(recent)):
                        recent[each] += weight * b[column, each]
            for each in range(len(recent)):
                out[row, each] += recent[each]
                recent[each] = 0

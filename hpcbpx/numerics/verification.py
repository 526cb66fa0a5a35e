"""Freivalds' check of parts of a product: C·x against Aᵀ(B·x) for random x."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.blocks import chunks
from hpcbpx.numerics.conditioning import Conditioned, condition
from hpcbpx.numerics.sparse import SparseBlock, Values
from hpcbpx.numerics.sparse_conditioning import condition_sparse
from hpcbpx.numerics.sparse_product import multiply, times_vectors

# Beyond this depth a plain GEMM's own error may pass the bound.
_PROMISED_DEPTH = 100_000
_PROBED_COLUMNS = 1024
# Multiples of the error bound. Decoded entries get no slack, as a false alarm only has them computed again.
# Plain entries get more, so that no node is blamed for an error that rounding can explain.
DECODED_SLACK = 1.0
PLAIN_SLACK = 4.0


def allowed_error(arithmetic: Arithmetic, depth: int, slack: float) -> float:
    """For one entry, over the product of the norms of its two vectors."""
    return slack * arithmetic.tolerance * max(1.0, depth / _PROMISED_DEPTH)


def _span(indices: range) -> slice:
    return slice(indices.start, indices.stop)


def probe_groups(columns: range) -> list[tuple[range, ...]]:
    """Cut the columns into groups that are probed apart, since a long sum hides errors in its rounding."""
    return [(columns[part],) for part in chunks(len(columns), _PROBED_COLUMNS)]


class Probes:
    """Secret random vectors, with one entry for each column of an operand."""

    def __init__(self, arithmetic: Arithmetic, operand: Conditioned) -> None:
        self.arithmetic = arithmetic
        self.operand = operand
        self.vectors = arithmetic.draw_probes(np.random.default_rng(), operand.values.shape[1])
        if operand.norms is not None:
            # Dividing by the norms keeps large columns from hiding an error in a small one.
            self.vectors = self.vectors / np.where(operand.norms > 0, operand.norms, 1)[:, None]
        self._sketches: dict[tuple[range, tuple[range, ...]], np.ndarray] = {}

    def sketch(self, depth: range, columns: tuple[range, ...]) -> np.ndarray:
        """These columns of the operand times their part of the vectors."""
        if (depth, columns) not in self._sketches:
            picked = indices_of(columns)
            block = self.operand.values[_span(depth), picked]
            probe: Callable[[Any, np.ndarray], np.ndarray] = (
                times_vectors if isinstance(block, SparseBlock) else self.arithmetic.probe_operand
            )
            self._sketches[depth, columns] = probe(
                block if isinstance(picked, slice) else np.ascontiguousarray(block), self.vectors[picked]
            )
        return self._sketches[depth, columns]


def indices_of(ranges: Sequence[range]) -> slice | np.ndarray:
    if len(ranges) == 1:
        return _span(ranges[0])
    return np.concatenate([np.arange(part.start, part.stop) for part in ranges])


class Verifier:
    """Checks rectangles of otherᵀ·probed, where `probes` belong to the operand `probed`.

    `groups` lists, for each range of the depth, the sets of probed columns that will be checked.
    All of them share one pass over `other`.
    """

    def __init__(
        self, other: Conditioned, probes: Probes, groups: dict[range, list[tuple[range, ...]]]
    ) -> None:
        self._other = other
        self._probes = probes
        self._groups = groups
        self._expected: dict[range, dict[tuple[range, ...], np.ndarray]] = {}

    def accepts(
        self,
        product: np.ndarray,
        depth: range,
        rows: Sequence[range],
        columns: tuple[range, ...],
        slack: float,
    ) -> bool:
        """Whether the rectangles are right; in floating point, within `slack` times the bound."""
        arithmetic = self._probes.arithmetic
        expected = self._expect(depth)[columns]
        picked = indices_of(columns)
        vectors = self._probes.vectors[picked]
        # Rows that are copied anyway are cheaper to probe in one piece.
        for part in map(_span, rows) if isinstance(picked, slice) else [indices_of(rows)]:
            found = arithmetic.probe_symbol(product[part][:, picked], vectors)
            norms = None if self._other.norms is None else self._other.norms[part]
            if not _agree(arithmetic, found, expected[part], norms, len(depth), len(vectors), slack):
                return False
        return True

    def _expect(self, depth: range) -> dict[tuple[range, ...], np.ndarray]:
        if depth not in self._expected:
            arithmetic = self._probes.arithmetic
            groups = self._groups[depth]
            sketches = np.hstack([self._probes.sketch(depth, columns) for columns in groups])
            other = self._other.values[_span(depth)]
            expected = np.empty((other.shape[1], sketches.shape[1]), arithmetic.symbol_type)
            multiply(arithmetic, other, sketches, expected)
            self._expected[depth] = dict(zip(groups, np.hsplit(expected, len(groups)), strict=True))
        return self._expected[depth]


def _agree(
    arithmetic: Arithmetic,
    found: np.ndarray,
    expected: np.ndarray,
    norms: np.ndarray | None,
    depth: int,
    columns: int,
    slack: float,
) -> bool:
    if norms is None:
        return bool((found == expected).all())
    allowed = allowed_error(arithmetic, depth, slack) * columns**0.5
    with np.errstate(all="ignore"):
        return bool((np.abs(found - expected) <= allowed * norms[:, None]).all())


def symbol_is_right(
    arithmetic: Arithmetic, symbol: np.ndarray, factors: Sequence[tuple[Values, Values]], slack: float
) -> bool:
    """Check one node's answer, a sum of products aᵀb, on its own."""
    a, b = map(_stacked, zip(*factors, strict=True))
    depth, rows, columns = range(len(a.values)), range(symbol.shape[0]), range(symbol.shape[1])
    groups = probe_groups(columns)
    verifier = Verifier(a, Probes(arithmetic, b), {depth: groups})
    return all(verifier.accepts(symbol, depth, [rows], group, slack) for group in groups)


def _stacked(blocks: Sequence[Any]) -> Conditioned:
    """Stacked along the depth, a sum of products is a single product. No sum has sparse factors."""
    if isinstance(blocks[0], SparseBlock):
        (block,) = blocks
        return condition_sparse(block.copy())
    return condition(np.vstack(blocks), writable=True)

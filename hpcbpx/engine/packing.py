"""Copy pieces out of the master's operands, in the form in which they travel."""

from collections.abc import Sequence

import numpy as np

from hpcbpx.host import scratch
from hpcbpx.numerics.sparse import SparseBlock, Values
from hpcbpx.plan.pieces import Block, CodedBlock, Piece
from hpcbpx.plan.work import Plan

_SLAB_BYTES = 4 << 20  # the sources of a coded block stay in the cache between copying and summing
_BYTE = np.dtype(np.uint8)


class Packer:
    """Packs the pieces of one round. Each operand's columns are multiplied by its `scales`, if any."""

    def __init__(
        self, plan: Plan, operands: Sequence[Values], scales: Sequence[np.ndarray | None], threads: int
    ) -> None:
        self._plan, self._operands, self._scales, self._threads = plan, operands, scales, threads
        self._broadcast: dict[Piece, np.ndarray] = {}
        """The panels that go whole to every node."""
        self._sparse: dict[Piece, tuple[np.ndarray, int]] = {}
        """The sparse pieces whose slices are going out, and how many of their bytes have gone."""

    def whole(self, piece: Piece) -> np.ndarray:
        """A sparse piece is one row of bytes."""
        if piece in self._broadcast:
            return self._broadcast[piece]
        packed, problem = self._rows(piece, range(piece.shape[0])), self._plan.problem
        is_panel = isinstance(piece, Block) and piece.operand == problem.b_operand
        if is_panel and not (self._plan.summed or problem.streamed):
            self._broadcast[piece] = packed
        return packed

    def slice(self, piece: Piece, part: range) -> np.ndarray:
        """These bytes of the whole, as one row. Of a dense piece, only the rows that hold them are packed."""
        if self._plan.is_sparse(piece):
            packed, sent = self._sparse.pop(piece) if piece in self._sparse else (self.whole(piece), 0)
            if sent + len(part) < packed.size:
                self._sparse[piece] = packed, sent + len(part)
            return packed[:, part.start : part.stop]
        row_bytes = max(piece.shape[1] * self._plan.problem.arithmetic.operand_type.itemsize, 1)
        top, skipped = divmod(part.start, row_bytes)
        packed = self._rows(piece, range(top, -(-part.stop // row_bytes)))
        return packed.reshape(1, -1).view(_BYTE)[:, skipped : skipped + len(part)]

    def _rows(self, piece: Piece, rows: range) -> np.ndarray:
        """Those of these rows that the piece has."""
        if isinstance(piece, CodedBlock):
            return self._encode(piece, rows)
        depth = piece.depth[rows.start : rows.stop]
        values = self._operands[piece.operand][depth.start : depth.stop]
        return _side_by_side(values, piece.columns, self._scales[piece.operand])

    def _encode(self, piece: CodedBlock, rows: range) -> np.ndarray:
        arithmetic = self._plan.problem.arithmetic
        coded = scratch.empty((len(rows), piece.shape[1]), arithmetic.operand_type)
        row_bytes = sum(source.shape[1] for source in piece.sources) * coded.itemsize
        height = max(_SLAB_BYTES * self._threads // max(row_bytes, 1), 1)
        for top in range(0, len(rows), height):
            slab = rows[top : top + height]
            sources = [self._rows(source, slab) for source in piece.sources]
            piece.encoding.on_rows(slab).run(arithmetic, coded[top : top + height], sources, self._threads)
        return coded


def _side_by_side(values: Values, columns: Sequence[range], scales: np.ndarray | None) -> np.ndarray:
    """Those columns, contiguous, without a copy if they are so already. Sparse ones are never scaled."""
    if isinstance(values, SparseBlock):
        (only,) = columns
        return values[:, only.start : only.stop].pack(lambda size: scratch.empty((size,), _BYTE))[None]
    first = values[:, columns[0].start : columns[0].stop]
    if scales is None and len(columns) == 1 and first.flags.c_contiguous:
        return first
    packed = scratch.empty((len(values), sum(map(len, columns))), values.dtype)
    left = 0
    for part in columns:
        source, target = values[:, part.start : part.stop], packed[:, left : left + len(part)]
        if scales is None:
            target[...] = source
        else:
            np.multiply(source, scales[part.start : part.stop], out=target)
        left += len(part)
    return packed

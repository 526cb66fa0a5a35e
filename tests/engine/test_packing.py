import itertools

import numpy as np
import pytest

from hpcbpx.engine import packing
from hpcbpx.engine.setting import Setting
from hpcbpx.numerics.floats import Floats
from hpcbpx.options import Options
from hpcbpx.plan.pieces import Block, CodedBlock
from hpcbpx.plan.work import Segment, Shape, pieces_of
from hpcbpx.simulate.virtual import virtual_layout


def by_hand(piece, operands):
    if isinstance(piece, Block):
        return operands[piece.operand][np.ix_(piece.depth, [*itertools.chain(*piece.columns)])]
    sources = [by_hand(source, operands) for source in piece.sources]
    strips = np.zeros((len(piece.sums), piece.shape[0], piece.shape[1] // len(piece.sums)))
    for strip, terms in zip(strips, piece.sums, strict=True):
        for part, weight in terms:
            source, left, right = piece.parts[part]
            strip[: len(sources[source]), : right - left] += weight * sources[source][:, left:right]
    return np.hstack(strips)


@pytest.mark.parametrize("scheme", ["mojette", "matdot"])
def test_slices_and_slabs_make_up_each_piece(scheme, monkeypatch):
    monkeypatch.setattr(packing, "_SLAB_BYTES", 2000)
    rng, shape = np.random.default_rng(0), Shape(37, 150, 23)
    options = Options().updated({"scheme": scheme, "tolerate": 1, "relay": "on"})
    plan = Setting.of(virtual_layout([1] * 4, 1 << 30), options, shape, Floats(np.dtype("f8"))).plan(
        shape, False
    )
    a, b, scales = rng.random((37, 150)), rng.random((37, 23)), 2.0 ** rng.integers(-3, 3, 150)
    packer = packing.Packer(plan, (a, b), (scales, None), 1)
    pieces = pieces_of(Segment(cell, share, 0, 1) for cell in plan.cells for share in cell.stripe.shares)
    assert any(isinstance(piece, CodedBlock) for piece in pieces)
    for piece in pieces:
        whole = packer.whole(piece)
        np.testing.assert_allclose(whole, by_hand(piece, (a * scales, b)), rtol=0, atol=1e-13)
        edges = [0, *sorted(rng.integers(0, whole.nbytes, 4).tolist()), whole.nbytes]
        slices = [packer.slice(piece, range(*pair)) for pair in itertools.pairwise(edges)]
        assert np.hstack(slices).tobytes() == whole.tobytes()

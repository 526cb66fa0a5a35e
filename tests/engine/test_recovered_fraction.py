"""`recovered_fraction` against a count of the entries of C that carry a mark which only the decoder sets."""

import numpy as np
import pytest

from hpcbpx.engine import assembly, collect
from hpcbpx.simulate.virtual import Behaviour
from tests.engine.test_schemes import CODED, name
from tests.engine.virtual import cluster, multiply


def clear_last_bit(answer):
    answer.view(np.int64)[:] &= ~1


@pytest.fixture
def marking_decoder(monkeypatch):
    """A round's product starts as NaN. Whatever decoding fills in gets its last bit set."""
    products, start, decode = [], collect.SideBySide.__init__, assembly.decode

    def start_empty(collector, *arguments):
        start(collector, *arguments)
        collector.product[...] = np.nan
        products.append(collector.product)

    def decode_and_mark(*arguments):
        missing = np.isnan(products[-1])
        decode(*arguments)
        products[-1].view(np.int64)[missing & ~np.isnan(products[-1])] |= 1

    monkeypatch.setattr(collect.SideBySide, "__init__", start_empty)
    monkeypatch.setattr(assembly, "decode", decode_and_mark)


def run(a, b, speeds, **options):
    behaviours = {
        rank: Behaviour(speed, corrupt=clear_last_bit) if speed else Behaviour(frozen_from=0)
        for rank, speed in enumerate(speeds, 1)
    }
    c, report = multiply(cluster(len(speeds), behaviours, memory=1 << 28), a, b, **options)
    assert np.allclose(c, a.T @ b)
    return np.mean(c.view(np.int64) & 1), report


@pytest.mark.usefixtures("marking_decoder")
@pytest.mark.parametrize("options", [*CODED[:-1], {"scheme": "dynamic"}], ids=name)
@pytest.mark.parametrize("same", [False, True], ids=["AB", "AA"])
def test_every_scheme_counts_what_the_decoder_wrote(options, same):
    rng = np.random.default_rng(0)
    a = rng.standard_normal((12, 203))
    b = a if same else rng.standard_normal((12, 77))
    marked, report = run(a, b, [1, 0, 1, 0.3, 1], tolerate=2, **options)
    assert report["recovered_fraction"] == pytest.approx(marked, abs=1e-12)
    assert (marked > 0) == (options["scheme"] != "dynamic")


@pytest.mark.usefixtures("marking_decoder")
@pytest.mark.parametrize(("width", "memory"), [(1600, None), (700, "2M")], ids=["bands", "tiles"])
def test_mirrored_entries_count_as_their_originals_do(width, memory):
    a = np.random.default_rng(0).standard_normal((4, width))
    marked, report = run(a, a, [1, 1, 0], memory=memory)
    assert report["multiplications"] < 0.9 * 4 * width**2
    assert report["recovered_fraction"] == pytest.approx(marked, abs=1e-12)
    assert marked > 0.2


@pytest.mark.parametrize("shape", [(12, 480, 77), (72_000, 16, 17)], ids=["replication", "deep"])
def test_a_repetition_code_counts_the_copies_that_stood_in(shape):
    rng = np.random.default_rng(0)
    a, b = (rng.standard_normal((shape[0], width)) for width in shape[1:])
    _, report = run(a, b, [1, 0, 1], scheme="replication")
    assert report["recovered_fraction"] == pytest.approx(1 / 3, abs=1e-12)

"""Every scheme on the real master and workers, in virtual time."""

import itertools

import numpy as np
import pytest

from hpcbpx import InputError, RunError
from hpcbpx.simulate.virtual import Behaviour
from tests.engine.virtual import cluster, multiply
from tests.oracle import assert_product, random_matrix

pytestmark = pytest.mark.usefixtures("few_reviews")

CODED = [
    {"scheme": "mojette"},
    {"scheme": "mojette", "layout": "grid"},
    {"scheme": "mojette", "encode_on": "master"},
    {"scheme": "mojette", "code": "mojette"},
    {"scheme": "mojette", "code": "mojette:qe=1"},
    {"scheme": "array"},
    {"scheme": "array", "layout": "grid"},
    {"scheme": "array", "code": "x-code"},
    {"scheme": "array", "code": "example1", "layout": "grid"},
    {"scheme": "array", "code": "example2"},
    {"scheme": "product"},
    {"scheme": "polynomial"},
    {"scheme": "matdot"},
    {"scheme": "replication"},
]


def operands(dtype, shape=(12, 61, 23), seed=0):
    rng = np.random.default_rng(seed)
    return (random_matrix(rng, (shape[0], width), dtype) for width in shape[1:])


def name(options):
    return "-".join(options.values())


@pytest.mark.parametrize("options", CODED, ids=name)
def test_every_loss_of_two_nodes_is_decoded(options):
    a, b = operands("f8")
    for dead in itertools.combinations(range(5), 2):
        c, report = multiply(cluster(5, dead=dead), a, b, tolerate=2, **options)
        assert_product(c, a, b)
        assert report["recovered_fraction"] > 0.25
        assert report["reassigned_fraction"] == 0


@pytest.mark.parametrize("modulus", [None, 2, 7, 2**31 - 1])
@pytest.mark.parametrize("options", CODED, ids=name)
def test_exact_fields(options, modulus):
    a, b = operands("i8", (70, 41, 13))
    a = a * 2**20
    if options["scheme"] in ("polynomial", "matdot") and modulus in (None, 2):
        with pytest.raises(InputError, match="division" if modulus is None else "distinct points"):
            multiply(cluster(5), a, b, tolerate=2, modulus=modulus, **options)
        return
    c, report = multiply(cluster(5, dead=[0, 3]), a + 1, b, tolerate=2, modulus=modulus, **options)
    assert_product(c, a + 1, b, modulus)
    assert report["recovered_fraction"] > 0.25
    assert report["reassigned_fraction"] == 0


def test_the_papers_polynomial_example_decodes_from_any_four_of_ten_processors():
    a, b = operands("f8", (6, 4, 4))
    polynomial = {"scheme": "polynomial", "tolerate": 3, "modulus": 11}
    for alive in itertools.combinations(range(1, 11), 4):
        frozen = {rank: Behaviour(frozen_from=0) for rank in range(1, 11) if rank not in alive}
        c, report = multiply(cluster([2] * 5, frozen), a.astype("i8"), b.astype("i8"), **polynomial)
        assert_product(c, a.astype("i8"), b.astype("i8"), 11)
        assert (report["code"], report["recovered_fraction"]) == ("polynomial (10, 4)", 1)


def test_the_product_code_peels_by_rows_and_columns_in_turn():
    a, b = operands("f8")
    for dead in itertools.combinations(range(9), 3):
        c, report = multiply(cluster(9, dead=dead), a[:, :18], b[:, :4], scheme="product", tolerate=3)
        assert_product(c, a[:, :18], b[:, :4])
        assert (report["code"], report["reassigned_fraction"]) == ("parity × parity", 0)


def test_a_strip_symbol_costs_one_product_and_a_gray_cell_more():
    a, b = operands("f8", (10, 60, 30))
    spent = {
        layout: multiply(cluster(5, dead=[0, 1]), a, b, code="example2", layout=layout)[1]["multiplications"]
        for layout in ("strips", "grid")
    }
    assert spent["grid"] > 1.2 * 10 * 60 * 30
    assert multiply(cluster(5), a, b, scheme="uncoded")[1]["multiplications"] == 10 * 60 * 30


def test_encoding_on_the_master_sends_mixes_instead_of_their_sources():
    a, b = operands("f8", (10, 960, 10))
    reports = [
        multiply(cluster(6, dead=[1]), a, b, encode_on=where, relay="off")[1] for where in ("nodes", "master")
    ]
    # Beyond one copy of A and a B for each node, the master sends about one more sixth of A, already mixed.
    plain = a.nbytes + 6 * b.nbytes
    assert a.nbytes / 6 <= reports[1]["bytes_sent"] - plain < a.nbytes / 3
    assert reports[0]["bytes_sent"] - plain > 4 * a.nbytes / 6
    assert min(report["encoding_additions"] for report in reports) > 0


def test_dynamic_reassigns_and_uncoded_waits():
    a, b = operands("f8")
    c, report = multiply(cluster(4, dead=[2]), a, b, scheme="dynamic")
    assert_product(c, a, b)
    assert report["recovered_fraction"] == 0
    assert report["reassigned_fraction"] == pytest.approx(0.25, abs=0.02)
    with pytest.raises(RunError, match=r"5 s.*node 2 \(host2\)"):
        multiply(cluster(4, dead=[2]), a, b, scheme="uncoded", timeout=5)


def test_coded_sums_may_wrap_but_a_result_may_not():
    a = np.full((3, 40), 2**62, np.int64)
    a[1] = -a[1]
    b = np.ones((3, 5), np.int64)
    c, report = multiply(cluster(4, dead=[1]), a, b)
    assert (c == 2**62).all()
    assert report["recovered_fraction"] > 0
    b[1, 3] = -2  # wraps to exactly 0
    with pytest.raises(InputError, match="does not fit in int64"):
        multiply(cluster(4, dead=[1]), a, b)

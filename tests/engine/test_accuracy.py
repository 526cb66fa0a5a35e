"""The entry-wise error bound, whichever nodes answer."""

import itertools

import numpy as np
import pytest

from hpcbpx.codes.peeling import mask_of
from hpcbpx.numerics.floats import Floats
from hpcbpx.plan.schemes import default_mojette
from hpcbpx.plan.weights import weighted
from hpcbpx.simulate.virtual import Behaviour
from tests.engine.virtual import cluster, multiply
from tests.oracle import assert_product, random_matrix

FLOATS = ["f4", "f8", "c8", "c16"]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("tolerate", [1, 2, 3, 4])
def test_every_default_code_decodes_every_loss_within_its_gain(dtype, tolerate):
    arithmetic = Floats(np.dtype(dtype))
    for code in {default_mojette(nodes, tolerate, arithmetic) for nodes in range(tolerate + 1, 40)}:
        scheme = weighted(code, arithmetic)
        for alive in itertools.combinations(scheme.columns, code.k):
            known = mask_of(
                block for column in alive for lot in (column.data, *column.copies) for block in lot
            )
            coded = mask_of(equation for column in alive for equation in column.equations)
            assert not scheme.system.undetermined(known, coded), (code.k, alive)


def hard_operands(rng, kind, dtype, depth, rows):
    if kind == "aligned":  # entries of C near ‖aᵢ‖·‖bⱼ‖, where rounding errors are largest
        return ((1 + 0.05 * random_matrix(rng, (depth, width), dtype)) for width in (rows, 6))
    if kind == "constant":  # each addition rounds the same way
        return (np.repeat(random_matrix(rng, (1, width), dtype), depth, axis=0) for width in (rows, 6))
    a, b = (random_matrix(rng, (depth, width), dtype) for width in (rows, 6))
    return (x * (10.0 ** rng.uniform(-8, 8, x.shape[1])).astype(x.real.dtype) for x in (a, b))


@pytest.mark.parametrize("kind", ["aligned", "constant", "mixed scales"])
@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(("nodes", "tolerate"), [(4, 1), (6, 2), (11, 3), (8, 4)])
def test_bound_holds_after_decoding(nodes, tolerate, dtype, kind):
    rng = np.random.default_rng(nodes)
    a, b = hard_operands(rng, kind, dtype, 600, 16 * nodes * (nodes - tolerate))
    for dead in (range(tolerate), rng.choice(nodes, tolerate, replace=False)):
        c, report = multiply(cluster(nodes, dead=dead), a, b, tolerate=tolerate)
        assert_product(c, a, b)
        assert report["recovered_fraction"] >= 0.99 * tolerate / nodes
        assert report["reassigned_fraction"] == 0


@pytest.mark.parametrize("scheme", ["mojette", "polynomial", "product", "matdot"])
@pytest.mark.parametrize("dtype", FLOATS)
def test_nan_inf_and_zero_columns_mark_only_their_own_entries(dtype, scheme):
    rng = np.random.default_rng(1)
    a, b = random_matrix(rng, (30, 64), dtype), random_matrix(rng, (30, 20), dtype)
    a[3, 5], a[4, 20], a[[5, 6], 33], a[:, 18], a[:, 40] = np.nan, np.inf, [np.inf, -np.inf], 0, 0
    b[7, 2], b[4, 9], b[8, 11], b[:, 15] = np.nan, 0, -np.inf, 0
    before = a.copy(), b.copy()
    c, report = multiply(cluster(4, dead=[1]), a, b, scheme=scheme)
    with np.errstate(all="ignore"):
        expected = a.T @ b
    assert report["recovered_fraction"] > 0.2
    assert (np.isfinite(c) == np.isfinite(expected)).all()
    if c.dtype.kind == "f":
        np.testing.assert_array_equal(c[~np.isfinite(c)], expected[~np.isfinite(c)])
    rows, columns = np.isfinite(a).all(axis=0), np.isfinite(b).all(axis=0)
    assert_product(c[rows][:, columns], a[:, rows], b[:, columns])
    np.testing.assert_array_equal(a, before[0])
    np.testing.assert_array_equal(b, before[1])


@pytest.mark.parametrize(("dtype", "extreme"), [("f4", 1e30), ("f8", 1e250)])
def test_columns_at_the_ends_of_the_range_do_not_spoil_their_neighbours(dtype, extreme):
    rng = np.random.default_rng(2)
    a, b = random_matrix(rng, (20, 48), dtype), random_matrix(rng, (20, 9), dtype)
    a[:, 1::8] *= extreme
    a[:, 2::8] /= extreme
    b[:, 0] *= extreme
    c, report = multiply(cluster(4, dead=[2]), a, b)
    assert report["recovered_fraction"] > 0.2
    assert np.isinf(c[1::8, 0]).all()
    assert_product(c[:, 1:], a, b[:, 1:])
    assert_product(c[2::8], a[:, 2::8], b)


@pytest.mark.parametrize(("dtype", "extreme"), [("f4", 1e30), ("f8", 1e250)])
def test_a_tiny_entry_of_a_huge_column_is_no_zero_against_inf(dtype, extreme):
    a = np.array([[extreme, extreme, extreme], [1 / extreme, -1 / extreme, 0]], dtype)
    b = np.array([[1 / extreme], [np.inf]], dtype)
    np.testing.assert_array_equal(multiply(cluster(2), a, b)[0], [[np.inf], [-np.inf], [np.nan]])


def test_a_scheme_that_cannot_keep_the_bound_says_so_and_stays_right():
    rng = np.random.default_rng(3)
    a, b = random_matrix(rng, (50, 60), "f4"), random_matrix(rng, (50, 40), "f4")
    c, report = multiply(cluster(16, dead=range(4)), a, b, scheme="polynomial", tolerate=4)
    assert_product(c, a, b)
    assert "cannot keep the error bound" in report["warnings"][0]
    assert report["reassigned_fraction"] > 0


def test_one_slightly_wrong_entry_is_caught_in_the_widest_panel():
    a, b = np.full((4, 3), 0.5), np.full((4, 9000), 0.5)
    errors = [7e-11]

    def spoil_once(answer):
        answer[5000] += errors.pop() if errors else 0

    c, report = multiply(cluster(1, {1: Behaviour(corrupt=spoil_once)}), a, b)
    assert not errors
    assert (c == 1).all()
    assert report["node_details"][0]["state"] == "faulty"

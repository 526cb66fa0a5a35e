"""Statistics of sparse operands, which stay sparse."""

import numpy as np
import pytest
import scipy.sparse

from hpcbpx.io import sparse_slabs
from hpcbpx.io.scipy_matrix import ScipyMatrix
from hpcbpx.options import Options
from hpcbpx.plan import sparsity
from hpcbpx.statistics.transform import transformed
from tests.engine.virtual import cluster
from tests.statistics.oracle import assert_within_bound, centred, compute, unit


@pytest.fixture(autouse=True, params=["sparse kernels", "dense kernels"])
def kernels(request, monkeypatch):
    monkeypatch.setattr(sparse_slabs, "SLAB_ENTRIES", 500)
    if request.param == "sparse kernels":
        monkeypatch.setattr(sparsity, "SMALL_PRODUCT", 0)


def sparse(array, layout="csr"):
    return ScipyMatrix("X", scipy.sparse.coo_array(array).asformat(layout))


def counts(shape=(400, 90), seed=0):
    """Mostly zeros, with columns of every kind: far from zero, nearly full, half full, and with one entry."""
    rng = np.random.default_rng(seed)
    x = rng.integers(1, 9, shape) * (rng.random(shape) < 0.04)
    x[0], x[:, 5] = 1, 0
    x[:, 1] = 10**9 + rng.integers(0, 3, len(x))
    x[1:, 2], x[0, 2] = 10**6, 0
    x[:, 3] = np.arange(len(x)) % 2
    x[7, 5] = 3
    return x


@pytest.mark.parametrize(
    ("layout", "dtype", "nodes", "memory"),
    [("csr", "f8", 1, None), ("csc", "i8", 3, 400_000), ("csr", "f4", 2, None)],
)
def test_each_statistic_keeps_the_bound_in_the_centred_norms(layout, dtype, nodes, memory):
    x = counts()
    x = (x % 10**5 if dtype == "f4" else x).astype(dtype)
    x[:, 2] += np.arange(len(x)) == 1
    for options, columns in [
        ({"center": True}, centred(x)),
        ({"statistic": "covariance"}, centred(x) / np.sqrt(np.longdouble(len(x) - 1))),
        ({"statistic": "correlation"}, unit(centred(x))),
        ({"statistic": "cosine"}, unit(x)),
    ]:
        c, report = compute(cluster(nodes), sparse(x, layout), memory=memory, direct=True, **options)
        assert_within_bound(c, columns, columns)
        assert (c == c.T).all()
        assert (report["rounds"] > 1) == bool(memory)


@pytest.mark.parametrize("kinds", [(sparse, sparse), (sparse, np.array), (np.array, sparse)])
def test_two_operands_of_either_kind_without_a_node(kinds):
    a, b = counts((200, 50)), counts((200, 210), 1)  # so wide a B that the two are swapped
    c, _ = compute(cluster(3, dead=[1]), kinds[0](a), kinds[1](b), statistic="correlation")
    assert_within_bound(c, unit(centred(a)), unit(centred(b)))


def test_only_full_columns_gain_entries():
    x = counts()
    left = sparse(x)
    centring, _, _ = transformed(left, left, Options(center=True))
    block = centring.read_sparse(slice(0, 400), slice(0, 90), 10**6)
    assert block.nnz == np.count_nonzero(x) + 1
    assert centring.read_sparse(slice(0, 400), slice(0, 90), block.nnz - 1) is None


@pytest.mark.parametrize("center", [False, True])
def test_missing_cells_take_their_columns_mean(center):
    x = counts().astype(float) % 1000
    x[::7, 1] = x[::3, 8] = x[1:, 9] = np.nan
    x[0, 9] = 0.5
    filled = np.where(np.isnan(x), np.nanmean(x.astype(np.longdouble), axis=0), x)
    columns = centred(filled) if center else filled
    c, _ = compute(cluster(2), sparse(x), fill="mean", center=center)
    assert_within_bound(c, columns, columns)


@pytest.mark.parametrize("statistic", ["covariance", "correlation"])
def test_constant_and_infinite_columns_are_nan_as_in_numpy(statistic):
    x = counts().astype(float)
    x[:, 10], x[:, 11], x[3, 12], x[3, 13] = 0, 0.1, np.inf, np.nan
    c, report = compute(cluster(2), sparse(x), statistic=statistic)
    undefined = np.isin(np.arange(90), [10, 11, 12, 13] if statistic == "correlation" else [12, 13])
    assert (np.isnan(c) == (undefined | undefined[:, None])).all()
    assert any("columns 10, 11 of A" in text for text in report["warnings"]) == (statistic == "correlation")


@pytest.mark.parametrize("conjugate", [False, True])
def test_complex_columns(conjugate):
    x = counts() % 100 + 1j * (counts(seed=1) % 100)
    z = x - x.mean(axis=0)
    c, _ = compute(cluster(2), sparse(x), center=True, conjugate=conjugate)
    np.testing.assert_allclose(c, (z.conj() if conjugate else z).T @ z, atol=1e-9)
    c, _ = compute(cluster(2), sparse(x), statistic="covariance")
    np.testing.assert_allclose(c, np.cov(x, rowvar=False), atol=1e-11)
    assert (c == c.conj().T).all()
    c, _ = compute(cluster(2), sparse(x[:, :60]), sparse(np.tile(x, 3)), statistic="covariance")
    np.testing.assert_allclose(c, np.tile(np.cov(x, rowvar=False)[:60], 3), atol=1e-11)

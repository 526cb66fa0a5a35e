"""A resident matrix that stays sparse."""

import numpy as np
import pytest
import scipy.sparse

import hpcbpx
from hpcbpx.io.scipy_matrix import ScipyMatrix
from hpcbpx.options import Options
from hpcbpx.plan import sparsity
from hpcbpx.resident.sparse import SparseSnapshot
from tests.engine.test_sparse import scattered
from tests.io.sparse_files import save_anndata
from tests.resident.virtual import Loaded


@pytest.fixture(autouse=True)
def small_matrices_stay_sparse(monkeypatch):
    monkeypatch.setattr(sparsity, "SMALL_PRODUCT", 0)


def loaded(x, meant, **options):
    matrix = ScipyMatrix("A", scipy.sparse.csr_array(x))
    return Loaded(meant, 4, source=SparseSnapshot(matrix, Options().updated(options), 1), **options)


def test_only_vectors_move_and_copies_make_up_for_a_frozen_node():
    x = scattered((900, 700), density=0.02)
    matrix = loaded(x, x, tolerate=1)
    stored = matrix.check(transpose=True)["resident"]
    assert 2 * 12 * np.count_nonzero(x) < stored["bytes_on_nodes"] < x.nbytes / 10
    assert (stored["fraction"], stored["tolerate"]) == (1, 1)
    matrix.check_both(3)
    matrix.freeze(2)
    report = matrix.check(transpose=True)
    assert report["recovered_fraction"] > 0.1
    assert report["bytes_sent"] <= 4 * 900 * 8
    assert matrix.check()["recovered_fraction"] > 0.1


def test_a_centred_matrix_stays_sparse():
    x = abs(scattered((500, 300)))
    x[:, 4] = 2**30 + np.arange(500) % 2
    centred = x - x.mean(axis=0)
    for report in loaded(x, centred, center=True).check_both(2):
        assert 0 < report["resident"]["bytes_on_nodes"] < x.nbytes / 2


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize("density", [0.05, 0.5])
def test_the_source_may_change_after_loading(tmp_path, from_file, density):
    x = scattered((300, 80), "i4", density)
    given, path, b = scipy.sparse.csc_array(x), tmp_path / "x.h5ad", np.arange(600).reshape(300, 2) % 7
    save_anndata(path, given)
    with (
        hpcbpx.Cluster() as cluster,
        cluster.load(path if from_file else given) as plain,
        cluster.load(path if from_file else given, statistic="covariance") as scaled,
    ):
        given.data[:] = 0
        if density < sparsity.SPARSE_BELOW:
            path.unlink()
        assert (plain.multiply(b) == x.T @ b).all()
        np.testing.assert_allclose(plain.operator @ np.ones(80), x.sum(axis=1))
        np.testing.assert_allclose(scaled.multiply(b), np.cov(x, b, rowvar=False)[:80, 80:], atol=1e-12)

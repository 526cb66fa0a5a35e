"""Sparse operands stay sparse in whole products, on virtual clusters and in one process."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from hpcbpx.engine.arrays import ArrayMatrix
from hpcbpx.engine.product import Product
from hpcbpx.errors import InputError
from hpcbpx.io.scipy_matrix import ScipyMatrix
from hpcbpx.options import Options
from hpcbpx.plan import sparsity
from hpcbpx.simulate.virtual import Behaviour
from hpcbpx.transport.local import local_coordinator
from tests.engine.virtual import checking_invariants, cluster, run
from tests.oracle import assert_product, random_matrix

pytestmark = pytest.mark.usefixtures("few_reviews")


@pytest.fixture(autouse=True)
def small_products_stay_sparse(monkeypatch):
    monkeypatch.setattr(sparsity, "SMALL_PRODUCT", 0)


class NeverDense(ScipyMatrix):
    def read(self, *_):
        raise AssertionError("a block was made dense")


def sparse(array, layout="csr", kind=NeverDense):
    return kind("X", scipy.sparse.coo_array(array).asformat(layout))


def scattered(shape, dtype="f8", density=0.05, seed=0):
    rng = np.random.default_rng(seed)
    return random_matrix(rng, shape, dtype) * (rng.random(shape) < density)


def product(coordinator, a, b, direct=False, **options):
    return Product(coordinator or local_coordinator(), a, b, Options().updated(options), direct=direct)


@pytest.mark.parametrize("seed", range(24))
def test_any_shape_cluster_and_mix_of_operands(seed):
    rng = np.random.default_rng(seed)
    depth, rows, columns = rng.choice([1, 2, 37, 150, 601], 3).tolist()
    dtype = ("f8", "f4", "i4")[seed % 3]
    a, b = scattered((depth, rows), dtype, 0.03, seed), scattered((depth, columns), dtype, 0.03, seed + 1)
    left, right = sparse(a, "csc", ScipyMatrix), sparse(b, "csr", ScipyMatrix)
    match seed % 4:
        case 0:
            b, right = a, left
        case 1:
            left = ArrayMatrix(a := random_matrix(rng, a.shape, dtype))
        case 2:
            right = ArrayMatrix(b := random_matrix(rng, b.shape, dtype))
    coordinator = checking_invariants(cluster(rng.integers(1, 3, seed % 5).tolist())) if seed % 5 else None
    scheme = str(rng.choice(["mojette", "replication", "dynamic", "uncoded"]))
    c, _ = run(product(coordinator, left, right, direct=rng.random() < 0.5, scheme=scheme))
    assert_product(c, a, b)


@pytest.mark.parametrize("dead", [(0, 1), (1, 3), (2, 4)])
def test_copies_make_up_for_lost_nodes(dead):
    x = scattered((900, 200))
    left = sparse(x)
    c, report = run(product(cluster(5, dead=dead), left, left, tolerate=2))
    assert_product(c, x, x)
    assert report["code"] == "3-fold replication"
    assert report["recovered_fraction"] > 0.2
    assert report["reassigned_fraction"] == 0


def test_a_dense_a_is_still_coded_beside_a_sparse_b():
    a, b = random_matrix(np.random.default_rng(0), (700, 300), "f8"), scattered((700, 200))
    c, report = run(product(cluster(5, dead=[1]), ArrayMatrix(a), sparse(b)))
    assert_product(c, a, b)
    assert "mojette" in report["code"].lower()
    assert report["recovered_fraction"] > 0.1


def test_pieces_travel_sparse():
    x = scattered((2000, 300), density=0.01)
    left = sparse(x)
    _, report = run(product(cluster(3), left, left))
    assert report["bytes_sent"] < x.nbytes / 10


def test_a_wrong_answer_is_found_and_its_node_blamed():
    def corrupt(values):
        values[0] += 1e-6

    x, y = scattered((900, 200)), scattered((900, 100), seed=1)
    c, report = run(product(cluster(3, {2: Behaviour(corrupt=corrupt)}), sparse(x), sparse(y)))
    assert_product(c, x, y)
    assert [node["state"] == "faulty" for node in report["node_details"]] == [False, True, False]


def test_a_deep_operand_is_cut_along_its_depth():
    x = scipy.sparse.random(400_000, 20, 0.1, "csr", random_state=np.random.default_rng(0))
    left = NeverDense("X", x)
    c, report = run(product(cluster(3, dead=[1], memory=1 << 30), left, left))
    assert report["code"].startswith("depth slices")
    assert np.allclose(c, (x.T @ x).toarray(), 1e-12, 0)


@pytest.mark.parametrize("conjugate", [False, True])
def test_complex_operands(conjugate):
    x = scattered((400, 90), "c16")
    left = sparse(x)
    assert_product(
        run(product(cluster(2), left, left, conjugate=conjugate))[0], x.conj() if conjugate else x, x
    )


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("b_is_dense", [False, True])
def test_a_long_sum_of_equal_terms_keeps_the_bound(dtype, b_is_dense):
    x = np.zeros((100_000, 12), dtype)
    x[:, 3] = 0.1
    left = sparse(x)
    assert_product(run(product(None, left, ArrayMatrix(x) if b_is_dense else left))[0], x, x)


@pytest.mark.parametrize("b_is_dense", [False, True])
def test_nan_inf_and_extreme_columns_give_what_dense_operands_give(b_is_dense):
    a, b = scattered((300, 40)), scattered((300, 30), seed=1)
    a[5, 1], a[7, 2], a[8, 2], b[7, 4], b[9, 6], b[7, 0] = np.nan, np.inf, -np.inf, np.inf, np.nan, 2.0
    a[:, 9] *= 1e200
    b[:, 9] *= 1e-200
    a[:, 10] = 0
    c, _ = run(product(cluster(3), sparse(a), ArrayMatrix(b) if b_is_dense else sparse(b), direct=True))
    with np.errstate(all="ignore"):
        expected = (a[:, :, None] * b[:, None, :]).sum(axis=0)
    np.testing.assert_allclose(c, expected, rtol=1e-11)


def test_integers_that_overflow_are_refused():
    x = scattered((100, 30), "i8")
    x[:4, 0] = 2**31
    left = sparse(x, kind=ScipyMatrix)
    with pytest.raises(InputError, match="overflows"):
        run(product(None, left, left))


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_rows_with_most_of_the_entries_are_cut_into_more_rounds(layout):
    rng = np.random.default_rng(0)
    crowded = scipy.sparse.csr_array(rng.standard_normal((12_000, 100)))
    x = scipy.sparse.vstack([scipy.sparse.csr_array((120_000, 100)), crowded]).asformat(layout)
    left, budget = NeverDense("X", x), 12 << 20
    run(product(None, *[sparse(np.eye(30))] * 2))  # loads the kernels
    tracemalloc.start()
    c, _ = run(product(None, left, left, memory=budget))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < budget / 2
    assert np.allclose(c, crowded.toarray().T @ crowded.toarray())


def test_tiles_of_a_small_budget_on_nodes():
    x = scattered((3000, 700), density=0.02)
    x[:, :30] = 1.5
    left = sparse(x)
    job = product(cluster(3, dead=[2]), left, left, memory="2M")
    assert len(job.setting.tiling()) > 1
    assert np.allclose(run(job)[0], x.T @ x)


def test_the_density_chooses_the_kernel():
    def densities(density, **options):
        a = sparse(scattered((200, 50), "i8", density))
        return product(
            cluster(4), a, ArrayMatrix(np.ones((200, 50), int)), **options
        ).setting.problem.densities

    assert densities(0.05) == (pytest.approx(0.05, 0.2), None)
    assert densities(0.3) == densities(0.05, modulus=7) == (None, None)


def test_a_chosen_code_makes_the_operand_dense_and_says_so():
    x = scattered((200, 50))
    left = sparse(x, kind=ScipyMatrix)
    c, report = run(product(cluster(4), left, left, scheme="polynomial"))
    assert_product(c, x, x)
    assert any("makes a sparse operand dense" in warning for warning in report["warnings"])

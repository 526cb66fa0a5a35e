"""The Python interface in one process. tests/mpi runs it on several ranks."""

import sys

import numpy as np
import pytest

import hpcbpx
from tests.api.forms import FORMS
from tests.launching import run, succeeded
from tests.oracle import assert_product, random_matrix

A = np.arange(12.0).reshape(4, 3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", ["float16", "float32", "float64", "complex128", "int8", "uint64", "bool"])
def test_any_array_is_multiplied_and_left_as_it_was(form, dtype):
    rng = np.random.default_rng(0)
    a, b = (FORMS[form](random_matrix(rng, (17, columns), dtype)) for columns in (29, 5))
    before = a.copy(), b.copy()
    assert_product(hpcbpx.multiply(a, b), *before)
    with hpcbpx.Cluster() as cluster, cluster.load(a) as resident:
        assert_product(resident.multiply(b), *before)
    assert (a == before[0]).all()
    assert (b == before[1]).all()


@pytest.mark.skipif(not hasattr(np.dtypes, "StringDType"), reason="needs NumPy 2")
def test_text_without_a_byte_order_is_not_loaded():
    with hpcbpx.Cluster() as cluster, pytest.raises(hpcbpx.InputError, match="StringDType"):
        cluster.load(A.astype(np.dtypes.StringDType()))


def test_memory_beyond_any_float_is_just_plenty():
    assert_product(hpcbpx.multiply(A, A, memory="9" * 400), A, A)


def test_result_beyond_memory_is_a_failed_run():
    row = np.broadcast_to(1.0, (1, 10**7))
    with pytest.raises(hpcbpx.RunError, match="10000000 × 10000000"):
        hpcbpx.multiply(row, row)


@pytest.mark.parametrize("gram", [False, True])
@pytest.mark.parametrize("scheme", ["mojette", "dynamic", "product", "polynomial", "matdot"])
def test_products_of_several_panels_land_in_their_places(scheme, gram):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((3, 1100)), rng.standard_normal((3, 2100))
    b = a if gram else b
    assert np.abs(hpcbpx.multiply(a, b, scheme=scheme) - a.T @ b).max() < 1e-13


def test_lists_and_vectors():
    assert hpcbpx.multiply([[1, 2], [3, 4]], [1, 10]).tolist() == [[31], [42]]


@pytest.mark.parametrize("no_transpose", [False, True])
@pytest.mark.parametrize("conjugate", [False, True])
def test_one_array_as_both_operands(no_transpose, conjugate):
    a = random_matrix(np.random.default_rng(0), (9, 9), complex)
    left = a.conj() if conjugate else a
    c = hpcbpx.multiply(a, a, no_transpose=no_transpose, conjugate=conjugate)
    assert_product(c, left.T if no_transpose else left, a)


def test_options_of_a_cluster_are_defaults():
    a = A.astype(int)
    with hpcbpx.Cluster(modulus=7) as cluster:
        assert cluster.report is None
        assert_product(cluster.multiply(a, a, modulus=5), a, a, 5)
        assert_product(cluster.multiply(a, a[:, :2]), a, a[:, :2], 7)
        assert (cluster.report["rows"], cluster.report["columns"]) == (3, 2)


def test_results_do_not_share_memory():
    with hpcbpx.Cluster() as cluster:
        first = cluster.multiply(A, A)
        cluster.multiply(2 * A, A)
    assert_product(first, A, A)


def test_warning_points_at_the_caller():
    options = {"scheme": "uncoded", "tolerate": 1}
    with pytest.warns(UserWarning, match="ignores tolerate") as caught, hpcbpx.Cluster(**options) as cluster:  # noqa: PT031
        hpcbpx.multiply(A, A, **options)
        cluster.multiply(A, A)
        cluster.load(A).multiply(A)
    assert [warning.filename for warning in caught] == [__file__] * 3


@pytest.mark.parametrize(
    ("a", "message"),
    [
        (None, "A is None on rank 0"),
        (np.ones((4, 2, 2)), r"shape \(4, 2, 2\)"),
        (3.0, r"shape \(\)"),
        ([[1, 2], [3]], "not an array"),
        (np.ma.masked_less(A, 1), "masked"),
        (A.astype(str), "<U32"),
        (A.astype(object), "object"),
        ([[2**63 + 1], [-1], [0], [0]], "would be rounded"),
        (A.astype("datetime64[s]"), "datetime64"),
        (A.T, r"A is \(3, 4\) and B is \(4, 3\).*no_transpose=True"),
    ],
)
def test_bad_operand(a, message):
    with pytest.raises(hpcbpx.InputError, match=message):
        hpcbpx.multiply(a, A)
    with hpcbpx.Cluster() as cluster, pytest.raises(hpcbpx.InputError, match=message):
        cluster.load(a).multiply(A)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 1}, "did you mean tolerate"),
        ({"tolerate": 1}, "cannot tolerate 1"),
        ({"tolerate": 0.5}, "whole number"),
        ({"tolerate": True}, "whole number"),
        ({"ranks_per_node": 0}, "at least 1"),
        ({"scheme": ["array"]}, "one of mojette"),
        ({"code": 3}, "a name or a path"),
        ({"conjugate": "no"}, "True or False"),
        ({"conjugate": np.array([1, 0])}, "True or False"),
        ({"timeout": -1}, "seconds"),
        ({"timeout": 10**400}, "seconds"),
        ({"memory": "much"}, "much"),
        ({"straggle": 3}, "NODE:SPEED"),
        ({"straggle": {0.5: 1}}, "NODE:SPEED"),
        ({"straggle": {np.inf: 1}}, "NODE:SPEED"),
        ({"straggle": {0: np.nan}}, "NODE:SPEED"),
    ],
)
def test_bad_option(options, message):
    with pytest.raises(hpcbpx.InputError, match=message):
        hpcbpx.multiply(A, A, **options)


def test_a_resident_keeps_the_options_that_it_was_loaded_with():
    with hpcbpx.Cluster() as cluster, cluster.load(A.T, no_transpose=True) as resident:
        assert_product(resident.multiply(A, no_transpose=True, timeout=60), A, A)
        with pytest.raises(hpcbpx.InputError, match="scheme is fixed once A is loaded"):
            resident.multiply(A, scheme="matdot")


def test_use_outside_the_with_block():
    cluster = hpcbpx.Cluster()
    with pytest.raises(hpcbpx.InputError, match="not open"):
        cluster.multiply(A, A)
    with cluster:
        resident = cluster.load(A)
        with pytest.raises(hpcbpx.InputError, match="open already"), cluster:
            pass
    with cluster, pytest.raises(hpcbpx.InputError, match="closed"):
        resident.multiply(A)
    resident.close()


def test_plain_script_needs_no_mpi():
    script = "import hpcbpx; print(hpcbpx.multiply([[2.0]], [[3.0]]))"
    done = run([sys.executable, "-c", script], env={"MPI4PY_LIBMPI": "/nonexistent/libmpi.so"})
    assert succeeded(done).stdout == "[[6.]]\n"


def test_public_names():
    assert sorted(dir(hpcbpx)) == ["Cluster", "InputError", "RunError", "__version__", "multiply"]
    assert issubclass(hpcbpx.InputError, ValueError)


def test_an_operator_refuses_masked_entries_of_a_vector():
    with hpcbpx.Cluster() as cluster:
        a = cluster.load(A).operator
        for multiply in (lambda x: a @ x[:3], lambda x: x @ a, lambda x: a.matvec(x[:3])):
            assert multiply(np.ma.array(np.ones(4))).ndim == 1
            with pytest.raises(hpcbpx.InputError, match="masked"):
                multiply(np.ma.array(np.ones(4), mask=[0, 1, 0, 0]))

"""Checks of `resident.operator` that hold on any cluster. Each takes the cluster and an empty folder."""

import re
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.sparse.linalg import cg, eigsh, lsqr, svds

import hpcbpx
from tests.oracle import error_over_bound, random_matrix


def assert_applied(result, matrix, x):
    """`result` is matrix @ x, to within a bound in the norms of the whole matrix and of each vector."""
    expected = matrix.astype(np.complex128) @ x
    assert result.shape == expected.shape
    tolerance = 2e-5 if np.finfo(result.dtype).bits == 32 else 2e-13
    assert (abs(result - expected) <= tolerance * np.linalg.norm(matrix) * np.linalg.norm(x, axis=0)).all()


def assert_operator(a, matrix):
    """Every way in which SciPy multiplies, with a vector, a column and a block."""
    rng = np.random.default_rng(1)
    assert a.shape == matrix.shape
    for block in ((), (1,), (3,)):
        x, y = (random_matrix(rng, (length, *block), a.dtype) for length in matrix.shape[::-1])
        forward, backward = (a.matmat, a.rmatmat) if block == (3,) else (a.matvec, a.rmatvec)
        for results, factor, vectors in (
            ((a @ x, forward(x)), matrix, x),
            ((a.T @ y, (y.T @ a).T), matrix.T, y),
            ((a.H @ y, backward(y)), matrix.conj().T, y),
            ((a.H.T @ x,), matrix.conj(), x),
        ):
            for result in results:
                assert result.dtype == a.dtype
                assert_applied(result, factor, vectors)


def definite_matrix(size=24):
    root = np.random.default_rng(2).standard_normal((size, size))
    return root.T @ root / size + np.eye(size)


def assert_solvers(a, matrix):
    """`matrix` is positive definite."""
    b, largest = np.cos(np.arange(len(matrix))), np.linalg.eigvalsh(matrix)[-2:]
    np.testing.assert_allclose(np.sort(svds(a, 2, v0=b)[1]), largest, rtol=1e-10)
    np.testing.assert_allclose(eigsh(a, 2, v0=b)[0], largest, rtol=1e-10)
    solution = np.linalg.solve(matrix, b)
    np.testing.assert_allclose(lsqr(a, b, atol=1e-11, btol=1e-11)[0], solution, atol=1e-8)
    np.testing.assert_allclose(cg(a, b, rtol=1e-11)[0], solution, atol=1e-8)


def check_solvers(cluster, folder):
    with cluster.load(matrix := definite_matrix()) as resident:
        assert_solvers(resident.operator, matrix)


def check_shapes_and_types(cluster, folder):
    rng = np.random.default_rng(3)
    for shape, dtype, floats in (
        ((211, 13), "float64", "float64"),
        ((13, 211), "complex128", "complex128"),
        ((17, 90), "float32", "float32"),
        ((90, 17), "complex64", "complex64"),
        ((40, 41), "int16", "float64"),
        ((1, 1), "float64", "float64"),
    ):
        matrix = random_matrix(rng, shape, dtype)
        with cluster.load(matrix) as resident:
            assert resident.operator.dtype == floats
            assert_operator(resident.operator, matrix)


def check_vectors_of_other_types(cluster, folder):
    rng = np.random.default_rng(4)
    matrix = rng.standard_normal((30, 20))
    with cluster.load(matrix) as resident:
        a = resident.operator
        for dtype in ("complex128", "float32", "int64", "bool", ">f8"):
            x = random_matrix(rng, (40, 2), dtype)[::-2]
            assert (a @ x).dtype == (matrix @ x).dtype
            assert_applied(a @ x, matrix, x)
        assert_applied(a @ ([1] * 20), matrix, np.ones(20))
        assert_applied(a @ np.zeros((20, 3)), matrix, np.zeros((20, 3)))
        assert (a @ np.empty((20, 0))).shape == (30, 0)
        assert (a.T @ np.empty((30, 0))).shape == (20, 0)
        y = rng.standard_normal((30, 2))
        assert error_over_bound(resident.multiply(y), matrix, y) <= 1


def check_double_vectors_beyond_the_range_of_a_single_matrix(cluster, folder):
    rng = np.random.default_rng(7)
    matrix = random_matrix(rng, (30, 20), "float32")
    with cluster.load(matrix) as resident:
        for dtype in ("float64", "complex128"):
            x, scales = random_matrix(rng, (20, 4), dtype), np.array([1e-300, 1e-50, 1, 1e200])
            np.testing.assert_allclose(resident.operator @ (x * scales) / scales, matrix @ x, atol=1e-4)


def check_empty_matrices(cluster, folder):
    for shape in ((0, 4), (4, 0), (0, 0)):
        with cluster.load(np.empty(shape)) as resident:
            assert np.array_equal(resident.operator @ np.ones(shape[1]), np.zeros(shape[0]))
            assert np.array_equal(resident.operator.T @ np.ones(shape[0]), np.zeros(shape[1]))


def check_files(cluster, folder):
    matrix = random_matrix(np.random.default_rng(5), (57, 23), "int32")
    with h5py.File(folder / "x.h5", "w") as file:
        file["wide"], file["tall"] = matrix.T, matrix
    np.save(folder / "x.npy", np.asfortranarray(matrix, np.float32))
    scipy.io.mmwrite(folder / "x.mtx", scipy.sparse.coo_array(matrix))
    with scipy.io.netcdf_file(folder / "x.nc", "w") as file:
        file.createDimension("time", 57)
        file.createDimension("place", 23)
        variable = file.createVariable("x", "d", ("time", "place"))
        variable[:], variable._FillValue = np.where(matrix == 7, -999, matrix), -999.0
    assert (matrix == 7).any()
    for operand, fill, expected in (
        (f"{folder}/x.h5:/wide", None, matrix.T),
        (folder / "x.npy", None, matrix),
        (folder / "x.mtx", None, matrix),
        (f"{folder}/x.nc:x", 7, matrix),
    ):
        with cluster.load(operand, fill=fill) as resident:
            assert_operator(resident.operator, expected)


def check_a_file_can_be_rewritten_once_it_is_loaded(cluster, folder):
    matrix = definite_matrix()
    with h5py.File(folder / "old.h5", "w") as file:
        file["X"] = matrix
    with cluster.load(folder / "old.h5") as resident:
        with h5py.File(folder / "old.h5", "w") as file:
            file["X"] = -matrix
        assert_operator(resident.operator, matrix)


def check_a_lack_of_memory_is_told_with_a_remedy_that_works(cluster, folder):
    matrix = np.random.default_rng(6).standard_normal((1500, 500))
    np.save(folder / "large.npy", matrix)
    x, y = np.cos(np.arange(500)), np.cos(np.arange(1500))
    with pytest.warns(UserWarning, match="of A fits on the nodes") as caught:
        resident = cluster.load(folder / "large.npy", memory="2M")
    with resident:
        assert_applied(resident.operator @ x, matrix, x)
        assert_applied(resident.operator.T @ y, matrix.T, y)
        assert 0 < cluster.report["resident"]["fraction"] < 1
    (warning,) = caught
    assert warning.filename == __file__
    advice = re.search(r'memory="(\w+)"', str(warning.message))[1]
    with (
        warnings.catch_warnings(action="error"),
        cluster.load(folder / "large.npy", memory=advice) as resident,
    ):
        assert_applied(resident.operator @ x, matrix, x)
        assert cluster.report["resident"]["fraction"] == 1


def check_bad_input_leaves_the_cluster_usable(cluster, folder):
    matrix = definite_matrix()
    (folder / "text.h5").write_text("not a matrix")
    for operand, options, message in (
        (folder / "absent.h5", {}, "absent.h5"),
        (folder / "text.h5", {}, "text.h5"),
        (np.array([["a", "b"]]), {}, "<U1"),
        (np.ones((2, 3, 4)), {}, "shape"),
        (matrix, {"fill": 0}, "fill"),
        (matrix, {"modulus": 7}, "modulus"),
    ):
        with pytest.raises(hpcbpx.InputError, match=message):
            cluster.load(operand, **options)
    with (
        cluster.load(np.eye(3, dtype=int), modulus=7) as exact,
        pytest.raises(hpcbpx.InputError, match="modulus"),
    ):
        exact.operator  # noqa: B018
    with cluster.load(matrix) as resident:
        a = resident.operator
        for wrong in (np.ones(23), np.ones((23, 2))):
            with pytest.raises(ValueError, match="dimension mismatch"):
                a @ wrong
        with pytest.raises(hpcbpx.InputError, match="<U1"):
            a @ np.full(24, "a")
        assert_applied(a @ matrix[0], matrix, matrix[0])
    for closed in (a, a.T):
        with pytest.raises(hpcbpx.InputError, match="closed"):
            closed @ matrix[0]


CHECKS = [check for name, check in list(globals().items()) if name.startswith("check_")]

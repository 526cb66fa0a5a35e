"""Paths, sparse arrays, `out=` and statistics in Python, in one process and on a cluster's own ranks."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import hpcbpx
from hpcbpx.host.launcher import mpi_library
from tests.io.genotypes import genotypes, write_bed
from tests.launching import require
from tests.statistics.oracle import assert_within_bound, centred, relationship

X = np.random.default_rng(0).standard_normal((60, 9)) + 3


@pytest.fixture(scope="module", params=[None, 3], ids=["alone", "ranks"])
def cluster(request):
    require(request.param is None or mpi_library(), "an MPI library")
    with hpcbpx.Cluster(ranks=request.param, ranks_per_node=1, timeout=100) as opened:
        yield opened


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File("x.h5", "w") as file:
        file["X"], file["wide"] = X, X.T
    np.save("x.npy", X)


def stored(path, name="C"):
    with h5py.File(path) as file:
        return file[name][...]


def test_paths_and_sparse_arrays_are_operands(cluster, tmp_path):
    kinds = ["x.h5:X", tmp_path / "x.npy", scipy.sparse.csc_array(X), scipy.sparse.coo_matrix(X), X]
    for a, b in zip(kinds, kinds[1:] + kinds[:1], strict=True):
        np.testing.assert_allclose(cluster.multiply(a, b), X.T @ X)
        np.testing.assert_allclose(cluster.multiply(a, statistic="correlation"), np.corrcoef(X.T))
        np.testing.assert_allclose(cluster.multiply(a, "x.h5:wide", no_transpose=True), X @ X.T)
        with cluster.load(a) as resident:
            np.testing.assert_allclose(resident.multiply(b), X.T @ X)
    square = scipy.sparse.csr_array(X[:9])
    np.testing.assert_allclose(cluster.multiply(square, no_transpose=True), X[:9] @ X[:9])
    with h5py.File("x.h5", "a"):  # No call has left it open.
        pass


def test_out_writes_a_file_as_the_command_does(cluster, tmp_path):
    assert cluster.multiply("x.h5:X", out="c.h5:/cov", statistic="covariance") is None
    assert cluster.report["output"] == "c.h5:/cov"
    with h5py.File("c.h5") as file:
        np.testing.assert_allclose(file["cov"], np.cov(X.T))
        assert json.loads(file["cov"].attrs["options"])["statistic"] == "covariance"
        assert file["cov"].attrs["operand_a"].endswith("x.h5:/X")
    with pytest.raises(hpcbpx.InputError, match="overwrite"):
        cluster.multiply(X, out="c.h5:/cov")
    cluster.multiply(X, out=tmp_path / "c.h5:/cov", overwrite=True)
    np.testing.assert_allclose(stored("c.h5", "cov"), X.T @ X)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_resume_knows_an_array_by_its_cells(cluster, form):
    cluster.multiply(form(X), out="c.h5")
    cluster.multiply(form(X), out="c.h5", resume=True)
    assert (cluster.report["resumed"], cluster.report["rounds"]) == (True, 0)
    changed = X.copy()
    changed[-1, -1] += 1
    for operand, options in ((changed, {}), (X, {"center": True})):
        with pytest.raises(hpcbpx.InputError, match="overwrite"):
            cluster.multiply(form(operand), out="c.h5", resume=True, **options)


@pytest.mark.filterwarnings("error")
def test_missing_cells_of_frames_and_masks_are_filled(cluster):
    frame = pd.DataFrame(X).astype("Float64").mask(X > 4)
    filled = frame.fillna(frame.mean()).to_numpy(float)
    for operand in (frame, np.ma.masked_greater(X, 4), np.where(X > 4, np.nan, X)):
        np.testing.assert_allclose(cluster.multiply(operand, fill="mean"), filled.T @ filled)
    for operand in (frame, np.ma.masked_greater(X, 4)):
        np.testing.assert_allclose(cluster.multiply(operand, fill=4), X.clip(max=4).T @ X.clip(max=4))


@pytest.mark.parametrize("out", [None, "c.h5"])
def test_a_constant_column_warns_at_the_users_line(cluster, out):
    with pytest.warns(UserWarning, match="in column 9 of A") as caught:
        cluster.multiply(np.c_[X, np.ones(60)], statistic="correlation", out=out)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("shape", [(60, 9), (9, 60)])
def test_load_gives_the_centred_matrix(cluster, shape):
    x = X.reshape(shape) + 1e9
    np.save("far.npy", x)
    exact, u, v = centred(x), np.arange(shape[0], dtype=float)[:, None], np.ones((shape[1], 1))
    for operand in (x.copy(), "far.npy"):
        with cluster.load(operand, center=True) as resident:
            if not isinstance(operand, str):
                operand[...] = 0
            assert_within_bound(resident.operator @ v, exact.T, v)
            assert_within_bound(resident.operator.T @ u, exact, u)
            assert_within_bound(resident.multiply(u + 1e12), exact, centred(u))


@pytest.mark.parametrize("options", [{}, {"scheme": "dynamic"}], ids=str)
def test_load_with_a_statistic(cluster, options):
    for statistic, expected in (("covariance", np.cov(X.T)), ("correlation", np.corrcoef(X.T))):
        with cluster.load(X, statistic=statistic, **options) as resident:
            z = resident.operator @ np.eye(9)
            np.testing.assert_allclose(z.T @ z, expected)
            np.testing.assert_allclose(resident.multiply(X[:, :2]), expected[:, :2])
            np.testing.assert_allclose(resident.multiply(1j * X[:, :2]), -1j * expected[:, :2])


def test_load_with_a_constant_column(cluster):
    with pytest.warns(UserWarning, match="in column 9 of A.*the operator has zeros there"):
        resident = cluster.load(np.c_[X, np.ones(60)], statistic="correlation")
    with resident:
        assert not (resident.operator @ np.eye(10))[:, 9].any()
        with pytest.warns(UserWarning, match="in column 9 of A"):
            assert np.isnan(resident.multiply(X[:, 0])[:, 0]).tolist() == [False] * 9 + [True]


def test_load_genotypes(cluster, tmp_path):
    counts = genotypes((40, 11), missing=0)
    with cluster.load(write_bed(tmp_path / "x.bed", counts), statistic="relationship") as resident:
        z = resident.operator
        np.testing.assert_allclose(z.T @ (z @ np.eye(11)), relationship(counts), atol=1e-13)
        with pytest.raises(hpcbpx.InputError, match="B cannot come later"):
            resident.multiply(counts)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "pearson"}, "one of covariance, correlation"),
        ({"fill": "median"}, "a number or 'mean'"),
        ({"fill": 0}, "a plain array has none"),
        ({"center": True, "modulus": 7}, "cannot have a modulus"),
        ({"statistic": "relationship", "center": True}, "drop center"),
        ({"statistic": "relationship", "fill": "mean"}, "drop fill"),
        ({"out": X}, "out must name a file"),
        ({"out": "absent/c.h5"}, "absent"),
        ({"resume": True}, "name one with out="),
        ({"b": None}, "B is None"),
        ({"b": "absent.h5"}, "absent.h5"),
        ({"b": "x.h5:wide"}, r"A is \(60, 9\) and B is \(9, 60\)"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(hpcbpx.InputError, match=message):
        hpcbpx.multiply(X, **options)


def test_a_resident_statistic_has_its_observations_in_rows(cluster):
    with pytest.raises(hpcbpx.InputError, match="observations in its rows"):
        cluster.load(X, center=True, no_transpose=True)

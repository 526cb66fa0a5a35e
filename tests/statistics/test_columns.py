"""Centring, covariance, correlation, cosine and filled means, in virtual time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcbpx.engine.arrays import ArrayMatrix
from hpcbpx.options import SCHEMES, Options
from hpcbpx.statistics.transform import transformed
from tests.engine.virtual import cluster
from tests.statistics.oracle import assert_within_bound, centred, compute, unit

SMALL = 150_000  # a budget that cuts the matrices here into tiles and rounds


def data(shape=(300, 40), seed=0):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + rng.standard_normal((shape[0], 1))) * rng.uniform(1, 9, shape[1]) + 5


class Counted(ArrayMatrix):
    def __init__(self, array):
        super().__init__(array)
        object.__setattr__(self, "reads", np.zeros(array.shape, int))

    def read(self, rows, columns, out=None):
        self.reads[rows, columns] += 1
        return super().read(rows, columns, out)


@pytest.mark.parametrize("memory", [None, SMALL])
@pytest.mark.parametrize("nodes", [1, 3])
def test_each_statistic_is_numpys(nodes, memory):
    x = data((150, 70))
    for options, expected in [
        ({"center": True}, np.cov(x, rowvar=False) * 149),
        ({"statistic": "covariance"}, np.cov(x, rowvar=False)),
        ({"statistic": "correlation"}, np.corrcoef(x, rowvar=False)),
        ({"statistic": "cosine"}, unit(x).T @ unit(x)),
        ({"statistic": "cosine", "center": True}, np.corrcoef(x, rowvar=False)),
    ]:
        c, report = compute(cluster(nodes), x, memory=memory, **options)
        np.testing.assert_allclose(c, expected.astype(float), rtol=1e-11)
        assert (c == c.T).all()
        assert (report["rounds"] > 3) == bool(memory)


@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name != "uncoded"])
def test_every_scheme_does_without_a_node(scheme):
    x = data((30, 84)) + 1e9
    c, report = compute(cluster(5, dead=[0]), x[:, :61], x[:, 61:], scheme=scheme, statistic="correlation")
    assert_within_bound(c, unit(centred(x[:, :61])), unit(centred(x[:, 61:])))
    assert scheme == "dynamic" or report["recovered_fraction"] > 0


def test_a_narrow_a_is_swapped_with_b_and_still_finished():
    x = data((30, 63))
    x[:, [1, 10]] = 0.1
    c, report = compute(cluster(3), x[:, :3], x[:, 3:], statistic="correlation")
    np.testing.assert_allclose(c, pd.DataFrame(x).corr().to_numpy()[:3, 3:], atol=1e-13)
    assert [text[:16] for text in report["warnings"]] == ["in column 1 of A", "in column 7 of B"]


@pytest.mark.parametrize(
    ("dtype", "mean", "spread"),
    [
        ("f8", 1e9, 1),
        ("f8", -1e14, 1),
        ("f4", 3e6, 1),
        ("i8", 17 * 10**17, 10**3),
        ("u8", 2**64 - 10**9, 10**7),
    ],
)
@pytest.mark.parametrize("memory", [None, SMALL])
def test_a_large_mean_costs_no_digits(dtype, mean, spread, memory):
    noise = (data((3000, 6)) * spread).astype("i8" if dtype == "u8" else dtype)
    x = noise.astype(dtype) + np.array(mean, dtype)
    x[:, 0] = abs(noise[:, 0])
    c, _ = compute(cluster(2), x, center=True, memory=memory)
    assert c.dtype == ("f4" if dtype == "f4" else "f8")
    assert_within_bound(c, centred(x), centred(x))


@pytest.mark.parametrize(("dtype", "size"), [("f8", 1e200), ("f8", 1e-200), ("f4", 1e36), ("f4", 1e-36)])
def test_columns_whose_squares_leave_the_range(dtype, size):
    x = (data((200, 4)) * [1, size, size, 1]).astype(dtype)
    assert_within_bound(compute(cluster(1), x, statistic="cosine")[0], unit(x), unit(x))
    assert_within_bound(compute(cluster(1), x, statistic="correlation")[0], *[unit(centred(x))] * 2)


@pytest.mark.parametrize(
    ("types", "result"),
    [("??", "d"), ("bb", "d"), ("ee", "f"), ("ff", "f"), ("fb", "d"), ("fd", "d"), ("fF", "F")],
)
def test_the_type_of_the_result(types, result):
    x = np.random.default_rng(0).integers(0, 2, (40, 5))
    c, _ = compute(cluster(1), x.astype(types[0]), x.astype(types[1]), statistic="covariance")
    assert c.dtype == result
    np.testing.assert_allclose(c, np.cov(x, rowvar=False), atol=1e-6 if result in "fF" else 1e-15)


@pytest.mark.parametrize("nodes", [1, 3])
def test_complex_columns_follow_numpy_unless_a_is_conjugated(nodes):
    x = data((50, 12)) + 1j * data((50, 12), seed=1)
    for statistic, expected in (("covariance", np.cov(x.T)), ("correlation", np.corrcoef(x.T))):
        np.testing.assert_allclose(compute(cluster(nodes), x, statistic=statistic)[0], expected)
        c, _ = compute(cluster(nodes), x[:, :2], x, statistic=statistic)
        np.testing.assert_allclose(c, expected[:2])
        c, _ = compute(cluster(nodes), x, statistic=statistic, conjugate=True)
        np.testing.assert_allclose(c, expected.conj())


@pytest.mark.parametrize("memory", [None, SMALL])
def test_constant_zero_and_broken_columns(memory):
    x = data((150, 70))
    x[:, 3], x[:, 60], x[7, 5], x[9, 6], x[:, 8] = 0.1, 0, np.nan, np.inf, -3 * x[:, 9]
    c, report = compute(cluster(3), x, statistic="correlation", memory=memory)
    lost = np.isin(np.arange(70), [3, 5, 6, 60])
    assert (np.isnan(c) == lost | lost[:, None]).all()
    assert (np.diag(c)[~lost] == 1).all()
    assert -1 <= c[8, 9] < -1 + 1e-14
    (warning,) = report["warnings"]
    assert warning.startswith("in columns 3, 60 of A (counted from 0), all cells are equal")

    c, report = compute(cluster(3), x, statistic="cosine", memory=memory)
    assert not np.delete(c[60], [5, 6]).any()
    assert np.isnan(c[5:7]).all()
    assert not report["warnings"]
    assert not np.delete(compute(cluster(3), x, center=True, memory=memory)[0][3], [5, 6]).any()


@pytest.mark.parametrize("rows", [0, 1])
@pytest.mark.parametrize("statistic", ["covariance", "correlation"])
def test_too_few_rows_give_nan_and_a_warning(rows, statistic):
    c, report = compute(cluster(1), data((rows, 3)), statistic=statistic)
    assert np.isnan(c).all()
    assert len(report["warnings"]) == 1


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(2, 2000),
    st.integers(1, 20),
    st.sampled_from([0.01, 0.5]),
    st.sampled_from([None, "covariance", "correlation", "cosine"]),
    st.sampled_from([None, SMALL]),
)
def test_filled_means_are_pandas(rows, width, share, statistic, memory):
    x = data((rows, width), seed=rows)
    x[:-2][np.random.default_rng(width).random((rows - 2, width)) < share] = np.nan
    x[: rows * 2 // 3 - 1, 0] = np.nan
    frame = pd.DataFrame(x).fillna(pd.DataFrame(x).mean())
    expected = {
        None: frame.T @ frame,
        "covariance": frame.cov(),
        "correlation": frame.corr(),
        "cosine": unit(frame.to_numpy()).T @ unit(frame.to_numpy()),
    }[statistic]
    c, _ = compute(cluster(1), x, fill="mean", statistic=statistic, memory=memory)
    np.testing.assert_allclose(c, np.array(expected, float), rtol=1e-10, atol=1e-12)


def test_a_column_without_cells_has_no_mean():
    x = data((20, 3))
    x[:, 1] = np.nan
    c, report = compute(cluster(1), x, fill="mean")
    np.testing.assert_allclose(c, x.T @ x)
    assert "in column 1 of A (counted from 0), every cell is missing" in report["warnings"][0]


@pytest.mark.parametrize(("memory", "most"), [(None, 1), (SMALL, 2)])
def test_the_data_are_read_at_most_twice(memory, most):
    x = Counted(data((3000, 10)))
    compute(cluster(1), x, statistic="correlation", fill="mean", memory=memory)
    assert x.reads.max() == most


def test_a_pickled_copy_surveys_only_the_columns_that_it_reads():
    x = data()
    source = Counted(x)
    copy = pickle.loads(pickle.dumps(transformed(source, source, Options(center=True))[0]))
    np.testing.assert_allclose(copy.read(slice(5, 9), slice(10, 20)), centred(x)[5:9, 10:20].astype(float))
    assert np.flatnonzero(copy.matrix.reads.any(axis=0)).tolist() == list(range(10, 20))
    assert not source.reads.any()


@pytest.mark.parametrize("step", [0, 3, 1e9])
def test_a_mean_that_shifts_after_the_first_rows(step):
    x = data((18_000, 20))
    x[6000:] += step
    assert_within_bound(compute(cluster(1), x, statistic="correlation")[0], *[unit(centred(x))] * 2)


def test_single_precision_is_centred_in_double_beside_a_double_operand():
    x = data()
    single = x.astype("f4")
    assert_within_bound(compute(cluster(1), single, x, center=True)[0], centred(single), centred(x))


def test_threads_share_a_large_block():
    x = data((2100, 1030)) + 1e6
    source = ArrayMatrix(x)
    matrix = transformed(source, source, Options(statistic="correlation"), threads=3)[0]
    expected = (x - x.mean(axis=0)) / x.std(axis=0) / np.sqrt(len(x))
    assert abs(matrix.read(slice(0, 2100), slice(0, 1030)) - expected).max() < 1e-9

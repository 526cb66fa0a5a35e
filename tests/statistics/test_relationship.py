"""The relationship matrix, from arrays and from packed genotypes."""

import math
import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcbpx import InputError
from hpcbpx.io.operands import open_operand
from hpcbpx.numerics import tabulated
from hpcbpx.statistics.pairs import PairCounts
from tests.engine.virtual import cluster
from tests.io.genotypes import genotypes, write_bed
from tests.launching import require, run, succeeded
from tests.statistics.oracle import compute, relationship


def kinship(coordinator, *operands, **options):
    return compute(coordinator, *operands, statistic="relationship", **options)


def bed(path, counts):
    return open_operand(str(write_bed(path, counts)), fill=math.nan)


@pytest.mark.parametrize("missing", [0, 0.01, 0.5])
@pytest.mark.parametrize("how", [{}, {"memory": 150_000}, {"direct": True}], ids=str)
def test_it_follows_the_definition_while_a_node_is_lost(tmp_path, missing, how):
    counts = genotypes((130, 71), missing)
    counts[3], counts[4] = 0, 2
    counts[5] = np.nan if missing else 1
    with bed(tmp_path / "x.bed", counts) as packed:
        for operand in (counts, packed):
            c, report = kinship(cluster(4, dead=[1]), operand, **how)
            np.testing.assert_allclose(c, relationship(counts), atol=1e-13)
            assert (c == c.T).all()
            assert report["recovered_fraction"] > 0


def test_sums_are_looked_up_also_against_coded_blocks(monkeypatch):
    for name in ("_LEAST_TERMS", "_LEAST_CODED", "_LEAST_OTHER", "_LEAST_GRAM"):
        monkeypatch.setattr(tabulated, name, 2)
    look_up, against_few = tabulated.look_up, set()

    def noting(coded, other, *rest):
        against_few.add(tabulated.has_few_values(other))
        return look_up(coded, other, *rest)

    monkeypatch.setattr(tabulated, "look_up", noting)
    counts = genotypes((130, 150), 0.01)
    c, report = kinship(cluster(4, dead=[1]), counts)
    np.testing.assert_allclose(c, relationship(counts), atol=1e-13)
    assert report["recovered_fraction"] > 0
    assert against_few == {True, False}


def test_two_cohorts_share_their_frequencies(tmp_path):
    counts = genotypes((50, 30), 0.1)
    with bed(tmp_path / "x.bed", counts[:, 5:]) as second:
        c, _ = kinship(cluster(2), counts[:, :5], second)
    np.testing.assert_allclose(c, relationship(counts)[:5, 5:], atol=1e-13)


@pytest.mark.parametrize(("dtype", "result"), [("i1", "f8"), ("i8", "f8"), ("f4", "f4")])
def test_integers_and_dosages(dtype, result):
    counts = (np.random.default_rng(0).random((50, 9)) * 2).astype(dtype)
    c, _ = kinship(cluster(1), counts)
    assert c.dtype == result
    np.testing.assert_allclose(c, relationship(counts.astype(float)), atol=1e-6)


def test_samples_without_a_common_variant():
    counts = genotypes((20, 5), 0)
    counts[:10, 1] = counts[10:, 3] = np.nan
    c, report = kinship(cluster(1), counts)
    assert np.argwhere(np.isnan(c)).tolist() == [[1, 3], [3, 1]]
    assert report["warnings"][0].startswith("in columns 1, 3 of A")


@pytest.mark.parametrize("value", [-1, 3, np.inf])
def test_other_values_are_refused(value):
    counts = genotypes()
    counts[11, 2] = value
    with pytest.raises(InputError, match=f"from 0 to 2, but A has {value} in row 11, column 2"):
        kinship(cluster(1), counts)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 700), st.integers(1, 9), st.integers(1, 300), st.sampled_from([0, 0.02, 0.1, 0.5, 1]))
def test_counting_pairs(rows, height, width, share):
    rng = np.random.default_rng(rows)
    left, right = rng.random((2 * rows, height + 3))[:, 3:] < share, rng.random((2 * rows, width)) < share
    counts = PairCounts((height, width), threads=3)
    counts.add(left[:rows], right[:rows])
    counts.add(left[rows:], right[rows:])
    assert (counts.of_rows(slice(0, height)) == (~left).T.astype(int) @ (~right).astype(int)).all()


def test_plink2_agrees(tmp_path):
    require(shutil.which("plink2"), "plink2")
    counts = genotypes((300, 61), 0.05)
    counts[7] = np.where(np.isnan(counts[7]), np.nan, 0)
    with bed(tmp_path / "x.bed", counts) as operand:
        c, _ = kinship(cluster(1), operand)
    words = "plink2 --bfile x --make-rel square bin --threads 1 --memory 700 --out x"
    succeeded(run(words.split(), cwd=tmp_path))
    np.testing.assert_allclose(c, np.fromfile(tmp_path / "x.rel.bin").reshape(61, 61), atol=1e-12)

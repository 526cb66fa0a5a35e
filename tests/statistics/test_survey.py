"""A survey that is shared by rows gives what an operand would find by itself."""

import functools
import pickle

import numpy as np
import pytest
import scipy.sparse

from hpcbpx.engine.arrays import ArrayMatrix, ArraySink
from hpcbpx.engine.groups.destination import Sums
from hpcbpx.io.scipy_matrix import ScipyMatrix
from hpcbpx.numerics.floats import Floats
from hpcbpx.options import Options
from hpcbpx.plan.tiling import Symmetry
from hpcbpx.statistics.survey import Survey, survey_in_steps
from hpcbpx.statistics.transform import finish_tile, transformed
from tests.io.genotypes import genotypes
from tests.statistics.oracle import assert_within_bound, centred, relationship


def through_shared_survey(a, b, options):
    def operands():
        return transformed(a, b, options)[:2]

    depth = a.shape[0]
    parts = [list(survey_in_steps(*operands(), rows, 5000))[-1] for rows in (slice(70, depth), slice(0, 70))]
    assert [share for share, _ in parts] == [1, 1]
    survey = functools.reduce(Survey.merged, (pickle.loads(pickle.dumps(part)) for _, part in parts))
    left, right = operands()
    survey.inform(left, right)
    assert options.statistic == "relationship" or left.findings.records["known"].all()
    rows, columns = slice(0, a.shape[1]), slice(0, b.shape[1])
    c = left.read(slice(0, depth), rows).T @ right.read(slice(0, depth), columns)
    finish_tile(left, right, rows, columns, c)
    return c


@pytest.mark.parametrize("form", [ArrayMatrix, lambda x: ScipyMatrix("A", scipy.sparse.csr_array(x))])
def test_columns(form):
    rng = np.random.default_rng(0)
    x = rng.random((300, 60)) * (rng.random((300, 60)) < 0.02)
    x[:, 0] += 1e9
    c = through_shared_survey(form(x[:, :50]), form(x[:, 50:]), Options(center=True))
    assert_within_bound(c, centred(x[:, :50]), centred(x[:, 50:]))


def test_pairs():
    counts = genotypes((300, 9), 0.05)
    a, b = ArrayMatrix(counts[:, :4]), ArrayMatrix(counts[:, 4:])
    c = through_shared_survey(a, b, Options(statistic="relationship"))
    np.testing.assert_allclose(c, relationship(counts)[:4, 4:], atol=1e-14)


def test_a_sum_over_all_rows_comes_finished_from_its_group():
    counts = genotypes((300, 9), 0.05)
    x, sink = ArrayMatrix(counts), ArraySink((9, 9), np.float64)
    a, b, _ = transformed(x, x, Options(statistic="relationship"))
    sums = Sums(sink, a, b, Floats(a.dtype), Symmetry.SYMMETRIC)
    sums.accept(sums.tasks[0], relationship(counts), 0.0)
    sums.close()
    assert (sink.array == relationship(counts)).all()

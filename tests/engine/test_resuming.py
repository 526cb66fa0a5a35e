import numpy as np
import pytest

from hpcbpx.engine.arrays import ArrayMatrix
from hpcbpx.engine.product import Product
from hpcbpx.options import Options
from tests.engine.virtual import cluster
from tests.io.results import load, open_result


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("rows", "columns"), [(64, None), (64, 80), (32, 160)])
def test_one_master_computes_just_what_groups_left_out(tmp_path, shared, rows, columns):
    rng = np.random.default_rng(0)
    a = rng.integers(-9, 9, (20, rows))
    b = a if columns is None else rng.integers(-9, 9, (20, columns))
    # The first run's tiles are marked, to tell whether they are kept.
    path, expected = tmp_path / "C.h5", a.T @ b
    with open_result(path, expected) as result:
        assert not shared or result.share() == ""
        for box in (np.s_[0:16, 16:32], np.s_[16:32, 0:32]):
            expected[box] = 10**6
            result.write(*box, expected[box])
    left = ArrayMatrix(a)
    with open_result(path, expected, resume=True) as result:
        Product(cluster(3), left, left if b is a else ArrayMatrix(b), Options()).run(result)
        result.publish({})
    np.testing.assert_array_equal(load(path), expected)

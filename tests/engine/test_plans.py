"""A plan is a value."""

import pickle

import numpy as np
import pytest

from hpcbpx.plan import strips
from hpcbpx.plan.schemes import make_plan
from hpcbpx.plan.tiling import Symmetry, Tile
from tests.engine.test_kept_operands import load
from tests.engine.test_schemes import CODED, name
from tests.engine.virtual import cluster
from tests.scheduler.stage import Stage


def forget_plans():
    make_plan.cache_clear()
    strips._stripes.cache_clear()


@pytest.mark.parametrize("options", CODED, ids=name)
def test_a_plan_compares_pickles_and_prints(options):
    plan = Stage(5, (30, 200, 90), tolerate=2, **options).plan
    forget_plans()
    again = Stage(5, (30, 200, 90), tolerate=2, **options).plan
    assert again is not plan
    assert again == plan == pickle.loads(pickle.dumps(plan))
    assert hash(again) == hash(plan)
    assert plan != Stage(5, (30, 201, 90), tolerate=2, **options).plan
    assert str(plan).startswith(f"Plan for 30 × 200 × 90 float64: code {plan.code}, tolerating 2")
    assert len(str(plan).splitlines()) == 1 + 5


@pytest.mark.parametrize("options", [{}, {"layout": "grid"}], ids=["strips", "grid"])
def test_nodes_keep_a_resident_matrix_when_its_plan_is_made_anew(options):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((40, 300)), rng.standard_normal((40, 1))
    times = load(cluster(4, dead=[1]), a, tolerate=1, relay="off", **options)
    before = times(b)[1]
    forget_plans()
    c, after = times(b)
    assert np.allclose(c, a.T @ b)
    assert after["recovered_fraction"] > 0
    assert after["bytes_sent"] <= before["bytes_sent"] < a.nbytes / 8


def test_the_entries_that_a_part_of_a_tile_gives_are_counted_as_by_brute_force():
    rng = np.random.default_rng(0)
    tile = Tile(slice(9, 18), slice(9, 18), Symmetry.SYMMETRIC)
    for _ in range(200):
        rows, columns = (range(*sorted(rng.integers(0, 10, 2))) for _ in range(2))
        given = {entry for i in rows for j in columns if i <= j for entry in ((i, j), (j, i))}
        assert tile.entries_from(rows, columns) == len(given)

import numpy as np
import pytest

from benchmarks import cases, suites
from benchmarks.contenders import CONTENDERS
from benchmarks.operands import ALL, Answers, Operands, probe, verdict
from benchmarks.results import Cell


@pytest.mark.parametrize(
    ("day", "cores"),
    {"good": 1.5, "half": 1.375, "fifth": 1.3, "two-fifths": 1.1, "frozen": 1.25, "mixed": 1.275}.items(),
)
def test_the_limit_is_the_one_core_time_over_the_shares(day, cores):
    assert cases.limit(5.7, day, 6) == pytest.approx(5.7 / cores)


def test_four_nodes_get_the_cpu_of_six():
    assert cases.shares("good", 4) == [0.375] * 4
    assert cases.shares("fifth", 4) == pytest.approx([0.375, 0.075, 0.375, 0.375])


def test_the_moving_straggler_visits_every_node_alone():
    steps = np.array([cases.shares("moving", 6, moves) for moves in range(6)])
    assert sorted(steps.argmin(axis=1)) == list(range(6))
    assert steps.sum(axis=1) == pytest.approx(1.3)


def test_only_a_hopeless_run_is_cut_off_before_a_plain_split_would_end():
    limit = cases.limit(6.0, "fifth", 6)
    plain_split = 6.0 / 6 / 0.05
    assert limit < cases.cutoff(limit, hopeless=True) < plain_split
    assert cases.cutoff(limit, hopeless=False) > 2 * plain_split


def test_a_series_has_every_width():
    widths = cases.SHAPES["resident"].widths
    assert (len(widths), set(widths)) == (100, set(range(1, 17)))


def test_every_suite_names_cells_that_can_run():
    assert all(cells <= set(suites.FULL) for cells in suites.SUITES.values())


def test_a_throttled_selection_brings_its_reference_first():
    assert suites.select(["full"], ["deep"], ["fifth"], ["dask"], ["shared"]) == [
        Cell("deep", "unthrottled", "numpy-one-core"),
        Cell("deep", "fifth", "dask"),
    ]
    assert all(cell.contender != "numpy-one-core" for cell in suites.select(["host"]))


def test_repeats_interleave_and_the_frozen_day_ends_a_launch():
    cells = suites.select(["full"], ["small"], ["frozen", "good"], ["hpcbpx", "dask"])
    launches = list(suites.launches(cells, 2))
    order = ["numpy-one-core", "hpcbpx", "dask"]
    assert [launch[0].contender for launch in launches] == order + order[::-1]
    assert launches[1] == [Cell("small", "good", "hpcbpx"), Cell("small", "frozen", "hpcbpx")]


def test_a_missing_peer_names_the_command_that_installs_it(monkeypatch, tmp_path):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    monkeypatch.setattr("benchmarks.contenders.CONDA_LIBRARIES", tmp_path)
    small = cases.SHAPES["small"]
    assert "pip install" in CONTENDERS["dask"].obstacle(small, 2**40)
    assert all("micromamba" in CONTENDERS[name].obstacle(small, 2**40) for name in ("scalapack", "cosma"))
    assert not CONTENDERS["mpi-columns"].obstacle(small, 2**33)
    assert "memory" in CONTENDERS["mpi-columns"].obstacle(cases.SHAPES["deep"], 2**33)


@pytest.mark.parametrize(
    "shape",
    [cases.Shape("", 700, 31, 45), cases.Shape("", 9, 40, 40, gram=True), cases.Shape("", 300, 20, 3, 5)],
    ids=["plain", "gram", "series"],
)
def test_the_check_passes_numpy_and_fails_one_wrong_entry(shape):
    operands = Operands(shape)
    answers, last = Answers(operands), shape.products - 1
    a, bs = operands.copies()
    assert (bs[0] is a) == shape.gram

    def status(c):
        halves = [(slice(7), ALL, c[:7]), (slice(7, None), ALL, c[7:])]
        return verdict(answers.error(last, probe(shape, last, halves)))["status"]

    right = a.T @ bs[last]
    assert status(right) == "ok"
    assert status(right) == "wrong", "a result that was checked once must not pass again"
    for damage in (1e-7, np.nan, np.inf):
        c = a.T @ bs[last]
        c[11, -1] += damage
        assert status(c) == "wrong"

import json

import pytest

from benchmarks.groups import __main__ as groups
from benchmarks.groups import simulated
from hpcbpx.simulate.case import NodeSpeed


def test_the_ideal_counts_a_node_until_it_dies():
    case = simulated.case_of(simulated.Cluster("", 4), 0.0)
    unhindered = simulated.ideal_seconds(case, case.good_day)
    ideal = simulated.ideal_seconds(case, (NodeSpeed(1.0, 0.5), NodeSpeed(0.2), NodeSpeed(), NodeSpeed()))
    assert 0.5 * unhindered + 2.2 * ideal == pytest.approx(4 * unhindered)


def test_a_day_has_its_shares_of_slow_and_dead_nodes():
    day = simulated.bad_day(1024, 0, loses_master=True)
    assert (sum(x.speed < 1 for x in day), sum(x.fails_at < 1 for x in day)) == (51, 10)
    assert day[0].fails_at < 1


def test_a_simulated_row_is_judged(tmp_path, monkeypatch):
    monkeypatch.setattr(groups.bench, "prepare", lambda folder: None)
    monkeypatch.setitem(simulated.CLUSTERS, "64", simulated.Cluster("24", 24))
    assert groups.main(["--rows", "64", "--repeats", "1", "--quick", "--out", str(tmp_path)]) == 0
    (row,) = json.loads((tmp_path / "groups.json").read_text())["simulated"]
    assert row["ratios"][0] > 1.25  # So small a product is all overhead.
    assert f"| {row['ratios'][0]:.3f} | missed |" in (tmp_path / "groups.md").read_text()

import math

import pytest

from benchmarks import planner
from benchmarks.results import Results


def results_with(days):
    runs = [{"day": "unthrottled", "contender": "numpy-one-core", "seconds": 6.0}]
    runs += [{"day": day, "contender": "uncoded", "seconds": seconds} for day, seconds in days.items()]
    return Results(runs=[run | {"shape": "square", "status": "ok"} for run in runs])


def test_times_are_judged_against_a_folder(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(planner, "copy_rate", lambda: math.inf)
    monkeypatch.setattr(planner, "page_rate", lambda: math.inf)
    # A node has a sixth of the work and a quarter of a core, and thin batches add a tenth.
    for half, status, count in ((8.8, 0, "2 of 2 met"), (6.0, 1, "1 of 2 met")):
        results_with({"good": 4.4, "half": half}).save(tmp_path / "results.json")
        assert planner.main(["--times", str(tmp_path), "--jobs"]) == status
        assert count in capsys.readouterr().out


def test_a_folder_with_nothing_to_compare_is_no_pass(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(planner, "copy_rate", lambda: math.inf)
    monkeypatch.setattr(planner, "page_rate", lambda: math.inf)
    results_with({}).save(tmp_path / "results.json")
    assert planner.main(["--times", str(tmp_path), "--jobs"]) == 2
    assert "no throttled day" in capsys.readouterr().err


def test_the_moving_straggler_moves():
    day = planner.throttled("moving", "shared", 3.0)
    assert [fate.speed for fate in day] == pytest.approx([0.25, 0.05, 0.25, 0.25, 0.25, 0.25])
    assert day[2].changes[:2] == ((1.0, pytest.approx(0.05)), (2.0, 0.25))


def test_one_link_is_slow_on_its_day():
    assert [fate.link for fate in planner.throttled("slow-link", "1gbit", 3.0)] == [1, 0.1, 1, 1, 1, 1]

import json

import pytest

from benchmarks import bench, tables
from benchmarks.results import Cell, Results
from benchmarks.targets import LIMIT, Target
from hpcbpx.errors import InputError
from tests.benchmarks.made_up import results, run

NEAR_LIMIT = Target("square", "good", LIMIT, 1.25)
AHEAD = Target("square", "fifth", "dask", 2.0, faster=True)


@pytest.mark.parametrize(
    ("target", "runs", "expected"),
    [
        (NEAR_LIMIT, [run("hpcbpx", "good", time) for time in (9.0, 5.0, 4.0)], ("met", 1.25)),
        (NEAR_LIMIT, [run("hpcbpx", "good", time) for time in (4.0, 6.0, 7.0)], ("missed", 1.5)),
        (
            AHEAD,
            [run("hpcbpx", "fifth", 5.0), *(run("dask", "fifth", time) for time in (6, 15, 99))],
            ("met", 3.0),
        ),
        (NEAR_LIMIT, [run("hpcbpx", "good", 6.0)], ("missed", 1.5)),
        (NEAR_LIMIT, [run("hpcbpx", "good", 4.0), run("hpcbpx", "good", 4.0, "wrong")], ("missed", None)),
        (NEAR_LIMIT, [run("hpcbpx", "good", 4.0, "cut off")], ("missed", None)),
        (NEAR_LIMIT, [run("hpcbpx", "fifth", 4.0)], ("not measured", None)),
        (AHEAD, [run("hpcbpx", "fifth", 5.0), run("dask", "fifth", 15.0)], ("met", 3.0)),
        (AHEAD, [run("hpcbpx", "fifth", 5.0), run("dask", "fifth", 7.5)], ("missed", 1.5)),
        (AHEAD, [run("hpcbpx", "fifth", 5.0), run("dask", "fifth", 20.0, "cut off")], ("met", 4.0)),
        (AHEAD, [run("hpcbpx", "fifth", 5.0), run("dask", "fifth", 6.0, "cut off")], ("not measured", None)),
        (AHEAD, [run("hpcbpx", "fifth", 5.0), run("dask", "fifth", 50.0, "wrong")], ("not measured", None)),
        (AHEAD, [run("hpcbpx", "fifth", 5.0), run("dask", "fifth", None, "skipped")], ("not measured", None)),
    ],
)
def test_a_target_is_judged_on_medians_of_right_results(target, runs, expected):
    assert target.judge(results(*runs)) == expected


def test_there_is_no_verdict_without_a_limit():
    assert NEAR_LIMIT.judge(results(run("hpcbpx", "good", 1.0), one_core=None)) == ("not measured", None)


def cells(table):
    return [
        [text.strip() for text in line.split(" | ")] for line in (row[1:-1] for row in table.splitlines())
    ]


def test_a_table_has_figures_or_the_reason_for_none():
    made = results(
        *(run("hpcbpx", "frozen", time, rank0_cpu=time / 10, worker_cpu=[1, 2]) for time in (9.0, 6.0, 7.5)),
        run("mpi-columns", "frozen", 10.6, "cut off"),
        run("dask", "frozen", None, "skipped", note="`pip install x`"),
    )
    _, _, ours, plain, dask = cells(tables.day_table(made, "square", "frozen"))
    assert ours == ["hpcbpx", "rank 0 → rank 0", "7.50", "6.00", "40%", "3", "0.750", "3.00", "4.80", "1.56"]
    assert plain[2] == "cut off after 10.6"
    assert dask[2] == "skipped: `pip install x`"


def test_the_profile_divides_the_allowed_cpu_time():
    counts = {"gemm_cpu": 10.0, "encoding_cpu": 0.3, "multiplications": 6144**3 / 0.9}
    made = results(
        run("hpcbpx", "good", 8.0, worker_cpu=[5.7, 5.7], **counts),
        run("dask", "good", 8.0, worker_cpu=[1], **dict.fromkeys(counts, 0)),
    )
    _, _, *rows = cells(tables.profile_table(made, "square"))
    assert rows == [["no straggler", "hpcbpx", "75.0", "8.3", "2.5", "9.2", "5.0", "51.5"]]


def test_latencies_are_pooled_over_repeats():
    halves = (list(range(200, 100, -1)), list(range(1, 101)))
    made = results(*(run("dask", "good", 1.0, shape="resident", latencies=half) for half in halves))
    summary = made.summary("resident", "good", "dask")
    assert (summary.latency(50), summary.latency(99)) == (100, 198)


def test_forgetting_a_cell_keeps_the_others():
    made = results(run("hpcbpx", "good", 5.0), run("hpcbpx", "fifth", 6.0), run("dask", "good", 7.0))
    made.forget(Cell("square", "good", "hpcbpx"))
    assert [each["seconds"] for each in made.runs] == [6.0, 6.0, 7.0]


def test_stored_results_are_rendered_without_running(tmp_path):
    made = results(run("hpcbpx", "good", 4.4), run("dask", "frozen", 10.0, "cut off"))
    made.save(tmp_path / "results.json")
    assert bench.main(["--out", str(tmp_path), "--repeats", "0"]) == 0
    assert Results.load(tmp_path / "results.json") == made
    assert "| hpcbpx at most 1.25× the limit | 1.100× | met |" in (tmp_path / "results.md").read_text("utf-8")
    targets = json.loads((tmp_path / "results.json").read_text())["targets"]
    assert [target["ratio"] for target in targets if target["verdict"] == "met"] == [1.1]
    assert not (tmp_path / "headline.png").exists(), "the headline shows only shaped links"
    assert (tmp_path / "square-shared.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("text", ["", "[]", '{"version": 1}', '{"version": 2}'])
def test_unreadable_results_are_refused(tmp_path, text):
    (tmp_path / "results.json").write_text(text)
    with pytest.raises(InputError, match="--out"):
        Results.load(tmp_path / "results.json")

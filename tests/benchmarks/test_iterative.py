import json

import numpy as np
import pytest

from benchmarks import network
from benchmarks.iterative import __main__ as command
from benchmarks.iterative import cases
from benchmarks.iterative.cases import Cell
from benchmarks.iterative.matrix import Matrix, Vectors, decompose, decompose_by_numpy, decomposition_error
from benchmarks.iterative.results import Results, product_seconds, tail_seconds
from benchmarks.iterative.targets import TARGETS
from benchmarks.operands import verdict
from tests.benchmarks.made_up import HARDWARE

LARGE_BYTES = 8 * 6144 * 12288
MIB = 2**20


def run(cell, status="ok", **figures):
    return cell._asdict() | {"status": status, "commit": "abc"} | figures


def series(day, forward, backward, contender="hpcbpx", **more):
    return run(Cell("large", day, contender), directions=[[forward] * 3, [backward] * 3], **more)


def verdicts(*runs):
    results = Results(hardware=HARDWARE, runs=list(runs))
    judged = [target.judge(results) for target in TARGETS if results.summary(target.cell)]
    return [(word, value and round(value, 3)) for word, value in judged]


@pytest.mark.parametrize("shape", [(40, 23), (23, 40)])
def test_strips_and_the_file_hold_the_matrix(tmp_path, shape):
    matrix = Matrix(*shape, decaying=True, path=str(tmp_path / "a.h5"))
    matrix.write()
    for part in (matrix.make, matrix.fetch):
        strips = [part(*place) for place in matrix.strips(6)]
        assert np.array_equal(np.concatenate(strips, axis=np.argmax(shape)), matrix.make())


@pytest.mark.parametrize("transposed", [False, True])
def test_the_check_of_a_product_fails_wrong_and_stale_answers(transposed):
    matrix = Matrix(70, 31)
    vectors, a = Vectors(matrix), matrix.make()
    right = (a.T if transposed else a) @ vectors.vector(transposed, 5)

    def status(found, turn=5):
        return verdict(vectors.error(transposed, turn, found))["status"]

    assert status(right) == "ok"
    assert status(right, turn=6) == status(right[:, None]) == "wrong"
    for damage in (1e-8, np.nan, np.inf):
        found = right.copy()
        found[-1] += damage
        assert status(found) == "wrong"


def test_the_check_of_svds_agrees_with_lapack():
    matrix = Matrix(60, 90, decaying=True)
    a, (values, products) = matrix.make(), decompose_by_numpy(matrix)
    u, s, vt = np.linalg.svd(a, full_matrices=False)

    def status(*found):
        return verdict(decomposition_error(matrix, found, values))["status"]

    assert status(u[:, :10], s[:10], vt[:10]) == "ok"
    assert status(u[:, 1:11], s[1:11], vt[1:11]) == "wrong", "the largest value is missing"
    assert status(u[:, :10], s[:10], -vt[:10]) == status(0 * u[:, :10], s[:10], 0 * vt[:10]) == "wrong"
    counts = []
    decompose(a.shape, lambda transposed, x: (a.T if transposed else a) @ x, counts.append)
    assert counts == list(range(products))


def test_launches_alternate_and_ours_meets_the_slow_node_apart():
    cells = cases.select(["large"], cases.SHAPES, cases.DAYS, ["hpcbpx", "dask"])
    launches = [(group[0].contender, [cell.day for cell in group]) for group in cases.launches(cells, 2)]
    order = [
        ("hpcbpx", ["load", "good", "frozen"]),
        ("hpcbpx", ["load", "fifth"]),
        ("dask", ["load", "good", "fifth", "frozen"]),
    ]
    assert launches == order + order[::-1]


def test_the_usual_rows_cover_every_target():
    cells = cases.select(cases.USUAL_ROWS, cases.SHAPES, cases.DAYS, ["hpcbpx"])
    assert {target.cell for target in TARGETS} <= set(cells)


def test_a_series_is_the_median_of_the_repeats_in_the_slower_direction():
    repeats = [([1, 2, 900], [3, 3, 3]), ([2, 2, 2], [4, 5, 6]), ([1, 1, 1], [9, 9, 9])]
    cell = Cell("large", "good")
    summary = Results(runs=[run(cell, directions=each) for each in repeats]).summary(cell)
    assert (product_seconds(summary), tail_seconds(summary)) == (5, 900)


def test_series_are_judged_against_the_fastest_right_plain_mpi():
    first, second = cases.FASTEST_PLAIN
    assert verdicts(
        series("good", 10, 24),
        series("frozen", 32, 10),
        series("fifth", 30, 40),
        series("good", 20, 5, first),
        series("good", 21, 21, second),
        series("fifth", 1, 1, first, status="wrong"),
        series("fifth", 200, 100, second),
    ) == [("met", 1.2), ("missed", 1.6), ("met", 5.0)]
    assert verdicts(series("good", 1, 1)) == [("not measured", None)]
    assert verdicts(series("good", 1, 1, status="wrong"), series("good", 9, 9, first)) == [("missed", None)]


def loaded():
    resident = {"bytes_on_nodes": int(1.8 * LARGE_BYTES), "fraction": 1.0, "tolerate": 2}
    return run(Cell("large", "load"), seconds=6.04, resident=resident, growth=[0] + [LARGE_BYTES // 3] * 6)


def in_budget(fraction=1.0, warnings=(), moved=442_368, master=112 * MIB):
    return run(
        Cell("large", "good", source="file", memory="224M"),
        directions=[[0.02], [0.03]],
        resident={"fraction": fraction},
        warnings=list(warnings),
        bytes_per_product=moved,
        peak_growth=[master] + [56 * MIB] * 6,
    )


def test_storage_and_loading_are_judged_against_the_bytes_of_a():
    assert verdicts(loaded()) == [("missed", 1.2), ("met", 1.25)]


def test_a_budget_must_hold_on_every_rank_in_every_repeat():
    assert verdicts(in_budget()) == [("met", 1), ("met", 0), ("met", 0.5), ("met", 0.5)]
    bad = in_budget(0.9, ["does not fit"], 9 * 442_368, 448 * MIB)
    assert verdicts(in_budget(), bad) == [("missed", 0.9), ("missed", 1), ("missed", 2.5), ("missed", 2)]


def test_stored_results_are_rendered_without_running(tmp_path):
    plain = cases.FASTEST_PLAIN[0]
    runs = [
        loaded(),
        in_budget(),
        series("good", 0.02, 0.02, plain),
        series("good", 0.9, 0.9, "dask"),
        run(Cell("large", "frozen"), directions=[[0.25, 0.025, 0.025], [0.024] * 3]),
        run(Cell("large", "frozen", plain), "cut off", seconds=1.0),
        run(Cell("large", "svds", source="decaying"), seconds=9.0, solving=3.5, products=165),
    ]
    Results(hardware=HARDWARE, runs=runs).save(tmp_path / "iterative.json")
    assert command.main(["--out", str(tmp_path), "--repeats", "0"]) == 0
    text = (tmp_path / "iterative.md").read_text("utf-8")
    assert "| one node frozen: hpcbpx | 25.0 | 24.0 | 1.25 | 250 | 250 | 6 |" in text
    assert "| large | 576 | 1.80 | 1.200 | 2.00 |" in text
    assert "| no straggler: hpcbpx | 9.00 | 5.50 | 3.50 | 165 |" in text
    assert json.loads((tmp_path / "iterative.json").read_text())["targets"][1]["verdict"] == "met"
    assert (tmp_path / "iterative.png").read_bytes().startswith(b"\x89PNG")


def test_without_namespaces_it_says_why_and_skips(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(command.bench, "prepare", lambda folder: None)
    monkeypatch.setattr(network, "HOSTS", ["sh", "-c", "echo unshare: not permitted >&2; exit 1"])
    assert command.main(["--out", str(tmp_path)]) == 0
    assert (
        "skipped: emulated hosts need root, iproute2 and util-linux (unshare: not permitted)"
        in capsys.readouterr().out
    )
    assert not list(tmp_path.iterdir())

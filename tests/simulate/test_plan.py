import json
import sys
from pathlib import Path

import h5py
import pytest

from hpcbpx.options import SCHEMES
from hpcbpx.sizes import format_size
from tests.launching import run, succeeded

VERSION_1 = Path(__file__).with_name("report-version-1.json")
SMALL = "plan --shape 2000 2000 1000 --gflops 1 --nodes 4"


@pytest.fixture
def advice(command):
    return lambda line, *more: json.loads(succeeded(command(line, *more, "--json")).stdout)


def rows_of(answer):
    return {row["scheme"]: row for row in answer["schemes"]}


def test_every_scheme_is_compared_without_mpi():
    program = "import sys; sys.modules['mpi4py'] = None; from hpcbpx.cli.main import main; sys.exit(main())"
    words = f"{SMALL} --straggle 1:0 --tolerate 1 --json".split()
    answer = json.loads(succeeded(run([sys.executable, "-c", program, *words])).stdout)
    rows = rows_of(answer)
    assert set(rows) == set(SCHEMES)
    assert rows["uncoded"]["seconds_with_stragglers"] is None
    assert rows["mojette"]["recovered_fraction"] == pytest.approx(0.25, abs=0.01)
    assert rows["mojette"]["seconds"] < rows["mojette"]["seconds_with_stragglers"]
    assert rows["matdot"]["extra_work"] >= 0.5
    best = rows[answer["recommended"]["scheme"]]["seconds_with_stragglers"]
    assert best <= 1.03 * min(row["seconds_with_stragglers"] or 1e9 for row in rows.values())


def test_a_reliable_cluster_needs_no_code(command):
    last = succeeded(command(f"{SMALL} --stragglers none")).stdout.splitlines()[-1]
    assert last.startswith("recommended: no code, --scheme uncoded")


def test_tolerate_rises_with_the_losses(advice):
    line = "plan --shape 2000 2000 1000 --gflops 5 --nodes 5 --scheme mojette --straggle 0:0"
    assert advice(f"{line} --straggle 1:0 --straggle 2:0")["recommended"]["tolerate"] >= 3


def test_no_recommendation_where_every_scheme_fails(advice):
    assert advice(f"{SMALL} --scheme uncoded --stragglers fail-stop")["recommended"] is None


def test_the_table_holds_the_figures_of_the_json(command, advice):
    line = f"{SMALL} --scheme mojette --tolerate 2 --stragglers pareto --days 1 --memory 140M"
    (row,), text = advice(line)["schemes"], succeeded(command(line)).stdout
    assert row["rounds"] > 1
    sizes = [format_size(row[key]) for key in ("node_memory", "master_memory", "bytes_sent")]
    for figure in (row["code"], *sizes, f"{row['seconds']:.3g} s", f"{row['seconds_with_stragglers']:.3g} s"):
        assert figure in text
    assert "recommended: --scheme mojette --tolerate 2" in text


def test_files_give_what_their_shapes_give(advice):
    with h5py.File("data.h5", "w") as file:
        for name, width in (("A", 5000), ("B", 2000)):
            file.create_dataset(name, (9000, width), "f4", chunks=(100, 100))[0, 0] = 1
    rest = "--nodes 2 --scheme uncoded --stragglers none"
    by_shape = advice(f"plan --shape 9000 5000 2000 --dtype float32 {rest}")
    assert advice(f"plan data.h5:/A data.h5:/B {rest}") == by_shape
    gram = advice(f"plan --shape 9000 2000 2000 --dtype float32 --gram {rest}")
    assert advice(f"plan data.h5:/B data.h5:/B {rest}") == gram


def test_a_slow_link_in_a_report_is_played(advice):
    report = json.loads(VERSION_1.read_text())
    report["node_details"][1] |= {
        "state": "slow",
        "speed": 0,
        "slow_link": True,
        "link_bytes_per_second": 1e5,
    }
    Path("run.json").write_text(json.dumps(report))
    (row,) = advice("plan --shape 400 600 100 --scheme uncoded --speeds-from run.json")["schemes"]
    needed = 8 * (400 * 150 + 400 * 100 + 150 * 100)
    assert row["seconds_with_stragglers"] == pytest.approx(needed / 1e5, rel=0.3)


def test_speeds_from_a_report(advice):
    nodes = json.loads(VERSION_1.read_text())["node_details"]
    answer = advice("plan --shape 4000 6000 1000 --scheme uncoded --speeds-from", VERSION_1)
    (row,) = answer["schemes"]
    slowest = min(node["gflops_per_rank"] for node in nodes)
    assert answer["nodes"] == len(nodes)
    assert row["seconds_with_stragglers"] == pytest.approx(48 / len(nodes) / slowest, rel=0.2)
    assert row["seconds"] < row["seconds_with_stragglers"] / 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--nodes 2", "give the files A and B, or --shape"),
        ("--shape 9 9 9", "--nodes"),
        ("A.h5 B.h5 --nodes 2", "A.h5"),
        ("A.h5 B.h5 --shape 9 9 9 --nodes 2", "not both"),
        ("--shape 9 0 9 --nodes 2", "--shape"),
        ("--shape 9 9 8 --gram --nodes 2", "square"),
        ("--shape 9 9 9 --nodes 0", "--nodes"),
        ("--shape 9 9 9 --nodes 2 --tolerate 2", "cannot tolerate 2"),
        ("--shape 9 9 9 --nodes 2 --gflops nan", "--gflops"),
        ("--shape 9 9 9 --nodes 2 --bandwidth 0", "--bandwidth"),
        ("--shape 9 9 9 --nodes 2 --disk-rate fast", "--disk-rate"),
        ("--shape 9 9 9 --nodes 2 --stragglers normal", "exponential"),
        ("--shape 9 9 9 --nodes 2 --stragglers fail-stop:2", "up to 1"),
        ("--shape 9 9 9 --nodes 2 --straggle 2:0.5", "0 to 1"),
        ("--shape 9 9 9 --nodes 1 --straggle 0:0", "every node"),
        ("--shape 9 9 9 --nodes 2 --modulus 4", "prime"),
        ("--shape 900 900 900 --nodes 2 --memory 1K", "memory"),
        ("--shape 9 9 9 --speeds-from run.json", "run.json"),
        ("--shape 9 9 9 --nodes 16384 --ranks-per-node 1024", "limit of 2,097,152"),
        ("--shape 9 9 9 --nodes 2000 --days 1000", "limit of 1,000,000"),
        ("--shape 9 9 9 --nodes 3 --code mojette:systematic,b=1000000", "limit of 20,000"),
        ("--shape 9 9 9 --nodes 1000 --scheme array", "limit of 64"),
        ("--shape 9 9 9 --nodes 100 --code parity", "limit of 64"),
        ("--shape 9 9 9 --nodes 5000 --full", "limit of 4,096"),
        ("--shape 1e6 1e6 1e6 --nodes 8 --full", "limit of 100,000"),
        ("--shape 9 1e8 1e8 --nodes 2 --memory 10P", "limit of 16.0 TiB"),
    ],
)
def test_bad_input(refusal, words, cause):
    assert cause in refusal(f"plan {words}")


def test_a_comparison_on_many_nodes_leaves_out_the_array_scheme(advice, monkeypatch):
    monkeypatch.setattr("hpcbpx.cli.plan.SCHEMES", ("array", "uncoded"))
    monkeypatch.setattr("hpcbpx.cli.plan.usable_cores", lambda: {0})
    answer = advice("plan --shape 99 99 99 --nodes 1000 --stragglers none")
    assert list(rows_of(answer)) == ["uncoded"]
    assert "--scheme array" in answer["refused"]["array"]

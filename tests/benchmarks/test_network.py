import pytest

from benchmarks import bench, cases, network, suites, tables
from benchmarks.results import Cell, Results
from benchmarks.targets import TARGETS
from tests.benchmarks.made_up import results, run

OPERANDS = 2 * 8 * 6144**2


def linked(contender, day, seconds, status="ok", sends=1.0, link="1gbit", **more):
    traffic = {"sent": [sends * OPERANDS, *[50e6] * 6], "received": [302e6, *range(10**6, 7 * 10**6, 10**6)]}
    return run(contender, day, seconds, status, link=link, **traffic, **more)


def verdicts(*runs):
    """Return the verdict and ratio of every target that these runs decide."""
    made = results(*runs)
    judged = {(target.link, target.day, target.describe()): target.judge(made) for target in TARGETS}
    return {
        key: (verdict, ratio and round(ratio, 3))
        for key, (verdict, ratio) in judged.items()
        if verdict != "not measured"
    }


@pytest.mark.parametrize("day", ["fifth", "slow-link", "frozen"])
def test_a_bad_day_is_held_to_the_pipeline_on_a_good_one(day):
    assert verdicts(
        *(linked("pipeline", "good", time) for time in (9.0, 10.0, 30.0)),
        linked("pipeline", day, 60.0),
        linked("pipeline", "good", 1.0, link="10gbit"),
        *(linked("hpcbpx", day, time, sends=sends) for time, sends in ((11, 1.3), (12, 1.0), (13, 2.0))),
    ) == {
        ("1gbit", day, "hpcbpx at most 1.15× pipeline with no straggler"): ("missed", 1.2),
        ("1gbit", day, "hpcbpx's master sends at most 1.35× the operands' bytes"): ("met", 1.3),
    }


def test_a_good_day_has_tighter_targets():
    assert verdicts(
        linked("pipeline", "good", 10.0),
        linked("dynamic", "good", 9.0),
        linked("hpcbpx", "good", 9.4, sends=1.2),
    ) == {
        ("1gbit", "good", "hpcbpx at most 0.95× pipeline"): ("met", 0.94),
        ("1gbit", "good", "hpcbpx's master sends at most 1.15× the operands' bytes"): ("missed", 1.2),
        ("1gbit", "good", "hpcbpx at most 1.03× dynamic"): ("missed", 1.044),
    }


def test_a_wrong_product_misses_the_target_on_bytes_too():
    assert set(verdicts(linked("hpcbpx", "good", 1.0, "wrong")).values()) == {("missed", None)}


def test_a_first_product_has_targets_of_its_own():
    assert verdicts(run("hpcbpx-first", "frozen", 6.0), run("dynamic-first", "frozen", 5.0)) == {
        ("shared", "frozen", "hpcbpx-first at most 1.30× the limit"): ("met", 1.25),
        ("shared", "frozen", "hpcbpx-first at most 1.03× dynamic-first"): ("missed", 1.2),
    }


def test_the_link_limits_only_those_whose_data_pass_over_it():
    limit = results().limit
    assert limit("square", "good", "pipeline", "1gbit") == pytest.approx(4.832, abs=1e-3)
    assert limit("square", "good", "pipeline", "10gbit") == limit("square", "good", "cosma", "1gbit") == 4.0


def test_the_table_has_each_hosts_bytes():
    made = results(
        linked("hpcbpx", "good", 9.0, sends=0.75, shape="gram"),
        run("pipeline", "frozen", 30.0, "cut off", shape="gram", link="1gbit"),
    )
    hosts = " | ".join(f"50 / {rank}" for rank in range(1, 7))
    assert tables.traffic_table(made, "gram", "1gbit").splitlines()[2:] == [
        f"| no straggler | hpcbpx | 1.50 | 453 / 302 | {hosts} |"
    ]
    assert not tables.traffic_table(made, "gram", "10gbit")


def test_only_the_link_counts_as_traffic():
    counters = (
        "Inter-|   Receive |  Transmit\n"
        " face |bytes packets errs drop fifo frame compressed multicast|bytes packets\n"
        "    lo: 11 1 0 0 0 0 0 0 22 2 0 0 0 0 0 0\n"
        "  eth0:333 3 0 0 0 0 0 0 444 4 0 0 0 0 0 0\n"
    )
    assert network.Traffic.parse(counters)._asdict() == {"sent": 444, "received": 333}


def test_only_the_stragglers_link_is_slow():
    assert cases.rates("10gbit", "slow-link", 4) == [10**10, 10**10, 10**8, 10**10, 10**10]
    assert cases.rates("1gbit", "fifth", 6) == [10**9] * 7


@pytest.mark.parametrize(("suite", "suffix"), [("headline", ""), ("first", "-first")])
def test_a_first_product_has_a_launch_to_itself_beside_its_rivals(suite, suffix):
    names = [f"hpcbpx{suffix}", f"dynamic{suffix}"]
    reference, *launches = suites.launches(
        suites.select([suite], days=["good", "frozen"], contenders=names), 1
    )
    assert reference == [Cell("square", "unthrottled", "numpy-one-core")]
    assert [(cell.day, cell.contender) for (cell,) in launches] == [
        (day, name) for day in ("good", "frozen") for name in names
    ]


def stored(folder, made):
    folder.mkdir()
    made.save(folder / "results.json")
    return str(folder)


def test_parts_merge_into_one_table_and_the_headline(tmp_path):
    ours = stored(tmp_path / "ours", results(linked("hpcbpx", "good", 9.0)))
    peer = stored(tmp_path / "peer", results(linked("pipeline", "good", 10.0)))
    whole = tmp_path / "whole"
    assert bench.main(["--out", str(whole), "--merge", ours, peer, ours, "--repeats", "0"]) == 0
    assert len(Results.load(whole / "results.json").runs) == 3
    assert "| hpcbpx at most 0.95× pipeline | 0.900× | met |" in (whole / "results.md").read_text("utf-8")
    assert (whole / "headline.png").read_bytes().startswith(b"\x89PNG")


def test_a_part_from_another_machine_is_refused(tmp_path, capsys):
    here, foreign = results(linked("hpcbpx", "good", 9.0)), results(linked("pipeline", "good", 99.0))
    foreign.hardware = foreign.hardware | {"cores": 64}
    out, part = stored(tmp_path / "here", here), stored(tmp_path / "foreign", foreign)
    assert bench.main(["--out", out, "--merge", part, "--repeats", "0"]) == 2
    assert "cores 64, not 2" in capsys.readouterr().err
    assert Results.load(tmp_path / "here" / "results.json") == here


def test_without_namespaces_only_shared_memory_is_measured(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(bench, "prepare", bench.make_folder)
    monkeypatch.setattr(bench.plots, "draw_all", lambda *_: None)
    monkeypatch.setattr(network, "HOSTS", ["sh", "-c", "echo unshare: not permitted >&2; exit 1"])
    monkeypatch.setattr(
        bench.launch, "run_trial", lambda _, shape, link, days, *rest: [run("", day, 1.0) for day in days]
    )
    words = ["--out", str(tmp_path), "--shapes", "square", "--days", "good", "--contenders", "hpcbpx"]
    assert bench.main([*words, "--links", "1gbit"]) == 0
    assert "skipped the rows on shaped links: emulated hosts need root" in capsys.readouterr().out
    assert not (tmp_path / "results.json").exists()
    assert bench.main(words) == 0
    assert {each["link"] for each in Results.load(tmp_path / "results.json").runs} == {"shared"}

import csv
import math
from pathlib import Path

import pytest
from matplotlib.image import imread

from hpcbpx.errors import InputError
from hpcbpx.paper import style
from hpcbpx.paper.montecarlo import Estimate
from hpcbpx.paper.reproduce import cells
from hpcbpx.paper.reproduce.__main__ import main
from hpcbpx.paper.reproduce.experiment import load

INPUTS = Path(__file__).parents[2] / "inputs" / "paper"
BREAKDOWN, LATENCY, BOUNDS = "table-6-breakdown", "figure-4-latency", "figure-3-bounds"


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    directory = tmp_path_factory.mktemp("paper")
    assert main([str(INPUTS), str(directory)]) == 0
    return directory


@pytest.fixture
def run_changed(tmp_path):
    def run(name, old="", new=""):
        text = (INPUTS / f"{name}.toml").read_text().replace("trials = 10000", "trials = 100")
        assert old in text
        (tmp_path / "changed.toml").write_text(text.replace(old, new, 1))
        return main([str(tmp_path), str(tmp_path / "out")])

    return run


def curve(output, name, panel, label):
    with (output / f"{name}.csv").open(encoding="utf-8") as file:
        return {float(x): float(y) for *key, x, y in csv.reader(file) if key == [panel, label]}


def test_every_cell_agrees_or_has_its_erratum(output):
    summary = (output / "comparison.txt").read_text(encoding="utf-8").splitlines()[-1]
    assert summary == "102 cells: 92 agree, 10 differ by an erratum, 0 are off."


def test_every_figure_is_drawn(output):
    for path in INPUTS.glob("figure-*.toml"):
        assert imread(output / f"{path.stem}.png").std() > 0.05
    assert len(list(output.iterdir())) == 9


def test_projections(output):
    assert list(curve(output, "figure-2-projections", "a", "p = -1").values()) == [4, 11, 21, 18, 15, 9]
    assert curve(output, "figure-2-projections", "b", "p = 0") == {3: 24, 2: 21, 1: 18, 0: 15}


def test_bound_curves(output):
    assert curve(output, BOUNDS, "a", "classical bound")[12] == 14
    assert curve(output, BOUNDS, "a", "limit for large k")[3000] == pytest.approx(3417.36, abs=0.01)
    assert curve(output, BOUNDS, "b", "asymptotic, k = 1000")[0.5] == pytest.approx(
        1000 / (999 + 7 * (999 * 1750 + 19999) / 20000)
    )
    assert curve(output, BOUNDS, "c", "Theorem III.1, while finite")[60] == 85
    assert math.isnan(curve(output, BOUNDS, "c", "Theorem III.1, while finite")[300])


def test_latency_curves(output):
    assert curve(output, LATENCY, "a", "polynomial")[200] == pytest.approx(795.33, abs=0.01)
    assert curve(output, LATENCY, "b", "AMDS")[10] == pytest.approx(4156.79, abs=0.01)
    assert curve(output, "figure-5-stragglers", "a", "asymptotic AMDS")[1000] == pytest.approx(3361, abs=1)
    assert curve(output, "figure-5-stragglers", "b", "ε = 3, b = 100")[30.756] == pytest.approx(5106.299)
    assert len(curve(output, "figure-5-stragglers", "b", "ε = 5, b = 100")) == 10


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        (BREAKDOWN, "encode = 4924.9", "encode = 4890.0"),
        (BREAKDOWN, "cluster = 1.1,", "cluster = 1.10,"),
        (BREAKDOWN, "t = 37", "t = 38"),
        (BREAKDOWN, "overhead = 10.6", "overhead = 11.6"),
        (BREAKDOWN, 'errata = { overhead = "wrong-n" }', ""),
        (BREAKDOWN, '"wrong-n"', '"ratio-sum"'),
        ("table-4-traffic", "2 s n b", "2 s k b"),
    ],
)
def test_one_wrong_cell_fails_the_run(run_changed, capsys, name, old, new):
    assert run_changed(name, old, new) == 1
    text = capsys.readouterr().out
    assert text.count("OFF") == 1
    assert "1 are off" in text


def test_a_simulation_that_disagrees_fails_the_run(run_changed, monkeypatch, capsys):
    monkeypatch.setattr(cells, "simulate", lambda *_: {"total": Estimate(1, 0.1)})
    assert run_changed(BREAKDOWN) == 1
    assert "the simulation disagrees" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        (BREAKDOWN, "version = 1", "version = 2", "version = 1"),
        (BREAKDOWN, "[parameters]", "[parameters", "TOML"),
        (BREAKDOWN, "mu = 1", "mu = 1\nnu = 1", "nu"),
        (BREAKDOWN, "mu = 1", "", "mu"),
        (BREAKDOWN, "mu = 1", "mu = [1]", "mu must be"),
        (BREAKDOWN, "eps = 3", "eps = 300", "gives no n"),
        (BREAKDOWN, "t = 37", "tt = 37", "printed quantity"),
        (BREAKDOWN, "t = 37", 't = ""', "printed value"),
        (BREAKDOWN, '"wrong-n"', '"label"', "does not apply"),
        (BREAKDOWN, '"rounding"', '"roughly"', "tolerance"),
        (LATENCY, 'kind = "latency"', 'kind = "pie"', "kind"),
        (LATENCY, "values = [30", "values = [-30", "k must be"),
        (BOUNDS, 'rate = "3/4"', "rate = 2", "at most 1"),
        (BOUNDS, "k = [100, 1000, 3000]", "k = 100", "list"),
    ],
)
def test_a_bad_experiment_is_refused_before_anything_is_written(
    run_changed, tmp_path, capsys, name, old, new, cause
):
    assert run_changed(name, old, new) == 2
    message = capsys.readouterr().err
    assert cause in message.partition("changed.toml: ")[2]
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_experiments_as_editors_save_them(tmp_path, encoding):
    path = tmp_path / "saved.toml"
    text = '# Zoë\r\nversion = 1\r\ntitle = "{}"\r\n[[panel]]\r\np = 1\r\n'
    path.write_bytes(text.format("plain").encode(encoding))
    assert load(path).panels == [{"p": 1}]
    path.write_bytes(text.format("café").encode(encoding))
    if encoding == "cp1252":
        with pytest.raises(InputError, match="title holds text that is not UTF-8"):
            load(path)
    else:
        assert load(path).title == "café"


def test_huge_experiments_and_a_dash_are_refused(run_changed, tmp_path, capsys, monkeypatch):
    assert run_changed("table-4-traffic", "version", "#" * (1 << 20) + "\nversion") == 2
    assert run_changed("figure-4-latency", "values = [", "values = [" + "9, " * 10_000) == 2
    monkeypatch.chdir(tmp_path)
    assert main([".", "-"]) == 2
    assert not (tmp_path / "-").exists()
    messages = capsys.readouterr().err
    assert all(cause in messages for cause in ("at most 1.0 MiB", "at most 10,000 points", "standard output"))


def test_bad_directories(run_changed, tmp_path, capsys):
    assert main([str(tmp_path / "absent"), str(tmp_path / "out")]) == 2
    (tmp_path / "out").touch()
    assert run_changed("table-4-traffic") == 2
    assert "cannot write" in capsys.readouterr().err


def test_a_title_is_not_read_as_a_formula(run_changed):
    assert run_changed("figure-2-projections", "Figure 2", "$x^^2$") == 0


def test_a_figure_that_fails_leaves_no_file(tmp_path):
    with pytest.raises(ValueError, match="not supported"), style.figure(tmp_path / "plot.unknown"):
        pass
    assert not list(tmp_path.iterdir())

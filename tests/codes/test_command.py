import json
import re
import shlex
from dataclasses import replace
from pathlib import Path

import pytest

from hpcbpx.cli import code as command
from hpcbpx.cli.main import main
from hpcbpx.codes import arrays

ROOT = Path(__file__).parents[2]


@pytest.fixture
def show(capsys):
    def run(words):
        assert main(["code", *shlex.split(words)]) == 0
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("example1", {"gray_ratio": 0.2, "degree_sum": 16, "subsets_peeled": 10, "threshold_max": 7}),
        ("example2", {"gray_ratio": 0.4, "degree_sum": 27, "sampled": False, "threshold_min": 13}),
        ("array -n 7 -k 4", {"tolerance": 3, "sigma": 3, "overhead": 0, "subsets_peeled": 35}),
        ("mojette -n 3 -k 3 -b 4", {"projections_needed": 3, "total_bins": 16, "worst_overhead": 1 / 3}),
        ("mojette -n 137 -k 100 -b 100", {"projections_needed": 100, "worst_overhead": 43.065}),
        ("mojette -n 137 -k 100 -b 10000", {"total_bins": 1834508, "worst_overhead": 0.43065}),
        ("mojette -n 6 -k 8 -b 100 --qe 2", {"projections_needed": 2, "total_bins": 2508, "symbols": 2472}),
        ("mojette -n 16 -k 12 -b 10000 --qe 1", {"projections_needed": 6, "worst_overhead": 0.0071}),
    ],
)
def test_json(show, words, expected):
    figures = json.loads(show(f"{words} --json"))
    assert {key: figures[key] for key in expected} == expected


def test_long_checks_say_what_they_left_out(show):
    assert re.search(r"sets of 56 nodes .* peel \(sampled\)", show("mojette:systematic -n 60 -k 56 -b 1"))
    assert "not run" in show("mojette -n 12 -k 9 -b 10000")


def test_wide_codes_wrap_and_keep_every_symbol(show):
    text = show("b-code -n 8")
    assert max(map(len, text.splitlines())) <= 100
    assert len(re.findall(r"v\d+", text)) == 3 * 24


def test_a_false_tolerance_fails_the_check(monkeypatch, capsys):
    monkeypatch.setattr(command.catalogue, "array_code", lambda *_: replace(arrays.parity(3), tolerance=2))
    assert main(["code", "parity", "-n", "4"]) == 1
    assert "stalls without nodes [1, 2]" in capsys.readouterr().err


def test_examples_of_the_help_and_the_manual(show, monkeypatch):
    monkeypatch.chdir(ROOT)
    manual = (ROOT / "docs" / "codes.md").read_text(encoding="utf-8")
    for words in re.findall(r"^ *hpcbpx code ([^#\n]*)", command.__doc__ + manual, re.MULTILINE):
        assert show(words)
    assert show("example1") in manual


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("mojette -n 5", "needs its size"),
        ("mojette -n 0 -k 1 -b 1", "nodes"),
        ("mojette -n 5 -k -1 -b 1", "at least 1"),
        ("mojette -n 5 -k 3 -b 9 --qe 0", "at least 1"),
        ("mojette -n 3 -k 5 -b 100", "Katz"),
        ("mojette:0/1,1/1 -n 3 -k 2 -b 4", "has n = 2"),
        ("parity", "-n"),
        ("parity -n 3 -k 4", "between 1 and n"),
        ("parity -n 99999999", "up to"),
        ("example1 -k 3", "has k = 2"),
        ("example1 --qe 1", "belongs to mojette"),
        ("array -n 106 -k 100 -b 100", "is possible"),
    ],
)
def test_refusals(capsys, words, message):
    assert main(["code", *words.split()]) == 2
    captured = capsys.readouterr()
    assert message in captured.err
    assert not captured.out

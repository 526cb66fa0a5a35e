"""Editors and type checkers know the options."""

import dataclasses
import importlib.util
import re
import sys
import typing

import pytest

from hpcbpx.api.keywords import Keywords
from hpcbpx.options import CHOICES, Options
from tests.launching import ROOT, run

PROGRAM = """
from pathlib import Path
from typing import assert_type

import numpy as np

import hpcbpx

x = np.ones((3, 3))
hpcbpx.multiply("x.h5", statistic="correlation", fill="mean", memory="1G", straggle={1: 0}, out=Path("c.h5"))
hpcbpx.multiply(x, x, tolerance=1)  # wrong
hpcbpx.multiply(x, statistic="corelation")  # wrong
hpcbpx.Cluster(scheme="mojete")  # wrong
with hpcbpx.Cluster(ranks=3, tolerate=1, code=None) as cluster:
    assert cluster is not None
    assert_type(cluster.multiply(x, center=True, fill=0), np.ndarray)
    assert_type(cluster.multiply(x, x, out="c.h5", overwrite=True), None)
    cluster.multiply(x, centre=True)  # wrong
    cluster.multiply(x, resume=True)  # wrong
    cluster.load(x, fill="median")  # wrong
    cluster.load(x, center=True).multiply(x, timeout="long")  # wrong
"""


def test_there_is_a_keyword_for_each_option_with_the_same_choices():
    hints = typing.get_type_hints(Keywords)
    assert set(hints) == {field.name for field in dataclasses.fields(Options)}
    for name, choices in CHOICES.items():
        assert set(typing.get_args(typing.get_args(hints[name])[0])) == set(choices)


@pytest.mark.skipif(not importlib.util.find_spec("mypy"), reason="needs the lint extra")
def test_mypy_finds_each_wrong_option_and_nothing_else(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    # From the project's root, mypy shares the cache of `make lint`.
    done = run([sys.executable, "-m", "mypy", tmp_path / "program.py"], cwd=ROOT)
    found = {int(line) for line in re.findall(r"program\.py:(\d+): error", done.stdout)}
    wrong = {number for number, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert found == wrong, done.stdout + done.stderr

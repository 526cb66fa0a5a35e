"""The manual's examples run, and what it refers to exists."""

import json
import re
import shlex
import shutil
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from hpcbpx.cli.main import COMMANDS, parse
from hpcbpx.options import Options
from tests.launching import HPCBPX, ROOT, run, succeeded

PAGES = sorted(str(path.relative_to(ROOT)) for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
PROGRAMS = {"hpcbpx": HPCBPX, "python": [sys.executable]}


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def examples(page):
    """Yields (ranks, command) in the page's order.

    A Python block is saved under the name of a comment such as `# power.py` in its first line, and is then
    left to a later mpiexec or python line. Any other runs at once on four ranks.
    """
    for language, block in re.findall(r"^```(python|sh)\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL):
        if language == "sh":
            for line in block.replace("\\\n", " ").splitlines():
                if line.startswith(("hpcbpx ", "mpiexec ", "python ")):
                    yield command(shlex.split(line, comments=True))
        elif named := re.match(r"# (\w+\.py)\n", block):
            assert re.search(rf"^(mpiexec .*|python) {named[1]}", text(page), re.MULTILINE)
            Path(named[1]).write_text(block, encoding="utf-8")
        else:
            yield 4, [sys.executable, "-c", block]


def command(words):
    ranks = None
    if words[:2] == ["mpiexec", "-n"]:
        ranks, words = int(words[2]), words[3:]
    return ranks, [*PROGRAMS[words[0]], *words[1:]]


@pytest.mark.timeout(600)
@pytest.mark.parametrize("page", ["README.md", "docs/api.md", "docs/resident.md", "docs/command.md"])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "inputs", "inputs")
    finished = [succeeded(run(program, ranks)) for ranks, program in examples(page)]
    assert finished


@pytest.mark.parametrize("page", PAGES)
def test_links_and_cited_tests_exist(page):
    links = re.findall(r"\]\((?!\w+:)([^)#\s]+)", text(page))
    tests = re.findall(r"`(?:tests/)?(\w+/test_\w+\.py)", text(page))
    paths = [(ROOT / page).parent / link for link in links] + [ROOT / "tests" / test for test in tests]
    assert [path for path in paths if not path.exists()] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_is_documented(name):
    assert f"hpcbpx {name}" in text("docs/command.md")


def test_every_option_of_multiply_is_documented(capsys):
    with pytest.raises(SystemExit):
        parse(["multiply", "--help"])
    option = r"(?<![\w-])--[a-z][\w-]*"
    offered = set(re.findall(option, capsys.readouterr().out))
    assert offered - set(re.findall(option, text("docs/command.md"))) == set()


def test_every_keyword_is_documented():
    assert [field.name for field in fields(Options) if f"`{field.name}`" not in text("docs/api.md")] == []


def test_every_key_of_the_report_is_documented(tmp_path):
    a, b = (ROOT / "inputs" / name for name in ("A.h5", "B.h5"))
    succeeded(run([*HPCBPX, "multiply", a, b, "-o", "C.h5", "--report", "run.json"], cwd=tmp_path))
    facts = json.loads((tmp_path / "run.json").read_text())
    keys = [*facts, *facts["phases"], *facts["node_details"][0], *facts["timeline"][0]]
    assert [key for key in keys if f"`{key}`" not in text("docs/command.md")] == []

"""A name with control characters is shown with escapes, by every command and in every kind of message."""

import shutil
import unicodedata

import h5py
import pytest

from hpcbpx import InputError, multiply
from hpcbpx.paper.reproduce.__main__ import main as reproduce
from hpcbpx.printable import printable
from tests.launching import ROOT

NAME = "a\x1b[31m\r\x9b\u2028\u202e\nforged"
SHOWN = r"a\x1b[31m\r\x9b\u2028\u202e\nforged"
PLAN = "plan --shape 9 9 9 --scheme mojette"


def assert_escaped(text):
    assert SHOWN in text
    assert [c for c in text if unicodedata.category(c) in ("Cc", "Cf", "Zl") and c != "\n"] == []
    assert "\nforged" not in text


def test_every_control_character_is_escaped_and_no_letter():
    for character in map(chr, range(0x10000)):
        category = unicodedata.category(character)
        if category in ("Cc", "Cs", "Zl", "Zp"):
            assert printable(character).isprintable()
        elif category != "Cf":
            assert printable(character) == character


@pytest.mark.parametrize(
    "line",
    [
        "multiply A.h5 B.h5 -o C.h5:/@",
        "multiply A.h5 B.h5 -o @.csv",
        "multiply A.h5 @.h5:/wrong -o C.h5",
        "multiply A.h5 B.h5 -o C.h5 --code @",
        "multiply A.h5 B.h5 -o C.h5 @",
        "generate @.hdf --shape 2 2",
        "inspect @.h5",
        "code @.toml",
        f"{PLAN} --nodes 5 --stragglers none --code @.toml",
        f"{PLAN} --speeds-from @.json",
        "report @.json -o @.svg",
    ],
)
def test_commands(operands, command, line):
    with h5py.File(f"{NAME}.h5", "w") as file:
        file[NAME] = operands[1]
    shutil.copy(ROOT / "inputs/codes/example1.toml", f"{NAME}.toml")
    shutil.copy(ROOT / "tests/simulate/report-version-1.json", f"{NAME}.json")
    done = command([word.replace("@", NAME) for word in line.split()])
    assert_escaped(done.stdout + done.stderr)


def test_an_error_in_python(operands):
    with pytest.raises(InputError) as caught:
        multiply(*operands, code=f"{NAME}.toml")
    assert_escaped(str(caught.value))


def test_the_papers_comparison(tmp_path, capsys):
    text = (ROOT / "inputs/paper/table-4-traffic.toml").read_text()
    title = "".join(f"\\u{ord(character):04x}" for character in NAME)
    (tmp_path / "table.toml").write_text(text.replace('title = "', f'title = "{title}'))
    assert reproduce([str(tmp_path), str(tmp_path / "out")]) == 0
    assert_escaped(capsys.readouterr().out)
    assert_escaped((tmp_path / "out/comparison.txt").read_text())

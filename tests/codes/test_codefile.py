import json
import re
from pathlib import Path

import pytest

from hpcbpx.codes import arrays
from hpcbpx.codes.catalogue import select_code
from hpcbpx.codes.codefile import format_symbol, read_code
from hpcbpx.codes.mojette import first_construction, mojette_code
from hpcbpx.errors import InputError

INPUTS = Path(__file__).parents[2] / "inputs" / "codes"
PARITY = 'version = 1\nk = 2\nb = 1\nnodes = [["v1"], ["v2"], ["v1 + v2"]]\n'


def write(path, code):
    nodes = json.dumps([[format_symbol(symbol) for symbol in column] for column in code.columns])
    path.write_text(f"version = 1\nk = {code.k}\nb = {code.b}\nnodes = {nodes}\n")
    return path


@pytest.mark.parametrize("code", arrays.EXAMPLES, ids=lambda code: code.name)
def test_shipped_files_are_the_built_in_examples(code):
    assert select_code("mojette", str(INPUTS / f"{code.name}.toml"), 5, None, 8) == code


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding, newline):
    path = tmp_path / "parity.toml"
    path.write_bytes(f"# Parité\n{PARITY}".replace("\n", newline).encode(encoding))
    assert read_code(path) == arrays.parity(2)


@pytest.mark.parametrize(
    "respell",
    [
        str.upper,
        lambda text: f"\ufeff\ufeff\n{text}\x1a".replace("\n", " \n\n"),
        lambda text: re.sub(r"[\"'](.*?)[\"']", r"“\1”", text),
    ],
)
def test_spellings(tmp_path, respell):
    path = tmp_path / "parity.toml"
    path.write_text(respell(PARITY), "utf-8")
    assert read_code(path) == arrays.parity(2)


def test_tolerance_comes_from_peeling(tmp_path):
    path = tmp_path / "code.toml"
    path.write_text(PARITY + "tolerance = 0")
    assert read_code(path).tolerance == 1
    # Every block lies on three nodes, yet some pairs of nodes cannot be lost.
    assert read_code(write(path, arrays.x_code(9))).tolerance == 1
    assert read_code(write(path, arrays.p1f(21))).tolerance == 19


def test_a_tolerance_that_is_too_costly_to_prove_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("hpcbpx.codes.codefile._PROOF_EFFORT", 20_000)
    path = write(tmp_path / "wide.toml", mojette_code(12, 2, first_construction(6), systematic=True))
    assert 1 <= read_code(path).tolerance < 6
    with pytest.raises(InputError, match="too many ways to lose 6"):
        read_code(path, tolerate=6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "version is missing"),
        ("version = 1", "version = 2\nnovelty = 1", "newer"),
        ("k = 2", "k = '2'", "whole number"),
        ("b = 1", "b = true", "whole number"),
        ("b = 1", "b = TRUE", "whole number"),
        ("b = 1", "b = 1\nB = 2", "b is given twice"),
        ("b = 1", "b = 99999999999999", "no symbol holds v3"),
        ("b = 1", "b = 1\ntolerence = 1", "unknown key 'tolerence'"),
        ("b = 1", "b = 1\ntolerance = 2", "stalls after some losses of 2"),
        ("b = 1", "b = ", "not valid TOML.*line 3"),
        ('["v2"]', "[]", "nodes must list"),
        ('["v2"]', '"v2"', "nodes must list"),
        ('["v2"]', "[[1]]", "node 2: .* is not a sum"),
        ('"v2"', '"v1 - v2"', "node 2: .* is not a sum"),
        ('"v2"', '"v0"', "use v1 to v2"),
        ('"v2"', '"v3"', "use v1 to v2"),
        ('"v2"', '"v2 + v2"', "twice"),
        ('["v1"], ["v2"], ', "", "never reaches v1"),
    ],
)
def test_bad_files(tmp_path, old, new, message):
    path = tmp_path / "bad.toml"
    path.write_text(PARITY.replace(old, new))
    with pytest.raises(InputError, match=f"bad.toml: .*{message}"):
        read_code(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x89HDF\r\n\x1a\n\0\0", "not valid TOML"),
        (b"a=" + b"[" * 9999, "TOML"),
        (b" " * 2**21, "too large"),
    ],
    ids=["binary", "nested", "huge"],
)
def test_files_of_another_kind(tmp_path, content, message):
    path = tmp_path / "other"
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_code(path)


def test_spaces_pasted_from_a_web_page(tmp_path):
    path = tmp_path / "parity.toml"
    path.write_text(PARITY.replace(" ", "\N{NO-BREAK SPACE}"), encoding="utf-8")
    assert read_code(path) == arrays.parity(2)

"""Matrix Market text, parsed by SciPy.

SciPy's parser stops at the first character that does not belong to a number, so it reads 1,5 and
1.5D+03 as 1 and 1.5 without a word. It is therefore given only lines that were checked here.
"""

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from hpcbpx.io.formats.sparse import SparseInMemory
from hpcbpx.io.source import Container, Damaged, InMemory, Reading, Source, Unreadable

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open, b"\xfd7z": lzma.open}
_BANNER = re.compile(r"[\s\ufeff]*%%?\s*MatrixMarket\b", re.IGNORECASE)
_BATCH_CHARACTERS = 1 << 20

_REAL = r"-?+(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+|(?i:inf(?:inity)?|nan))"
_FIELDS = {
    "real": [_REAL],
    "double": [_REAL],
    "complex": [_REAL, _REAL],
    "integer": ["-?+[0-9]++"],
    "unsigned-integer": ["[0-9]++"],
    "pattern": [],
}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_RESPELLINGS = [
    (re.compile(r"(?<!\S)\+(?=[\w.])"), ""),
    (re.compile(r"(?<=[0-9.])[dD](?=[-+]?[0-9])"), "e"),  # Fortran's exponent.
    (re.compile("\u2212"), "-"),
]


@dataclass(frozen=True)
class _Header:
    layout: str
    field: str
    symmetry: str
    sizes: list[int]
    lines: int

    @property
    def entries(self) -> int:
        rows, columns = self.sizes[:2]
        if self.layout == "coordinate":
            return self.sizes[2]
        if self.symmetry == "general":
            return rows * columns
        return rows * (rows + (-1 if self.symmetry == "skew-symmetric" else 1)) // 2


class MarketFile(Container):
    kind = "Matrix Market"

    def __init__(self, path: Path) -> None:
        self._path = path

    def open(self, name: str, reading: Reading) -> Source:
        from scipy.io import mmread

        with _open_text(self._path) as text:
            header = _read_header(text)
            checked = _check_entries(text, header)
        if header.symmetry != "general":
            reading.note(f"Matrix Market {header.symmetry} matrix: the other triangle was filled in")
        if header.field == "pattern":
            reading.note("Matrix Market pattern: every listed entry is 1")
        try:
            matrix = mmread(checked)
        except (ValueError, OverflowError) as error:
            # SciPy counts the lines of the checked text, which has two before the first entry.
            raise Damaged(re.sub(r"Line (\d+)", lambda m: f"entry {int(m[1]) - 2}", str(error))) from None
        checked.close()
        if header.symmetry == "skew-symmetric" and "integer" in header.field:
            values = matrix if isinstance(matrix, np.ndarray) else matrix.data
            if ((values != 0) & ((values < 0) == (-values < 0))).any():
                raise Unreadable(
                    f"is marked skew-symmetric, but {values.dtype} cannot hold the negative of an entry; "
                    "mark it 'real'"
                )
        if header.layout == "array" and header.entries:
            return InMemory(matrix)
        source = SparseInMemory(matrix)
        if source.repeats and header.symmetry != "general":
            raise Unreadable(
                f"is marked {header.symmetry}, but lists entries twice or in both triangles; "
                "keep one triangle, or mark it 'general'"
            )
        if source.repeats:
            reading.note(f"{source.repeats} repeated entries were added to the earlier ones")
        return source


def has_banner(path: Path) -> bool:
    with _open_text(path) as text:
        return bool(_BANNER.match(text.read(1024)))


@contextmanager
def _open_text(path: Path) -> Iterator[TextIO]:
    """Undo compression, the encoding and any kind of line ending."""
    with path.open("rb") as file:
        opener = _OPENERS.get(file.read(3), open)
    with opener(path, "rb") as stream:
        start = stream.read(4)
        stream.seek(0)
        if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
            encoding = "utf-32"
        elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = "utf-16"
        else:
            encoding = {b"%\0": "utf-16-le", b"\0%": "utf-16-be"}.get(start[:2], "utf-8-sig")
        # Comments may be in any code page; a replaced character among the numbers is refused later.
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            yield text


def _read_header(text: TextIO) -> _Header:
    lines = ((number, line) for number, line in enumerate(iter(text.readline, ""), 1) if line.strip())
    banner = next(lines)[1]
    words = _BANNER.sub("", banner).lower().split()[:4]
    if len(words) == 3:
        words.append("general")
    allowed = (("matrix", "vector"), ("coordinate", "array"), _FIELDS, _SYMMETRIES)
    is_known = len(words) == 4 and all(word in known for word, known in zip(words, allowed, strict=True))
    if not is_known or words[1:3] == ["array", "pattern"]:
        raise Unreadable(
            f"begins with {banner.strip()[:80]!r}; expected '%%MatrixMarket matrix', then coordinate or "
            "array, then real, integer, complex or (coordinate only) pattern, then "
            + " or ".join(_SYMMETRIES)
        )
    if words[0] == "vector":
        raise Unreadable("is a Matrix Market vector, which is not supported; save it as a one-column matrix")
    number, line = next(((n, line) for n, line in lines if not line.lstrip().startswith("%")), (0, ""))
    if not number:
        raise Damaged("it ends before the line of sizes")
    expected = ["rows", "columns", "entries"][: 3 if words[1] == "coordinate" else 2]
    sizes = line.partition("%")[0].split()
    if len(sizes) != len(expected) or not all(map(str.isdecimal, sizes)):
        raise _bad_line(number, line, f"the numbers of {', '.join(expected)}")
    header = _Header(words[1], words[2], words[3], [int(size) for size in sizes], number)
    if header.symmetry != "general" and header.sizes[0] != header.sizes[1]:
        raise Unreadable(f"is marked {header.symmetry}, but is not square; mark it 'general'")
    return header


def _check_entries(text: TextIO, header: _Header) -> io.BytesIO:
    """Return the file in its plainest spelling, having checked and counted every entry."""
    words = ["[0-9]++"] * 2 * (header.layout == "coordinate") + _FIELDS[header.field]
    entries = re.compile(r"(?:[ \t]*+" + r"[ \t]++".join(words) + r"[ \t]*+\n)*+")
    layout, sizes = header.layout, header.sizes
    if not header.entries:  # SciPy cannot read an array without entries.
        layout, sizes = "coordinate", [*sizes[:2], 0]
    checked = io.BytesIO()
    checked.write(f"%%MatrixMarket matrix {layout} {header.field} {header.symmetry}\n".encode())
    checked.write(f"{' '.join(map(str, sizes))}\n".encode())
    number, count = header.lines, 0
    while batch := text.read(_BATCH_CHARACTERS):
        batch = (batch + text.readline()).removesuffix("\n") + "\n"
        plain = batch if entries.fullmatch(batch) else _respell(batch, number, entries, header)
        number += batch.count("\n")
        count += plain.count("\n")
        checked.write(plain.encode())
    if count != header.entries:
        raise Damaged(f"it declares {header.entries} entries and holds {count}")
    checked.seek(0)
    return checked


def _respell(batch: str, lines_before: int, entries: re.Pattern[str], header: _Header) -> str:
    """Drop comments and blank lines, and rewrite the numbers that have only one meaning."""
    respelt = batch
    for pattern, replacement in _RESPELLINGS:
        respelt = pattern.sub(replacement, respelt)
    plain = []
    for index, line in enumerate(respelt.split("\n")):
        words = line.strip("\x1a").split()  # DOS ends a file with that character.
        if words and not words[0].startswith("%"):
            plain.append(" ".join(words) + "\n")
            if not entries.fullmatch(plain[-1]):
                place = ["a row", "a column"] if header.layout == "coordinate" else []
                value = {"pattern": [], "complex": ["two numbers such as 1.5"]}.get(
                    header.field, ["a whole number" if "integer" in header.field else "a number such as 1.5"]
                )
                raise _bad_line(lines_before + index + 1, batch.split("\n")[index], ", ".join(place + value))
    return "".join(plain)


def _bad_line(number: int, line: str, expected: str) -> Unreadable:
    return Unreadable(f"has {line.strip()[:60]!r} in line {number}; expected {expected}, with spaces between")

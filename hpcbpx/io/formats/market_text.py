"""The text of a Matrix Market file: its header, and its entries brought into the plainest spelling."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import TextIO

from hpcbpx.io.formats.streams import open_text
from hpcbpx.io.source import Damaged, Unreadable

_BANNER = re.compile(r"[\s\ufeff\",;]*%%?\s*Matrix[ _]?Market\b", re.IGNORECASE)
_BATCH_CHARACTERS = 1 << 20

_REAL = r"-?+(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+|(?i:inf(?:inity)?|nan))"
_INDEX = "[0-9]++"
_FIELDS = {
    "real": [_REAL],
    "complex": [_REAL, _REAL],
    "integer": ["-?+[0-9]++"],
    "unsigned-integer": [_INDEX],
    "pattern": [],
}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_SYNONYMS = {
    "double": "real",
    "float": "real",
    "int": "integer",
    "unsymmetric": "general",
    "skew": "skew-symmetric",
    "skewsymmetric": "skew-symmetric",
}
_RESPELLINGS = [
    (re.compile("\u2212"), "-"),
    (re.compile(r"(?<![^\s(,;])\+(?=[\w.])"), ""),
    # Fortran may write an exponent with D or Q, with a blank for its plus, or from 100 on with no letter.
    (re.compile(r"(?<=[0-9.])[dDqQ](?=[-+]?[0-9])"), "e"),
    (re.compile(r"(?<=[0-9.])[dDeE] (?=[0-9]{2}\b)"), "e"),
    (re.compile(r"(\.[0-9]*)(?=[-+][0-9]{3}(?![\w.]))"), r"\1e"),
    # How the C library of Windows prints what is not a finite number.
    (re.compile(r"1\.#INF0*\b"), "inf"),
    (re.compile(r"1\.#(?:IND|QNAN)0*\b|\bnan\(\w*\)"), "nan"),
]
_COMMENT = re.compile(r"(?:^|\s)[%#].*")
# Byte-order marks, the character with which DOS ends a file, and a spreadsheet's quotes.
_STRAY = str.maketrans("", "", '\ufeff\x1a"')

# What stands in the plain text for R's NA. SciPy never sees it.
NOT_AVAILABLE = "NA"


@dataclass(frozen=True)
class Header:
    """The first line and the line of sizes, which is line number `lines`. A vector has one column."""

    is_vector: bool
    layout: str
    field: str
    symmetry: str
    sizes: list[int]
    lines: int


def has_banner(path: Path) -> bool:
    with open_text(path) as text:
        return bool(_BANNER.match(text.read(1024)))


def read_header(text: TextIO) -> Header:
    lines = enumerate(iter(text.readline, ""), 1)
    banner = next(line for _, line in lines if _BANNER.match(line))
    words = re.findall(r'[^\s,;"]+', _BANNER.sub("", banner).lower().replace("_", "-"))[:4]
    words = [_SYNONYMS.get(word, word) for word in words] + ["general"] * (len(words) == 3)
    allowed = (("matrix", "vector"), ("coordinate", "array"), _FIELDS, _SYMMETRIES)
    is_known = len(words) == 4 and all(word in known for word, known in zip(words, allowed, strict=True))
    if not is_known or words[1:3] == ["array", "pattern"]:
        raise Unreadable(
            f"begins with {banner.strip()[:80]!r}; expected '%%MatrixMarket matrix', then coordinate or "
            "array, then real, integer, complex or (coordinate only) pattern, then "
            + " or ".join(_SYMMETRIES)
        )
    number, line = next(((number, line) for number, line in lines if _content(line)), (0, ""))
    if not number:
        raise Damaged("it ends before the line of sizes")
    is_vector = words[0] == "vector"
    expected = ["rows"] + ["columns"] * (not is_vector) + ["entries"] * (words[1] == "coordinate")
    sizes = list(map(_whole, _words(_content(line.partition("%")[0]), len(expected))))
    if len(sizes) != len(expected) or not all(map(str.isdecimal, sizes)):
        raise _bad_line(number, line, f"the numbers of {', '.join(expected)}")
    sizes[1:1] = ["1"] * is_vector
    header = Header(is_vector, words[1], words[2], words[3], [int(size) for size in sizes], number)
    if header.symmetry != "general" and header.sizes[0] != header.sizes[1]:
        raise Unreadable(f"is marked {header.symmetry}, but is not square; mark it 'general'")
    return header


def plain_entries(text: TextIO, header: Header) -> Iterator[str]:
    """Yield the rest of the text in batches of checked lines, of which each is one entry."""
    patterns = [_INDEX] * 2 * (header.layout == "coordinate") + _FIELDS[header.field]
    entries = re.compile(r"(?:[ \t]*+" + r"[ \t]++".join(patterns) + r"[ \t]*+\n)*+")
    number = header.lines
    while batch := text.read(_BATCH_CHARACTERS):
        batch = (batch + text.readline()).removesuffix("\n") + "\n"
        is_plain = not header.is_vector and entries.fullmatch(batch)
        yield batch if is_plain else "".join(_respelt(batch, number, entries, patterns, header))
        number += batch.count("\n")


def _respelt(
    batch: str, lines_before: int, entries: re.Pattern[str], patterns: list[str], header: Header
) -> Iterator[str]:
    """Drop comments and blank lines, and rewrite the numbers that have only one meaning."""
    indices = 2 * (header.layout == "coordinate")
    lacks_column = bool(indices) and header.is_vector
    respelt = batch
    for pattern, replacement in _RESPELLINGS:
        respelt = pattern.sub(replacement, respelt)
    for index, line in enumerate(respelt.split("\n")):
        if not lacks_column and entries.fullmatch(line + "\n"):
            yield line + "\n"
        elif line := _content(line):
            if header.field == "complex":  # Fortran prints (1.5,2.5).
                line = re.sub(r"\(([^(),]+),([^(),]+)\)", r" \1 \2", line)
            words = _words(line, len(patterns) - lacks_column)
            words[1:1] = ["1"] * lacks_column
            integers = len(patterns) - patterns.count(_REAL)
            words[:integers] = map(_whole, words[:integers])
            values = ["0" if word == NOT_AVAILABLE else word for word in words[indices:]]
            if not entries.fullmatch(" ".join(words[:indices] + values) + "\n"):
                place = ["a row", "a column"][: indices - lacks_column]
                value = {"pattern": [], "complex": ["two numbers such as 1.5"]}.get(
                    header.field, ["a whole number" if "integer" in header.field else "a number such as 1.5"]
                )
                raise _bad_line(lines_before + index + 1, batch.split("\n")[index], ", ".join(place + value))
            yield " ".join(words) + "\n"


def _content(line: str) -> str:
    """A line without its comment, and without the empty cells that a spreadsheet adds at its end."""
    return _COMMENT.sub("", line.translate(_STRAY)).strip().rstrip(",; \t")


def _words(line: str, expected: int) -> list[str]:
    """Split at spaces, or at commas or semicolons if nothing else could be meant."""
    for separator in ";,":
        cells = [cell.strip() for cell in line.split(separator)]
        if len(cells) == expected > 1 and all(len(cell.split()) == 1 for cell in cells):
            return cells
    return line.split()


def _whole(word: str) -> str:
    """Rewrite a whole number such as 3.0 or, as R prints it, 1e+05. Anything else stays as it is."""
    if not re.fullmatch(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?0*[0-9]{1,2})?", word):
        return word
    number = Decimal(word)
    return str(int(number)) if number == int(number) else word


def _bad_line(number: int, line: str, expected: str) -> Unreadable:
    return Unreadable(f"has {line.strip()[:60]!r} in line {number}; expected {expected}, with spaces between")

"""Matrix Market files, whose numbers SciPy parses.

SciPy's parser stops at the first character that does not belong to a number, so it reads 1,5 and
1.5D+03 as 1 and 1.5 without a word. It is therefore given only lines that `market_text` has checked.
"""

import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from hpcbpx.io.formats.market_text import NOT_AVAILABLE, Header, plain_entries, read_header
from hpcbpx.io.formats.missing import replacement, type_with_missing
from hpcbpx.io.formats.sparse import SparseInMemory
from hpcbpx.io.formats.streams import open_text
from hpcbpx.io.source import Container, Damaged, InMemory, Reading, Source, Unreadable

_HEADER_BYTES = 256
_INTEGERS = {"integer": np.dtype(np.int64), "unsigned-integer": np.dtype(np.uint64)}


class MarketFile(Container):
    """A Matrix Market file, which is loaded whole."""

    kind = "Matrix Market"

    def __init__(self, path: Path) -> None:
        self._path = path

    def open(self, name: str, reading: Reading) -> Source:
        with open_text(self._path) as text:
            header = read_header(text)
            matrix = _load(text, header, reading)
        if header.symmetry != "general":
            reading.note(f"Matrix Market {header.symmetry} matrix: the other triangle was filled in")
        if header.field == "pattern":
            reading.note("Matrix Market pattern: every listed entry is 1")
        if header.symmetry == "skew-symmetric" and matrix.dtype.kind in "iu":
            values = matrix if isinstance(matrix, np.ndarray) else matrix.data
            if ((values != 0) & ((values < 0) == (-values < 0))).any():
                raise Unreadable(
                    f"is marked skew-symmetric, but {values.dtype} cannot hold the negative of an entry; "
                    "mark it 'real'"
                )
        if isinstance(matrix, np.ndarray):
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


def _load(text: TextIO, header: Header, reading: Reading) -> Any:
    """Return an array, or a sparse matrix."""
    checked, count = io.BytesIO(), 0
    checked.seek(_HEADER_BYTES)  # The header is written last, because it depends on the entries.
    for batch in plain_entries(text, header):
        if re.search(rf"{NOT_AVAILABLE}\b", batch):
            header, batch = _replace_missing(header, batch, reading)
        count += batch.count("\n")
        checked.write(batch.encode())
    rows, columns = header.sizes[:2]
    declared, triangle = rows * columns, rows * (rows + 1) // 2
    if header.layout == "coordinate":
        declared = header.sizes[2]
    elif header.symmetry != "general":
        declared = triangle - rows * (header.symmetry == "skew-symmetric")
    if count == declared:
        # SciPy cannot read an array without entries.
        return _parse(
            checked, header if count else replace(header, layout="coordinate", sizes=[rows, columns, 0])
        )
    # Some writers list more of an array than its symmetry needs. That is safe to read if it all agrees.
    if header.layout == "array" and header.symmetry != "general" and count in (triangle, rows * columns):
        matrix = _parse(checked, replace(header, symmetry="symmetric" if count == triangle else "general"))
        mirror = {"symmetric": np.positive, "hermitian": np.conjugate}.get(header.symmetry, np.negative)
        if count == triangle:
            matrix = np.tril(matrix) - np.triu(matrix, 1)
        if np.array_equal(mirror(matrix.T), matrix, equal_nan=True):
            return matrix
        raise Unreadable(
            f"is marked {header.symmetry}, but its {count} entries are not; correct its first line"
        )
    raise Damaged(f"it declares {declared} entries and holds {count}")


def _replace_missing(header: Header, batch: str, reading: Reading) -> tuple[Header, str]:
    reading.uses_fill = True
    dtype = type_with_missing(_INTEGERS.get(header.field, np.dtype(np.float64)), reading)
    value = replacement(dtype, reading)
    if header.field in _INTEGERS and dtype.kind == "f":
        header = replace(header, field="real")
    word = repr(float(value)) if dtype.kind == "f" else str(int(value))
    batch = batch.replace(f"{NOT_AVAILABLE} {NOT_AVAILABLE}\n", f"{word} 0\n")  # A complex one.
    return header, re.sub(rf"{NOT_AVAILABLE}\b", word, batch)


def _parse(checked: io.BytesIO, header: Header) -> Any:
    from scipy.io import mmread

    first = f"%%MatrixMarket matrix {header.layout} {header.field} {header.symmetry}\n%"
    sizes = f"\n{' '.join(map(str, header.sizes))}\n"
    checked.seek(0)
    checked.write((first.ljust(_HEADER_BYTES - len(sizes)) + sizes).encode())
    checked.seek(0)
    try:
        matrix = mmread(checked)
    except (ValueError, OverflowError) as error:
        # SciPy counts the lines of the checked text, which has three before the first entry.
        raise Damaged(re.sub(r"Line (\d+)", lambda m: f"entry {int(m[1]) - 3}", str(error))) from None
    checked.close()
    return matrix

"""Matrix Market and .npy, and files in formats that are not read."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.io.reading import assert_reads, assert_refused, numbers

BANNER = "%%MatrixMarket matrix "
TEXT = BANNER + "coordinate real general\n% café\n2 3 3\n1 1 1.5\n2 3 -2e3\n1 2 .25\n"
MEANT = np.array([[1.5, 0.25, 0], [0, 0, -2000]])


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "data"

    return save


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_matrix])
@pytest.mark.parametrize(
    ("dtype", "symmetry"),
    [
        (float, "general"),
        (int, "general"),
        (float, "symmetric"),
        (int, "skew-symmetric"),
        (complex, "hermitian"),
    ],
)
def test_every_kind(tmp_path, form, dtype, symmetry):
    values = numbers((7, 5) if symmetry == "general" else (7, 7), dtype).round()
    if symmetry != "general":
        values = values + values.T.conj() * (-1 if symmetry == "skew-symmetric" else 1)
    scipy.io.mmwrite(tmp_path / "a.mtx", form(values), symmetry=symmetry)
    assert (symmetry in assert_reads(tmp_path / "a.mtx", values)) == (symmetry != "general")


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(b"\xef\xbb\xbf" + TEXT.replace("\n", "\r\n").encode(), mtime=0),
        bz2.compress(TEXT.encode()),
        lzma.compress(TEXT.encode()),
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1")),
        *(TEXT.replace("\n", ending) for ending in ("\r\n", "\r", " \n\n", "\n% note\n")),
        *(TEXT.replace(" ", space) for space in ("\t", "  ", "\xa0")),
        TEXT.upper(),
        "\n " + TEXT.rstrip() + " ",
        TEXT.replace("-2e3", "−2.0D+03").replace("1.5", "+1.5"),
        *(TEXT.replace("-2e3", word) for word in ("-0.2E 04", "-2.Q3", "-0.2+004", "-2e3 % note")),
        TEXT.replace("2 3 ", "2.0 3e+00 ").replace("% café", "# café").replace("real", "Double"),
        ("\r\n" + TEXT).encode("utf-16-le"),
        TEXT.encode("utf-32-be"),
        *(TEXT.replace(" ", cell).replace("\n", f"{cell}\n{cell * 3}\n") for cell in ",;"),
    ],
    ids=lambda content: "",
)
def test_spellings(save, content):
    assert_reads(save(content), MEANT)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("coordinate pattern symmetric\n2 2 2\n2 1\n2 2\n", [[0.0, 1], [1, 1]]),
        ("coordinate real general\n1 2 3\n1 1 1\n1 2 5\n1 1 2\n", [[3.0, 5]]),
        ("coordinate integer general\n1 1 1\n1 1 9007199254740993\n", [[2**53 + 1]]),
        ("coordinate integer general\n1 2 2\n1 1 1e+05\n1 2 9007199254740993.0\n", [[10**5, 2**53 + 1]]),
        ("array real general\n1 3\n0.25-119\n-1.#INF\n-nan(ind)\n", [[0.25e-119, -np.inf, np.nan]]),
        ("array complex general\n1 2\n (1.5,-2.)\n(+1D1, 0.5-100)\n", [[1.5 - 2j, 10 + 0.5e-100j]]),
        ("array real skew-symmetric\n2 2\n0\n1.5\n0\n", [[0, -1.5], [1.5, 0]]),
        ("array integer skew_symmetric\n2 2\n0\n3\n-3\n0\n", [[0, -3], [3, 0]]),
        ("array real skew-symmetric\n1 1\n0\n", [[0.0]]),
        ("coordinate real skew-symmetric\n2 2 3\n1 1 0\n2 1 1.5\n2 2 0\n", [[0, -1.5], [1.5, 0]]),
        ("array complex hermitian\n2 2\n1 0\n2 1\n2 -1\n3 0\n", [[1, 2 - 1j], [2 + 1j, 3]]),
        ("coordinate real general\n2 3 0\n", np.zeros((2, 3))),
        ("array real general\n0 3\n", np.zeros((0, 3))),
        ("array real general\n1 3\nNaN\n-inf\n1e400\n", [[np.nan, -np.inf, np.inf]]),
    ],
)
def test_special_values(save, text, expected):
    assert_reads(save(BANNER + text), np.array(expected))


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (TEXT.replace("1.5", "1,5"), "'1 1 1,5' in line 4"),
        (TEXT.replace("1.5", "1.5 2"), "line 4"),
        (TEXT.replace(" .25", ""), "line 6"),
        (TEXT.replace(".25", "25%"), "line 6"),
        (TEXT.replace("real", "integer"), "a whole number"),
        (TEXT.replace("2 3 3", "2 3"), "line 3"),
        (TEXT.replace("2 3 3", "2 3 99999999999"), "declares 99999999999 entries and holds 3"),
        (TEXT.replace("2 3 3", "2 3 2"), "declares 2 entries and holds 3"),
        (TEXT.replace("2 3 3", "1000000000 1000000000 3"), "holds only 3 entries"),
        (TEXT.replace("2 3 -", "3 3 -"), "entry 2"),
        (TEXT.replace("1 1 1.5", "0 1 1.5"), "entry 1"),
        (TEXT.replace("general", "symmetric"), "not square"),
        (TEXT.replace("real", "quaternion"), "quaternion"),
        (BANNER + "coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
        (BANNER + "coordinate integer general\n1 1 1\n1 1 99999999999999999999\n", "out of range"),
        (BANNER + "array real general\n1000000 1000000\n1\n", "holds 1"),
        (BANNER + "array real general\n", "ends before"),
        (BANNER + "array real general\n1 1\n1,5\n", "line 3"),
        (BANNER + "array real general\n2 2\n1 2\n3 4\n", "line 3"),
        (BANNER + "array integer general\n1 1\n15e-1\n", "a whole number"),
        (BANNER + "array real symmetric\n2 2\n1\n2\n3\n4\n", "entries are not"),
        (BANNER + "array real skew-symmetric\n2 2\n1\n2\n0\n", "entries are not"),
        (BANNER + "array real general\n1 1\n,5\n", "line 3"),
        (TEXT.replace("1 1 1.5", "1 1,5"), "line 4"),
        (TEXT.replace("1 1 1.5", "1 NA 5"), "line 4"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-12], "truncated"),
    ],
    ids=lambda value: "",
)
def test_what_scipy_would_misread_or_choke_on(save, text, phrase):
    assert_refused(save(text), "data", phrase)


def test_vectors(save):
    for text in ("coordinate real general\n3 2\n3 5\n1 4\n", "array real general\n3\n4\n0\n5\n"):
        assert_reads(save(f"%%MatrixMarket vector {text}"), np.array([[4.0], [0], [5]]))


@pytest.mark.parametrize("field", ["real", "integer"])
def test_na_of_r(save, field):
    path = save(f"{BANNER}coordinate {field} general\n1 3 2\n1 1 NA\n1 3 4\n")
    assert "warning: missing" in assert_reads(path, np.array([[np.nan, 0, 4]]))
    assert_reads(path, np.array([[7, 0, 4]], float if field == "real" else int), fill=7)
    assert_reads(path, np.array([[0.5, 0, 4]]), fill=0.5)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", ["?", "u1", ">i4", "f2", "f8", ">c16"])
@pytest.mark.parametrize("shape", [(13, 7), (5,), (0, 3)])
def test_npy(tmp_path, shape, dtype, order):
    values = np.asarray(numbers(shape, dtype), order=order)
    np.save(tmp_path / "a.npy", values)
    assert_reads(tmp_path / "a.npy", values if len(shape) == 2 else values[:, None])


@pytest.mark.parametrize(
    ("values", "phrase"),
    [
        (np.array([[1, None]]), "array of objects"),
        (np.array([["1"]]), "is text"),
        (np.zeros((2, 2), "M8[s]"), "dates"),
        (np.zeros((2, 2), np.longdouble), "long double"),
        (np.zeros((2, 3, 4), order="F"), "3-D array (2 × 3 × 4)"),
    ],
)
def test_npy_that_is_no_matrix(tmp_path, values, phrase):
    np.save(tmp_path / "a.npy", values)
    assert_refused(tmp_path / "a.npy", phrase)


def test_npy_that_declares_more_than_it_holds(tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        np.lib.format.write_array_header_2_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**9,) * 2}
        )
    assert_refused(tmp_path / "a.npy", "truncated", "1000000000 × 1000000000")


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        (b"", "is empty"),
        (b"Dear reader,\nhello.\n", "no format that hpcbpx reads"),
        (b"PAR1\x15\x04", "Parquet"),
        (bytes(2000), "no format that hpcbpx reads"),
        (b"CDF\x05" + bytes(60), "empty NetCDF CDF-5 file"),
        (b"PK\x03\x04" + bytes(60), "zip archive"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (gzip.compress(b"\x89HDF\r\n\x1a\n", mtime=0), "unpack it first"),
    ],
    ids=lambda value: "",
)
def test_other_formats_are_named(save, content, phrase):
    assert_refused(save(content), phrase)


def test_integers_never_wrap(save):
    repeated = BANNER + f"coordinate integer general\n1 1 2\n1 1 {2**63 - 2}\n1 1 "
    assert_reads(save(repeated + "1"), np.array([[2**63 - 1]]))
    assert_refused(save(repeated + "2"), "does not fit in int64")
    for entries in ("coordinate integer skew-symmetric\n2 2 1\n2 1", "array integer skew-symmetric\n2 2\n"):
        assert_refused(save(f"{BANNER}{entries} {-(2**63)}"), "negative of an entry")

"""CSV, TSV and columns aligned with spaces, as people and programs save them."""

import bz2
import gzip
import io
import lzma
import pickle
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcbpx.io.formats import table
from hpcbpx.io.operands import open_operand
from tests.io.reading import assert_reads, assert_refused, labels_of, numbers, whole

NAN = np.nan
VALUES = np.array([[1.5, -2.25], [3.0, 4.125], [0.5, 6.0]])
ROWS, COLUMNS = ["r1", "r2", "r3"], ["a", "b"]


@pytest.fixture
def save(tmp_path):
    def write(content, name="a.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def read(path, **options):
    with open_operand(str(path), **options) as operand:
        return whole(operand), [note for note in operand.notes if note.startswith("warning")]


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        ("1.5,-2.25\n3,4.125\n.5,6", None, None),
        ("a,b\n1.5,-2.25\n3,4.125\n.5,6\n", None, COLUMNS),
        ("BZh,b\r1.5,-2.25\r3,4.125\r.5,6\r\x1a", None, ["BZh", "b"]),
        ("id,a,b\r\nr1,1.5,-2.25\r\nr2,3,4.125\r\nr3,.5,6\r\n", ROWS, COLUMNS),
        ("r1, 1.5, -2.25\nr2, 3, 4.125\nr3, .5, 6\n", ROWS, None),
        (",a,b\n7,1.5,-2.25\n8,3,4.125\n2,.5,6\n", ["7", "8", "2"], COLUMNS),
        (",0,1\n0,1.5,-2.25\n1,3,4.125\n2,.5,6\n", ["0", "1", "2"], ["0", "1"]),
        (",2019,2020\nr1,1.5,-2.25\nr2,3,4.125\nr3,.5,6\n", ROWS, ["2019", "2020"]),
        ('"7","9"\n1.5,-2.25\n3,4.125\n.5,6\n', None, ["7", "9"]),
        ('"a" "b"\n"1" 1.5 -2.25\n"2" 3 4.125\n"3" 0.5 6\n', ["1", "2", "3"], COLUMNS),
        ("a\tb\nr1\t1.5\t-2.25\nr2\t3\t4.125\nr3\t.5\t6\n", ROWS, COLUMNS),
        ("     a      b\n0  1.5 -2.250\n1  3.0  4.125\n2  0.5  6.000\n", ["0", "1", "2"], COLUMNS),
        ("     0      1\n0  1.5 -2.250\n1  3.0  4.125\n2  0.5  6.000\n", ["0", "1", "2"], ["0", "1"]),
        ("time (s)  x (m)\n1.5 -2.25\n3 4.125\n.5 6\n", None, ["time (s)", "x (m)"]),
        ("# made today\n# a b\n 0.15D+01 -2.25\n# pause\n3\t4.125\n5e-1   +6.\n", None, COLUMNS),
        ("a;b\n1,5;-2,25\n3;4,125\n0,5;6\n", None, COLUMNS),
        ("1,5\t\u22122,25\n3\t4,125\n,5\t6\n", None, None),
        ("1,5 -2,25\n3 4,125\n0,5 6\n", None, None),
        ('a,b\n"1,5","-2,25"\n3,"4,125"\n"0,5",6\n', None, COLUMNS),
        ("\ufeffsep=;\na;b\n1.5;-2.25\n3;4.125\n0.5;6\n", None, COLUMNS),
        ("| a | b |\n| 1.5 | -2.25 |\n| 3 | 4.125 |\n| .5 | 6 |\n", None, COLUMNS),
        ("Results of 2020\n\na\tb\n1.5\t-2.25\n\n3\t4.125\n.5\t6\n\n\n", None, COLUMNS),
        ("Report,,\nYear,2020,\n,,\nid,a,b\nr1,1.5,-2.25\nr2,3,4.125\nr3,.5,6\n,,\n", ROWS, COLUMNS),
        (",,,\n,Report,,\n,a,b,\n,1.5,-2.25,\n,3,4.125,\n,.5,6,\n", None, COLUMNS),
        ("a,b\n1.5,-2.25,\n3,4.125,\n.5,6\n", None, COLUMNS),
        ("a,b\n1.5,-2.25\n\ufeffa,b\n3,4.125\n.5,6\n", None, COLUMNS),
        ("#1.2\n3\t2\nid\ta\tb\nr1\t1.5\t-2.25\nr2\t3\t4.125\nr3\t.5\t6\n", ROWS, COLUMNS),
        ('id,"a,\n""1""",b\nx y,1.5,-2.25\n"p,q",3,4.125\nNA,.5,6\n', ["x y", "p,q", "NA"], ['a,\n"1"', "b"]),
    ],
)
def test_ways_to_write_one_table(save, text, rows, columns):
    notes = assert_reads(save(text), VALUES)
    assert labels_of(save(text)) == (rows, columns)
    assert "warning" not in notes or "above the header" in notes


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.integers(0, 999), st.sampled_from([",", ";", "\t", " "]), st.booleans(), st.booleans(), st.booleans()
)
def test_what_pandas_writes(tmp_path_factory, seed, separator, has_header, has_index, has_comma):
    random = np.random.default_rng(seed)
    height, width = random.integers(3, 30), random.integers(2, 6)
    values = random.normal(size=(height, width)) * 10.0 ** random.integers(-9, 9, width)
    values[1:, 1:][random.random((height - 1, width - 1)) < 0.2] = NAN
    frame = pd.DataFrame(values, [f"row {n}" for n in range(height)], [f"gène {n}" for n in range(width)])
    path = tmp_path_factory.mktemp("table") / "a.txt"
    missing = "NA" if separator == " " else ["", "NA", "nan"][seed % 3]
    point = "," if has_comma else "."
    frame.to_csv(
        path,
        sep=separator,
        header=has_header,
        index=has_index,
        decimal=point,
        na_rep=missing,
        index_label="id",
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table, "_BATCH_CELLS", 8)
        np.testing.assert_array_equal(read(path)[0], values)
    assert labels_of(path) == (list(frame.index) if has_index else None, list(frame) if has_header else None)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(save, encoding):
    path = save("Größe;€\r\n1\xa0234,5;2\r\n3;4\r\n".encode(encoding))
    assert_reads(path, np.array([[1234.5, 2], [3, 4]]))
    assert labels_of(path) == (None, ["Größe", "€"])


def zipped(content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", content)
        archive.writestr("__MACOSX/._a.csv", b"\0")
    return stream.getvalue()


def zstandard(content):
    return pytest.importorskip(
        "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    ).compress(content)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zipped, zstandard])
def test_compressed(save, compress):
    values = numbers((600, 3))
    content = compress(pd.DataFrame(values, columns=[*"abc"]).to_csv().encode())
    assert_reads(save(content), values)
    assert_refused(save(content[:-30]), "truncated or corrupt")


def test_the_header_tells_a_decimal_comma_from_a_label_with_a_space(save):
    for header, expected in (("id x", [[1.5], [2.25]]), ("id,x", [[5], [25]])):
        assert "warning" not in assert_reads(save(f"{header}\na 1,5\nb 2,25\n"), np.array(expected))


def test_a_row_may_have_the_numbers_of_the_header(save):
    text = '"0","1","2"\n1,1,0\n0,1,2\n"0","1","2"\n2,2,1\n'
    assert_reads(save(text), np.array([[1, 1, 0], [0, 1, 2], [2, 2, 1]]))


def test_integers_stay_exact(save):
    big = 2**63 - 1
    assert_reads(save(f"True,{big}\nfalse,-{big}\n"), np.array([[1, big], [0, -big]]))
    assert_reads(save(f"1,{big}\n2,NA\n"), np.array([[1, big], [2, 7]]), fill=7)
    assert_reads(save(f"007,{10**18 - 1}\n0,1\n"), np.array([[7, 10**18 - 1], [0, 1]]))
    assert_reads(save("a,b\n1 000,\n2,3\n"), np.array([[1000, 7], [2, 3]]), fill=7)
    assert_refused(save(f"1,{big}\n2,NA\n"), "float64 would round")
    assert "line 1, column 2" in assert_reads(save(f"1,{big + 1}\n2,3\n"), np.array([[1, 2.0**63], [2, 3]]))


def test_a_late_fraction_makes_all_floats(save, monkeypatch):
    monkeypatch.setattr(table, "_BATCH_CELLS", 2)
    assert_reads(save("a;b\n1;\n3;4\n5;6,5\n7;8\n"), np.array([[1, NAN], [3, 4], [5, 6.5], [7, 8]]))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,b,c\n1,,3\nNA,n/a,inf\n#N/A,NaN,2\n", [[1, NAN, 3], [NAN, NAN, np.inf], [NAN, NAN, 2]]),
        ("id,a,b\nr1,,\nr2,1,2\n", [[NAN, NAN], [1, 2]]),
        ("a,b\n1,\n2,\n", [[1, NAN], [2, NAN]]),
        pytest.param(("NaN " * 70 + "1\n") * 2, [[NAN] * 70 + [1]] * 2, id="many columns"),
        pytest.param("NA,NA\n" * 900 + "1,2\n", [[NAN, NAN]] * 900 + [[1, 2]], id="many rows"),
        ("NA,NA\n1,2\n", [[NAN, NAN], [1, 2]]),
        ('x\n1\n""\n3\n', [[1], [NAN], [3]]),
        ("1\t2\t3\n\t5\t6\n", [[1, 2, 3], [NAN, 5, 6]]),
    ],
)
def test_missing_cells(save, text, expected):
    assert "missing cells were read as NaN" in assert_reads(save(text), np.array(expected))
    np.testing.assert_array_equal(read(save(text), fill=9)[0], np.where(np.isnan(expected), 9, expected))


@pytest.mark.parametrize(
    ("text", "expected", "phrase"),
    [
        ("0,1\n.5,.2\n.1,.3\n", [[0.5, 0.2], [0.1, 0.3]], "line 1 ('0,1') was taken as the header"),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]], "line 1 ('0,1,2') was taken as data"),
        ("land,2019,2020\nA,1,2\nB,3,4\n", [[1, 2], [3, 4]], "was taken as the header"),
        ("time,400,410\n0,1,2\n1,3,4\n", [[0, 1, 2], [1, 3, 4]], "was taken as the header"),
        (
            ",.5,.2\n.1,.3,.4\n.7,.8,.9\n",
            [[0, 0.5, 0.2], [0.1, 0.3, 0.4], [0.7, 0.8, 0.9]],
            "was taken as data",
        ),
        ("a,b\ns,kg\n1,2\n", [[1, 2]], "lines 1 to 2 were all taken as the header"),
        ("id a b\nr1 - -\nr2 1 2\n", [[1, 2]], "lines 1 to 2 were all taken as the header"),
        ("site 1,5\nsite 2,7\n", [[5], [7]], "the comma was taken to separate cells"),
        ("1,5\n2,25\n", [[1, 5], [2, 25]], "line 1 ('1,5') was read as two numbers"),
        ("a b\n1 .5 .2\n2 .1 .3\n", [[0.5, 0.2], [0.1, 0.3]], "first column was taken as labels"),
        ("Toggle switch\n0 .5 .2\n1 .1 .3\n", [[0, 0.5, 0.2], [1, 0.1, 0.3]], "line 1 was taken as a title"),
        ("a,b\n1,2\n,\n3,4\n", [[1, 2], [3, 4]], "line 3 has only separators"),
        ("1,2,\n3,4,\n", [[1, 2], [3, 4]], "last column is empty"),
        ("a;b\n1.234;2\n", [[1.234, 2]], "line 2, column 1 ('a') the point was taken to mark decimals"),
        ("a;b\n1.234;2,5\n", [[1234, 2.5]], "'1.234' in line 2, column 1 ('a') was read as 1234"),
        ("id,a\n#1,2\nx,3\n", [[2], [3]], "read as data, not as comments"),
        ("id,a\nx,1\n% fat,2\ny,3\n", [[1], [3]], "begin with a lone % were left out"),
        ("sample,400.5,401\na,.1,.5\nb,.3,.2\n", [[0.1, 0.5], [0.3, 0.2]], "was taken as the header"),
        ("Gene ID,205,17\nACTB,9,0\nTP53,0,7\n", [[9, 0], [0, 7]], "was taken as the header"),
        ("X,1,2,3\na,9,0,4\n", [[1, 2, 3], [9, 0, 4]], "line 1 ('X,1,2,3') was taken as data"),
        ("7157,1956,2672\n.1,.5,.2\n", [[7157, 1956, 2672], [0.1, 0.5, 0.2]], "was taken as data"),
        ("9,8.5,8,7.5,7,6.5\n1,5,2,3,1,4\n", [[9, 8.5, 8, 7.5, 7, 6.5], [1, 5, 2, 3, 1, 4]], "taken as data"),
        ("a,b\n,\n1,2\n3,4\n", [[1, 2], [3, 4]], "line 2 has only separators"),
        ("id,a,b\nr1\nr2,1,2\nr3,3,4\n", [[1, 2], [3, 4]], "line 2 ('r1') was taken as a title"),
        ("r1,?,.\nr2,1,2\nr3,3,4\n", [[1, 2], [3, 4]], "although it has no names"),
        ("#DIV/0!,5%\n1,2\n3,4\n", [[1, 2], [3, 4]], "although it has no names"),
        ("Unnamed: 0,a\n0,.5\n1,.7\n", [[0, 0.5], [1, 0.7]], "column 1 has no name"),
        (",,a\n0,1,.5\n0,2,.7\n", [[1, 0.5], [2, 0.7]], "column 2 has no name"),
        ("id,a\nx,2\nTotal,2\n", [[2], [2]], "line 3 is labelled 'Total'"),
        ("3 3 2\n1 1 .5\n2 3 .2\n", [[3, 3, 2], [1, 1, 0.5], [2, 3, 0.2]], "Matrix Market"),
    ],
)
def test_a_doubtful_choice_gives_a_warning(save, text, expected, phrase):
    values, warnings = read(save(text), fill=0)
    np.testing.assert_array_equal(values, expected)
    assert any(phrase in warning for warning in warnings), warnings


@pytest.mark.parametrize(
    ("text", "phrases"),
    [
        ("a,b\n1,2\n\n3,x\n", ["'x' in line 4, column 2 ('b')", "not a number"]),
        ("a,b,c\n1,x,3\n4,5,6\n7,8,9\n", ["'x' in line 2"]),
        ("id,a,b\nr1,?,3\nr2,?,4\nr3,5,6\n", ["'?' in line 2"]),
        ("1,2,x\n4,5,6\n7,8,9\n", ["'x' in line 1"]),
        ("1.O,2.5\n4,5\n7,8\n", ["'1.O' in line 1"]),
        ("about 1.5,2,3\n4,5,6\n7,8,9\n", ["'about 1.5' in line 1"]),
        ("a,b\n1,2\n3,4\0\n", ["in line 3"]),
        ("a,b\n1,2\nx,3\n4,5\n", ["'x' in line 3"]),
        ("a,b,kind\n1,2,setosa\n3,4,setosa\n", ["'setosa' in line 2, column 3 ('kind')"]),
        ("a,b\n5%,2\n6%,4\n", ["'5%' in line 2"]),
        ("1,2\n3,1_000\n", ["'1_000' in line 2"]),
        ("1,2,3\n4,5,6\n7,8,9\n1,2", ["2 cells in line 4", "line 3 has 3"]),
        ("1,2\n4,5,6\n7,8,9\n", ["2 cells in line 1"]),
        ("1,2\n3,4\n5,6,7\n8,9\n1,2\n", ["3 cells in line 3"]),
        ("a,b,c\n1,2\n3,4\n", ["3 cells in line 1", "2 in line 2"]),
        ("a,b\n1.5,2,3\n3.5,4,5\n", ["2 cells in line 1", "3 in line 2"]),
        ('id,a\nx,1\n"y,2\nz,3\n', ["quote in line 3"]),
        ('id,a\nx,1\n"y,2\n"z,3\nw,4\n', ["quote in line 3"]),
        ("a\tb\n1,234\t5\n", ["ambiguous", "'1,234' in line 2"]),
        ("a;b\n1,5;2\n2.5;3\n", ["'2.5' in line 3", "decimal comma"]),
        ("x\n1,5\n2,25\n", ["ambiguous", "line 2", "decimal comma"]),
        (",5,3\n2,1,1\n4,1,1\n", ["ambiguous", "line 1"]),
        ("a,b\n", ["without rows of numbers"]),
    ],
)
def test_refusals(save, text, phrases):
    assert_refused(save(text), "a.csv", *phrases)


def test_matrix_market_without_its_first_line_is_no_table(save):
    assert_refused(save("2 2 1\n1 1 5\n", "a.mtx"), "%%MatrixMarket")


def test_a_worker_parses_each_row_once_and_no_further_than_it_reads(save, monkeypatch):
    values, parsed, parse = numbers((40, 2)), [], table.NumberParser.parse
    with open_operand(str(save(pd.DataFrame(values).to_csv()))) as operand:
        message = pickle.dumps(operand)
    monkeypatch.setattr(table, "_BATCH_CELLS", 10)
    monkeypatch.setattr(table.NumberParser, "parse", lambda *given: parsed.extend(given[1]) or parse(*given))
    for rows in (slice(5, 10), slice(0, 5), slice(10, 20)):
        np.testing.assert_array_equal(pickle.loads(message).read(rows, slice(0, 2)), values[rows])
    pickle.loads(message).close()
    assert len(parsed) == 20 * 2


def test_temporary_file_that_cannot_grow(save, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    path = save("1,2\n3,4\n")
    monkeypatch.setattr("os.pwrite", full)
    assert_refused(path, "No space left", "TMPDIR")

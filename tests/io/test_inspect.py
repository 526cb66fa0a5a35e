"""The `inspect` command."""

import pytest

from hpcbpx.cli.main import main
from tests.io.reading import numbers, write_hdf5


@pytest.fixture
def inspect(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def inspect(*words, status=0):
        assert main(["inspect", *words]) == status
        return "".join(capsys.readouterr()).splitlines()

    return inspect


def test_matrices_come_first_with_their_conventions(inspect):
    write_hdf5("a.h5", numbers((2, 3), "i2"), "行列", {"MATLAB_class": "int16"})
    write_hdf5("a.h5", numbers((40, 30)), "g/big")
    write_hdf5("a.h5", ["text"], "a\x1b[2J\n")
    assert inspect("a.h5") == [
        "a.h5: HDF5, 2 matrices",
        "  /g/big  40 × 30  float64  9.4 KiB",
        "  /行列   3 × 2    int16    12 B     "
        "MATLAB v7.3 stores matrices transposed: read as MATLAB shows it",
        "Not usable as operands:",
        "  /a\\x1b[2J\\n  text",
    ]
    assert inspect("a.h5:g") == inspect("a.h5:/g/big") == ["a.h5: HDF5, 1 matrix", inspect("a.h5")[1]]


def test_long_list_is_cut_unless_asked_for(inspect):
    for index in range(45):
        write_hdf5("a.h5", numbers(), f"m{index}")
    assert inspect("a.h5")[41:] == ["  and 5 more; --all lists them"]
    assert len(inspect("a.h5", "--all")) == 46


def test_bad_input_is_one_line_and_status_2(inspect, tmp_path):
    (tmp_path / "a.mtx").write_text("%%MatrixMarket matrix array real general\n2 2\n1\n")
    [line] = inspect("a.mtx", status=2)
    assert "a.mtx is truncated" in line
    [line] = inspect("absent.h5", status=2)
    assert "no such file" in line

"""Operands that a Python program passes: open datasets, frames, and arrays with a mask."""

import io
import os

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import hpcbpx
from hpcbpx.io.in_memory import as_array
from tests.io.reading import numbers, write_hdf5

NAN = np.nan
MASKED = np.ma.masked_equal([[1, 2], [3, -9]], -9)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Lazy:
    """An array of another library, which hands NumPy its cells on request."""

    def __init__(self, cells, **attributes):
        self._cells, self.attrs = cells, attributes

    def __array__(self, dtype=None, copy=None):
        return self._cells


def assert_becomes(value, expected):
    np.testing.assert_array_equal(as_array("A", value), expected, strict=True)


@pytest.mark.parametrize(
    "value",
    [
        MASKED,
        list(MASKED),
        [list(row) for row in MASKED],
        (1.0, np.ma.masked),
        Lazy(MASKED),
        [Lazy(MASKED[1])],
    ],
)
def test_masked_cells_are_refused(value):
    with pytest.raises(hpcbpx.InputError, match="A has masked entries"):
        as_array("A", value)


def test_plain_arrays_are_not_copied():
    values = numbers()
    for value in (values, np.ma.array(values, mask=False), values[None], values[:, :, None], Lazy(values)):
        assert as_array("A", value).__array_interface__["data"] == values.__array_interface__["data"]
        assert_becomes(value, values)


@pytest.mark.parametrize(
    ("types", "common"),
    [
        ((float, bool), "f8"),
        (("Float32", "Int8"), "f4"),
        (("Int64", "boolean"), "i8"),
        (("UInt8", "UInt8"), "u1"),
        ((object, "category"), "i8"),
        ((pd.SparseDtype(float), complex), "c16"),
    ],
)
def test_frames_of_mixed_types(types, common):
    frame = pd.DataFrame({"x": [5, 2, 3], "y": [1, 0, 1]}).astype(dict(zip("xy", types, strict=True)))
    assert_becomes(frame, np.array([[5, 1], [2, 0], [3, 1]], common))


def test_integers_in_frames():
    assert_becomes(pd.DataFrame({"x": pd.array([2**60 + 1]), "y": [True]}), np.array([[2**60 + 1, 1]]))
    with pytest.warns(UserWarning, match="rounds integers"):
        as_array("A", pd.DataFrame({"x": [2**60 + 1], "y": np.uint64([1])}))


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "boolean", object])
def test_nullable_columns(dtype):
    column = pd.Series([1, pd.NA], dtype=dtype)
    for value in (column.to_frame(), *([] if dtype is object else [column, column.array])):
        with pytest.warns(UserWarning, match="missing cells were read as NaN"):
            assert_becomes(value, np.array([[1], [NAN]]))


@pytest.mark.parametrize("column", [["1"], pd.to_datetime(["2020-01-01"]), pd.Categorical(["a"])])
def test_column_that_holds_no_numbers(column):
    with pytest.raises(hpcbpx.InputError, match="column 'y', not numbers"):
        as_array("A", pd.DataFrame({"x": [1.0], "y": column}))


@pytest.mark.parametrize("place", ["disk", "memory"])
def test_datasets_are_accounted_for(tmp_path, place):
    with h5py.File(tmp_path / "a.h5" if place == "disk" else io.BytesIO(), "w") as file:
        file["full"] = numbers()
        file["full"][3, 1:3] = -1  # Still in HDF5's buffer.
        assert_becomes(file["full"], file["full"][()])
        file.create_dataset("half", (2, 1), float, chunks=(1, 1))[0] = 1
        with pytest.warns(UserWarning, match="B: 1 of 2 chunks were never written") as caught:
            assert hpcbpx.multiply(np.ones(2), file["half"]) == 1
        assert caught[0].filename == __file__
        marked = file.create_dataset("R", data=np.int32([1, -(2**31)]))
        marked.attrs["rhdf5-NA.OK"] = 1
        with pytest.warns(UserWarning, match="missing"):
            assert_becomes([marked, marked], np.array([[1, NAN]] * 2))
    with pytest.raises(hpcbpx.InputError, match="closed"):
        as_array("A", marked)


def test_virtual_dataset_of_a_file_opened_in_another_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    layout = h5py.VirtualLayout((13, 7), float)
    layout[:] = h5py.VirtualSource(write_hdf5("s.h5", numbers()), "A", (13, 7))
    with h5py.File("v.h5", "w") as file, h5py.File("s.h5", locking=False):
        dataset = file.create_virtual_dataset("A", layout)
        os.mkdir("elsewhere")
        os.chdir("elsewhere")
        assert_becomes(dataset, numbers())
        os.remove("../s.h5")
        with pytest.raises(hpcbpx.InputError, match=r"s\.h5, and that file is missing"):
            as_array("A", dataset)


def test_marks_in_the_attributes_of_other_libraries(tmp_path):
    with scipy.io.netcdf_file(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 2)
        variable = file.createVariable("A", "f8", ("x",))
        variable[:], variable.missing_value = [1, -9], -9.0
        for value in (variable, Lazy(np.array([1.0, -9]), _FillValue=-9.0, scale_factor=2)):
            with pytest.warns(UserWarning, match="missing"):
                assert_becomes(value, np.array([[1], [NAN]]))

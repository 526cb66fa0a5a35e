"""Packed and missing values."""

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file

from hpcbpx.io.operands import open_operand
from tests.io.reading import assert_reads, assert_refused, numbers, write_hdf5

NAN = np.nan
CELLS = np.array([[-1, -2, 0], [3, 100, -100]])
MARKED = {"_Netcdf4Dimid": 0}


@pytest.mark.parametrize(
    ("stored", "attributes", "dtype", "expected"),
    [
        ("i2", {"scale_factor": np.float32([0.5]), "add_offset": np.float32(1)}, "f4", CELLS / 2 + 1),
        (">i4", {"scale_factor": np.float32(0.5)}, "f8", CELLS / 2),
        ("i1", {"scale_factor": np.int8(4)}, "f8", CELLS * 4),
        ("i2", {"add_offset": "2.5"}, "f8", CELLS + 2.5),
        ("i1", {"_Unsigned": "true"}, "u1", CELLS % 256),
        ("i1", {"_Unsigned": "false"}, "i1", CELLS),
        ("i2", {"_FillValue": np.int16(-1), "scale_factor": 2.0}, "f8", [[NAN, -4, 0], [6, 200, -200]]),
        ("f4", {"missing_value": [3, 100]}, "f4", [[-1, -2, 0], [NAN, NAN, -100]]),
        ("f4", {"missing_value": "none"}, "f4", CELLS),
        ("f4", {"missing_value": "-1.f, 3.f"}, "f4", [[NAN, -2, 0], [NAN, 100, -100]]),
        (
            "c8",
            {"_FillValue": np.complex64(3), "scale_factor": np.float32(2)},
            "c8",
            [[-2, -4, 0], [NAN, 200, -200]],
        ),
        ("u1", {"_Unsigned": "false"}, "i1", CELLS),
        ("i1", {"signedness": "unsigned"}, "u1", CELLS % 256),
        ("i1", {"valid_range": np.int16([0, 255])}, "f8", CELLS % 256),
        ("i1", {"valid_range": np.int8([0, -1])}, "f8", CELLS % 256),
        ("i2", {"valid_min": 0, "valid_max": 65534}, "f8", [[NAN, 65534, 0], [3, 100, 65436]]),
        ("i1", {"valid_range": np.int16([-128, 255])}, "f8", CELLS),
        ("i1", {"_Unsigned": "TRUE ", "valid_range": np.int16([-1, 300])}, "f8", CELLS % 256),
        (
            "i2",
            {"scale_factor": np.float32(0.07), "valid_max": 0.21},
            "f4",
            np.float32([[-1, -2, 0], [3, NAN, -100]]) * np.float32(0.07),
        ),
        ("i4", {"valid_min": -1, "valid_max": 3}, "f8", [[-1, NAN, 0], [3, NAN, NAN]]),
        ("i2", {"scale_factor": 2.0, "valid_range": [-2, 3]}, "f8", [[-2, -4, 0], [6, NAN, NAN]]),
        ("i2", {"scale_factor": 2.0, "valid_range": [-2.0, 3.0]}, "f8", [[-2, NAN, 0], [NAN, NAN, NAN]]),
        (
            "i1",
            {"_Unsigned": np.bytes_("true"), "_FillValue": np.int8(-1), "valid_range": np.int8([1, -3])},
            "f8",
            [[NAN, NAN, NAN], [3, 100, 156]],
        ),
    ],
)
def test_conventions(tmp_path, stored, attributes, dtype, expected):
    path, expected = (
        write_hdf5(tmp_path / "a.nc", CELLS.astype(stored), "v", attributes),
        np.array(expected, dtype),
    )
    assert ("read as NaN" in assert_reads(path, expected)) == np.isnan(expected).any()
    assert "NaN" not in assert_reads(
        path, np.where(np.isnan(expected), 0.5, expected).astype(dtype), fill=0.5
    )


@pytest.mark.parametrize(
    ("attributes", "phrase"),
    [
        ({"FillValue": -1}, "hold -1, the value of its attribute FillValue"),
        ({"nodata": 100.0}, "hold 100"),
        ({"valid_range": 3}, "valid_range is not two numbers"),
        ({"missing_value": "-1 or less"}, "is not a number"),
    ],
)
def test_what_may_be_a_mark_gets_a_warning(tmp_path, attributes, phrase):
    notes = assert_reads(write_hdf5(tmp_path / "a.nc", CELLS, "v", attributes), CELLS)
    assert notes.startswith("warning")
    assert phrase in notes


def test_a_mark_of_less_precision_than_the_cells(tmp_path):
    path = write_hdf5(
        tmp_path / "a.nc", [[1e20, np.float32(1e20), 1]], "v", {"missing_value": np.float32(1e20)}
    )
    assert_reads(path, np.array([[NAN, NAN, 1]]))


@pytest.mark.parametrize(
    ("dtype", "na", "attributes"),
    [
        ("i4", -(2**31), {"rhdf5-NA.OK": [1]}),
        (">i8", -(2**63), {"rhdf5-NA.OK": [1]}),
        ("i1", -128, {"storage.mode": np.bytes_("logical")}),
        ("u2", 9, {"missing-value-placeholder": np.uint16(9)}),
        (h5py.enum_dtype({"FALSE": 0, "TRUE": 1, "NA": 2}, "u1"), 2, {}),
    ],
)
def test_integers_of_r(tmp_path, dtype, na, attributes):
    path, exact = (
        write_hdf5(tmp_path / "a.h5", np.array([[1, na]], dtype), "A", attributes),
        np.dtype(dtype).name,
    )
    assert "warning: missing" in assert_reads(path, np.array([[1, NAN]]))
    assert_reads(path, np.array([[1, 7]], exact), fill=7)
    full = write_hdf5(tmp_path / "full.h5", np.array([[1, 0]], dtype), "A", attributes)
    assert assert_reads(full, np.array([[1, 0]], exact)) == ""


def test_doubles_of_r(tmp_path):
    na = np.frombuffer(bytes.fromhex("7ff00000000007a2"), ">f8").astype(float)
    path = write_hdf5(tmp_path / "a.h5", np.append(na, [NAN, 1]), "A", {"rhdf5-NA.OK": [1]})
    assert "warning: missing" in assert_reads(path, np.array([[NAN], [NAN], [1]]))
    assert_reads(path, np.array([[7], [NAN], [1]]), fill=7)


def test_the_warning_comes_when_a_missing_cell_is_met(tmp_path):
    path = write_hdf5(tmp_path / "a.nc", [[1.0], [NAN]], "v", {"_FillValue": NAN})
    with open_operand(str(path)) as operand:
        operand.read(slice(0, 1), slice(0, 1))
        assert operand.notes == ["NetCDF conventions applied: _FillValue"]
        operand.read(slice(1, 2), slice(0, 1))
        assert "--fill" in operand.notes[1]
    assert_reads(path, np.array([[1.0], [7]]), fill=7)


def test_integers_stay_exact(tmp_path):
    path = write_hdf5(tmp_path / "a.nc", [[2**60 + 1, -9]], "v", {"_FillValue": -9})
    assert_reads(path, np.array([[2**60 + 1, 0]]), fill=0)
    assert_refused(path, "float64 would round", "--fill")


def test_cells_that_were_never_written(tmp_path):
    floats, integers = np.float32([[1, 9.96921e36]]), np.int16([[1, -32767]])
    assert_reads(write_hdf5(tmp_path / "plain.h5", floats), floats)
    assert_reads(write_hdf5(tmp_path / "f.nc", floats, "v", MARKED), np.float32([[1, NAN]]))
    assert_refused(write_hdf5(tmp_path / "i.nc", integers, "v", MARKED), "never written", "--fill")
    assert_reads(tmp_path / "i.nc", np.int16([[1, 0]]), fill=0)
    assert_reads(write_hdf5(tmp_path / "full.nc", CELLS, "v", MARKED), CELLS)


def test_variable_that_lags_behind_its_unlimited_dimension(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.attrs["_NCProperties"] = "version=2"
        time = file.create_dataset("time", (0,), "f4", maxshape=(None,))
        time.make_scale("This is a netCDF dimension but not a netCDF variable.")
        for name, rows in (("short", 5), ("long", 13)):
            variable = file.create_dataset(name, data=numbers()[:rows], maxshape=(None, 7))
            variable.attrs["_FillValue"] = -9.0
            variable.dims[0].attach_scale(time)
    assert_reads(tmp_path / "a.nc:short", np.vstack([numbers()[:5], np.full((8, 7), NAN)]))
    assert_refused(tmp_path / "a.nc:time", "NetCDF dimension")


@pytest.mark.parametrize("version", [1, 2])
def test_classic(tmp_path, version):
    path = tmp_path / "a.nc"
    with netcdf_file(path, "w", version=version) as file:
        for name, length in (("t", None), ("y", 13), ("x", 7)):
            file.createDimension(name, length)
        file.createVariable("fixed", "f8", ("y", "x"))[:] = numbers()
        file.createVariable("time", "i4", ("t",))[:] = np.arange(13)
        packed = file.createVariable("packed", "i2", ("t", "x"))
        packed[:], packed.scale_factor = numbers(dtype="i2"), np.float32(0.5)
    assert_reads(f"{path}:fixed", numbers())
    assert_reads(f"{path}:/time", np.arange(13, dtype="i4")[:, None])
    assert "scale_factor" in assert_reads(f"{path}:packed", numbers(dtype="i2") * np.float32(0.5))
    path.write_bytes(path.read_bytes()[:-30])
    assert_refused(f"{path}:packed", "truncated")


@pytest.mark.parametrize("key", ["scale_factor", "add_offset"])
def test_a_factor_for_each_column_is_not_taken_for_one(tmp_path, key):
    assert_refused(write_hdf5(tmp_path / "a.nc", CELLS, "v", {key: [1.0, 2.0, 3.0]}), f"3 values of {key}")


def test_a_fill_does_not_become_infinite(tmp_path):
    path = write_hdf5(tmp_path / "a.nc", np.float32([[1, -1]]), "v", {"_FillValue": -1})
    assert_refused(path, "float32", "--fill", fill=-1e300)
    assert_reads(path, np.float32([[1, np.inf]]), fill=np.inf)

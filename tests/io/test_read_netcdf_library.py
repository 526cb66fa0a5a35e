"""Files that the netCDF4 library writes must read as that library reads them."""

import warnings

import netCDF4
import numpy as np
import pytest

from hpcbpx.errors import InputError
from hpcbpx.io.in_memory import as_array
from hpcbpx.io.operands import open_operand
from tests.io.reading import assert_reads, assert_refused, numbers, whole

KINDS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]


def create(path, kind, **dimensions):
    file = netCDF4.Dataset(path, "w", format=kind)
    for name, length in dimensions.items():
        file.createDimension(name, length)
    return file


def add_random_variable(file, name, random):
    has_unsigned = file.data_model in ("NETCDF4", "NETCDF3_64BIT_DATA")
    dtype = np.dtype(random.choice(["i1", "i2", "i4", "f4", "f8"] + ["u1", "u2", "u4", "i8"] * has_unsigned))
    axes = [("t", "x"), ("y", "x"), ("t",), ("t", "one", "x"), ("one", "y", "x"), ("t", "x", "one")][
        random.integers(6)
    ]
    cells = random.integers(
        -9 * (dtype.kind != "u"), 10, [{"t": 5, "y": 4, "x": 3, "one": 1}[axis] for axis in axes]
    )
    # Without _FillValue, unwritten bytes are missing for the library, and numbers for the user guide.
    has_fill = dtype.itemsize == 1 or random.random() < 0.5
    variable = file.createVariable(name, dtype, axes, fill_value=7 if has_fill else None)
    variable[:3] = cells[:3].astype(dtype)
    is_unsigned = dtype.kind == "i" and dtype.itemsize < 8 and has_fill and random.random() < 0.3
    optional = {
        "scale_factor": random.choice([np.float32, np.float64])(0.25),
        "add_offset": np.float32(-3),
        "missing_value": np.array([2, 5], dtype),
        "valid_min": dtype.type(1),
        "valid_max": dtype.type(-3 if is_unsigned else 8),
        "valid_range": np.array([0, -2 if is_unsigned else 6], dtype),
        "data": "text",
        "dimensions": np.int16([1, 2, 3]),
    }
    variable.setncatts({key: value for key, value in optional.items() if random.random() < 0.3})
    if is_unsigned:
        variable.setncattr("_Unsigned", "true")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", KINDS)
def test_random_files(tmp_path, kind, seed):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    with create(tmp_path / "a.nc", kind, t=None, y=4, x=3, one=1) as file:
        file.setncatts({"mode": "monthly", "variables": "some", "fp": 1.5})
        for index in range(2 * seed + 1):
            add_random_variable(file, f"é{index}", random)
        if seed % 2:
            file.createVariable("t", "i2", ("t",), fill_value=-1)[:5] = np.arange(5)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        variables = {name: np.ma.asarray(variable[...]) for name, variable in file.variables.items()}
    for name, cells in variables.items():
        expected = cells.astype(float).filled(-50).squeeze()
        with open_operand(f"{tmp_path / 'a.nc'}:{name}", fill=-50) as operand:
            np.testing.assert_allclose(
                whole(operand), expected.reshape(len(expected), -1), 1e-7, err_msg=name
            )
            assert ("missing cells" in str(operand.notes)) == np.ma.is_masked(cells)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", ["i1", "i2"])
def test_one_narrow_record_variable(tmp_path, kind, dtype):
    with create(tmp_path / "a.nc", kind, t=None, x=3) as file:
        file.createVariable("A", dtype, ("t", "x"))[:] = numbers((5, 3), dtype)
    assert_reads(tmp_path / "a.nc", numbers((5, 3), dtype))


def test_classic_file_that_was_streamed_or_is_cut_short(tmp_path):
    path = tmp_path / "a.nc"
    with create(path, KINDS[0], t=None, x=7) as file:
        file.createVariable("A", "f8", ("t", "x"))[:] = numbers()
    content = path.read_bytes()
    path.write_bytes(content[:4] + b"\xff" * 4 + content[8:])
    assert_reads(path, numbers())
    for length in range(4, len(content), 23):
        path.write_bytes(content[:length])
        assert_refused(path, "truncated")


@pytest.mark.parametrize("rows", [0, 1])
def test_short_variable_without_a_fill_value(tmp_path, rows):
    with create(tmp_path / "a.nc", "NETCDF4", t=None, y=2, x=2) as file:
        file.createVariable("long", "f8", ("t",))[:3] = 1
        short = file.createVariable("short", "f8", ("t", "x"), fill_value=False)
        short[:rows] = np.ones((rows, 2))
    assert_reads(tmp_path / "a.nc:short", np.array([[1.0, 1]] * rows + [[np.nan] * 2] * (3 - rows)))


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_unwritten_bytes_get_a_warning(tmp_path, kind):
    with create(tmp_path / "a.nc", kind, x=2) as file:
        file.createVariable("A", "i1", ("x",))[0] = 1
    assert "warning: cells that hold -127" in assert_reads(tmp_path / "a.nc", np.int8([[1], [-127]]))


def test_variable_that_spans_files(tmp_path):
    for name in "ab":
        with create(tmp_path / f"{name}.nc", "NETCDF4_CLASSIC", t=None, x=2) as file:
            file.createVariable("A", "f8", ("t", "x"))[0, 0] = 1
    with netCDF4.MFDataset(str(tmp_path / "*.nc")) as files, pytest.raises(InputError, match="masked"):
        as_array("A", files.variables["A"])


def test_open_variable(tmp_path):
    with create(tmp_path / "a.nc", "NETCDF4", t=1, y=2, x=2) as file:
        variable = file.createVariable("A", "i1", ("t", "y", "x"), fill_value=-1)
        variable[:] = [[[2, -1], [-56, 4]]]
        variable.setncatts({"valid_range": np.int16([0, 255]), "scale_factor": 0.5})
        with pytest.warns(UserWarning, match="A: missing cells were read as NaN"):
            np.testing.assert_array_equal(as_array("A", variable), [[1, np.nan], [100, 2]])
        assert (variable.mask, variable.scale) == (True, True)
        variable.set_auto_maskandscale(False)
        with warnings.catch_warnings(action="error"):
            np.testing.assert_array_equal(as_array("A", variable), [[2, -1], [-56, 4]])

"""Labels beside a result, as HDF5 and xarray see them."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray

from hpcbpx.io.labels import Labels, from_items
from hpcbpx.io.operands import open_operand
from hpcbpx.io.result import ResultFile
from tests.io.reading import numbers, whole

C = numbers((3, 2))
NAMES = ["a", "Zoë / 猫", ""]
GENES = from_items("gene", NAMES).loaded()
DAYS = Labels("time", [np.array([0, 31])], {"units": "days since 2000-01-01"})


def store(path, labels, name="/C"):
    with ResultFile(
        path, name, C.shape, C.dtype, overwrite=True, resume=False, job={}, labels=labels
    ) as result:
        result.write(slice(0, 3), slice(0, 2), C)
        result.publish({})
    return path


def members(path):
    with h5py.File(path) as file:
        return sorted(file)


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_xarray_opens_a_labelled_matrix(tmp_path, engine):
    with xarray.open_dataarray(store(tmp_path / "c.h5", (GENES, DAYS)), engine=engine) as c:
        assert c.dims == ("C_rows", "C_columns")
        assert c.C_rows.values.tolist() == NAMES
        assert c.C_rows.long_name == "gene"
        assert c.sel(C_rows="Zoë / 猫", C_columns="2000-02-01") == C[1, 1]


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_one_axis_has_labels(tmp_path, engine):
    path = store(tmp_path / "c.h5", (GENES, None), "/runs/K")
    with xarray.open_dataarray(path, engine=engine, group="runs") as c:
        assert list(c.coords) == ["K_rows"]
        np.testing.assert_array_equal(c.sel(K_rows="a"), C[0])


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_result_joins_a_netcdf_file(tmp_path, engine):
    path = tmp_path / "data.nc"
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("x", 4)
        file.createVariable("x", "f8", "x")[:] = [1, 2, 3, 4]
        file.createVariable("v", "f8", "x")[:] = [5, 6, 7, 8]
    with xarray.open_dataset(store(path, (GENES, DAYS)), engine=engine) as data:
        assert data.v.sel(x=2) == 6
        assert data.C.sel(C_rows="a", C_columns="2000-01-01") == C[0, 0]


def test_overwriting_replaces_the_labels_and_nothing_else(tmp_path):
    path = tmp_path / "c.h5"
    with h5py.File(path, "w") as file:
        file["C_rows"] = [7]
    store(path, (GENES, DAYS))
    store(path, (from_items("", "xyz").loaded(), None))
    assert members(path) == ["C", "C_columns", "C_rows", "C_rows_"]
    with h5py.File(path) as file:
        assert file["C"].dims[0][0].asstr()[:].tolist() == ["x", "y", "z"]
    assert members(store(path, (None, None))) == ["C", "C_rows"]


def test_scales_that_another_dataset_uses_are_kept(tmp_path):
    path = store(tmp_path / "c.h5", (GENES, DAYS))
    with h5py.File(path, "a") as file:
        file.create_dataset("mine", data=[1, 2, 3]).dims[0].attach_scale(file["C_rows"])
    assert members(store(path, (None, None))) == ["C", "C_rows", "mine"]


def test_result_is_an_operand_with_its_labels(tmp_path):
    odd = from_items("gene", ["a\0b", "\udce9", "c"]).loaded()
    with open_operand(str(store(tmp_path / "c.h5", (odd, DAYS)))) as operand:
        np.testing.assert_array_equal(whole(operand), C)
        assert list(operand.labels(0)) == [r"a\x00b", r"\udce9", "c"]
        days = operand.column_labels()
        assert (days.name, list(days), days.meaning, operand.notes) == ("time", [0, 31], DAYS.meaning, [])

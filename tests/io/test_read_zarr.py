"""Zarr stores, as the Zarr library and xarray write them."""

import shutil
import sys

import numpy as np
import pytest
import scipy.sparse
import xarray
import zarr

from hpcbpx.io.formats import zarr_array
from hpcbpx.io.operands import open_operand
from tests.io.reading import assert_reads, assert_refused, labels_of, numbers, whole

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
versions = pytest.mark.parametrize("version", [2, 3])


def write(path, values, name=None, **options):
    array = zarr.create_array(str(path), name=name, shape=values.shape, dtype=values.dtype, **options)
    array[...] = values
    return path


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("f8", {"chunks": (4, 3)}),
        ("c8", {"chunks": (2, 2), "shards": (8, 4)}),
        (">i2", {"zarr_format": 2, "chunks": (5, 7), "order": "F"}),
        (
            "?",
            {"zarr_format": 2, "compressors": None, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
        ),
    ],
)
def test_plain_array(tmp_path, monkeypatch, dtype, options):
    monkeypatch.setattr(zarr_array, "SLAB_BYTES", 200)
    monkeypatch.setattr(zarr_array, "_CACHE_BYTES", 400)
    values = numbers(dtype=dtype)
    assert assert_reads(f"{write(tmp_path / 'a.zarr', values, **options)}/", values) == ""


@versions
def test_groups_in_a_folder_and_in_archives(tmp_path, version):
    path, x = tmp_path / "a.zarr", numbers()
    write(path, x[None], "deep/x", zarr_format=version)
    write(path, x[0], "y", zarr_format=version)
    np.testing.assert_array_equal(whole(open_operand(str(path))), x)
    inside = shutil.make_archive(tmp_path / "inside", "zip", path)
    around = shutil.make_archive(tmp_path / "around", "zip", tmp_path, "a.zarr")
    for spec in (f"{path}:deep/x", path / "deep/x", f"{inside}:/deep/x", around):
        assert_reads(spec, x)
    assert_refused(f"{around}:deep", "a group", "/deep/x")
    assert_refused(f"{path}:x", "did you mean /deep/x")


@versions
def test_xarray(tmp_path, version):
    values = np.round(numbers((4, 3)), 1)
    values[1, 2] = np.nan
    days = np.array(["2000-01-01", "2000-01-02", "2000-01-05", "2000-02-01"], "M8[ns]")
    data = xarray.Dataset(dict.fromkeys(("packed", "marked"), (("time", "site"), values)))
    data = data.assign_coords(time=days, site=["Oslo", "Åre", "Nuuk"])
    encoding = {
        "packed": {"dtype": "i2", "scale_factor": 0.1, "add_offset": 5, "_FillValue": -999},
        "marked": {"dtype": "f4", "_FillValue": -1e30},
    }
    data.to_zarr(path := tmp_path / "a.zarr", zarr_format=version, encoding=encoding)
    for name, expected in xarray.open_zarr(path, chunks=None).items():
        assert "missing cells" in assert_reads(f"{path}:{name}", expected.values)
    assert labels_of(f"{path}:packed") == ([0, 1, 4, 31], ["Oslo", "Åre", "Nuuk"])


@versions
def test_anndata(tmp_path, version):
    x = np.where(numbers((3, 2)) > 20, numbers((3, 2)), 0)
    root = zarr.open_group(path := tmp_path / "a.zarr", mode="w", zarr_format=version)
    for name, matrix in (("X", scipy.sparse.csr_array(x)), ("layers/c", scipy.sparse.csc_array(x))):
        root.create_group(name, attributes={"encoding-type": f"{matrix.format}_matrix", "shape": [3, 2]})
        for part in ("indptr", "indices", "data"):
            root.create_array(f"{name}/{part}", data=getattr(matrix, part))
    for frame, names in (("obs", ["c1", "c2", "c3"]), ("var", ["g1", "g2"])):
        root.create_group(
            frame, attributes={"encoding-type": "dataframe", "_index": "id", "column-order": []}
        )
        root.create_array(f"{frame}/id", shape=len(names), dtype=str)[:] = names
    for name in ("X", "layers/c"):
        assert "sparse" in assert_reads(f"{path}:{name}", x)
        assert labels_of(f"{path}:{name}") == (["c1", "c2", "c3"], ["g1", "g2"])


def test_absent_and_damaged_chunks(tmp_path):
    values = numbers()
    path = write(tmp_path / "a.zarr", values, chunks=(7, 7), fill_value=3)
    (path / "c/1/0").unlink()
    values[7:] = 3
    assert "warning: the store lacks 1 of the 2 chunks" in assert_reads(path, values)
    (path / "c/0/0").write_bytes((path / "c/0/0").read_bytes()[:-9])
    assert_refused(path, "truncated or corrupt")
    (path / "zarr.json").write_text("{")
    assert_refused(path, "zarr.json is not JSON")


def test_fingerprint_follows_the_chunks_of_this_array_alone(tmp_path):
    path = write(tmp_path / "a.zarr", numbers(), "x", chunks=(7, 7))
    with open_operand(f"{path}:x") as operand:
        before = operand.fingerprint()
        write(path, numbers(), "other")
        assert operand.fingerprint() == before
        zarr.open_array(path / "x")[7:] = 1
        assert operand.fingerprint() != before


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    path = write(tmp_path / "a.zarr", numbers())
    monkeypatch.setitem(sys.modules, "zarr", None)
    assert_refused(path, "pip install 'hpcbpx[zarr]'")

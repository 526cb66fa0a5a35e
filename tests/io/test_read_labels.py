"""10x Genomics files, and the labels of the formats that store them apart from the numbers."""

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.sparse

from hpcbpx.io import labels
from hpcbpx.io.labels import Labels, disagreement
from hpcbpx.io.operands import open_operand
from tests.io.genotypes import genotypes, write_bed
from tests.io.reading import assert_reads, assert_refused, labels_of, numbers, write_hdf5
from tests.io.test_read_frames import write_fixed

CELLS, GENES = ["c1", "c2", "c3"], ["g1", "γ2"]
COUNTS = np.array([[0, 4], [1, 0], [2, 3]], np.int32)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(labels, "PIECE", 2)


def encoded(names):
    return np.array([name.encode() for name in names])


def write_tenx(path, name, lists):
    matrix = scipy.sparse.csc_array(COUNTS.T)
    parts = {part: getattr(matrix, part) for part in ("indptr", "indices", "data", "shape")}
    for part, values in (
        parts | {key: encoded(x) for key, x in (lists | {"barcodes": CELLS}).items()}
    ).items():
        write_hdf5(path, values, f"{name}/{part}")
    return path


def test_tenx_of_cell_ranger_3(tmp_path):
    kinds = ["Gene Expression", "Antibody Capture"]
    path = write_tenx(tmp_path / "a.h5", "matrix", {"features/name": GENES, "features/feature_type": kinds})
    assert "1 of Gene Expression, 1 of Antibody Capture" in assert_reads(path, COUNTS)
    assert labels_of(path) == (CELLS, GENES)
    assert_reads(f"{path}:matrix/data", np.int32([[4], [1], [2], [3]]))


def test_tenx_with_a_group_for_each_genome(tmp_path):
    path = write_tenx(tmp_path / "a.h5", "hg19", {"genes": ["E1", "E2"], "gene_names": GENES})
    assert "warning" not in assert_reads(path, COUNTS)
    write_tenx(path, "mm10", {"genes": ["M1", "M2"]})
    assert_refused(path, "2 matrices", "a.h5:/hg19")
    assert (labels_of(f"{path}:hg19"), labels_of(f"{path}:mm10")) == ((CELLS, GENES), (CELLS, ["M1", "M2"]))


@pytest.mark.parametrize("root", ["", "mod/rna/"])
def test_anndata(tmp_path, root):
    path = tmp_path / "a.h5ad"
    expected = {
        "X": (CELLS, GENES),
        "layers/X": (CELLS, GENES),
        "raw/X": (CELLS, ["r1", "r2"]),
        "obsm/pca": (CELLS, None),
        "uns/other": (None, None),
    }
    with h5py.File(path, "w") as file:
        for name in expected:
            file[root + name] = COUNTS
        file[f"{root}obs/id"], file[f"{root}obs/n"], file[f"{root}var/id/values"] = CELLS, [1, 2, 3], GENES
        file[f"{root}raw/var/id/codes"], file[f"{root}raw/var/id/categories"] = [1, 0], ["r2", "r1"]
        for frame in ("obs", "var", "raw/var"):
            file[root + frame].attrs.update(
                {"encoding-type": "dataframe", "_index": "id", "column-order": ["n"]}
            )
    for name, names in (expected | {"obs": (CELLS, ["n"]), "obs/n": (CELLS, None)}).items():
        assert labels_of(f"{path}:{root}{name}") == names, name


def test_old_anndata(tmp_path):
    path = write_hdf5(tmp_path / "a.h5ad", COUNTS, "X")
    for frame, names in (("obs", CELLS), ("var", GENES)):
        write_hdf5(path, np.rec.fromarrays([encoded(names)], names="index"), frame)
    assert labels_of(f"{path}:X") == (CELLS, GENES)


def test_pandas(tmp_path):
    path = write_fixed(tmp_path / "a.h5", [("b", 1), ("a", 1), ("a", 2), ("b", 2)])
    assert labels_of(path) == (list(range(13)), ["b 1", "a 1", "a 2", "b 2"])


@pytest.mark.parametrize("version", ["NETCDF3_CLASSIC", "NETCDF4_CLASSIC", "NETCDF4"])
def test_netcdf_coordinates(tmp_path, version):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=version) as file:
        for name, length in (("time", None), ("level", 1), ("site", 2), ("letters", 4), ("bare", 2)):
            file.createDimension(name, length)
        file.createVariable("time", "i2", "time").setncatts(
            {"units": "days since 2000-1-1", "scale_factor": 0.5}
        )
        file["time"][:] = [0, 0.5, 2]
        file.createVariable("site", "S1", ("site", "letters"))[:] = (
            encoded(GENES).astype("S4")[:, None].view("S1")
        )
        file.createVariable("v", "i4", ("time", "level", "site"))[:] = COUNTS[:, None]
        file.createVariable("w", "i4", ("time", "bare"))[:] = COUNTS
    assert labels_of(f"{path}:v") == ([0, 0.5, 2], GENES)
    assert labels_of(f"{path}:w") == ([0, 0.5, 2], None)
    with open_operand(f"{path}:v", transpose=True) as operand:
        assert operand.column_labels().meaning == {"units": "days since 2000-1-1"}


def test_faulty_scale_costs_only_the_labels(tmp_path):
    with h5py.File(path := write_hdf5(tmp_path / "a.h5", numbers()), "a") as file:
        file["names"] = GENES
        file["A"].dims[1].attach_scale(file["names"])
    with open_operand(str(path)) as operand:
        assert operand.column_labels() is None
        assert "2 labels for 7 columns" in operand.notes[-1]


def test_plink(tmp_path):
    a, b = (write_bed(tmp_path / name, genotypes((2, 2))) for name in ("a.bed", "b.bed"))
    assert labels_of(a) == (["a-0", "a-1"], ["s0", "s1"])
    b.with_suffix(".fam").write_text("f1 1 0 0 1 -9\nf2 1 0 0 1 -9\n")
    b.with_suffix(".bim").write_text("1 a-0 0 1 C A\n7 . 0 52 A C\n")
    assert labels_of(b) == (["a-0", "7:52"], ["f1 1", "f2 1"])
    with open_operand(str(a)) as first, open_operand(str(b)) as second:
        second.check_rows_against(first)
    assert "row 1 is 'a-0 counting allele A' in A and 'a-0 counting allele C' in B" in second.notes[-1]


@pytest.mark.parametrize(
    ("first", "second", "place"),
    [
        (["a", "b", "c"], ["a", "c", "b"], 2),
        (["007"], ["7"], 1),
        ([0, 1, 2], ["0", "2", "1"], 2),
        ([2**60], [2**60 + 1], 1),
        ([0.1, 0.2], [0.1, 0.2001], 2),
        (np.float32([0.1, np.nan]), [0.1, np.nan], None),
        ([0, 1], ["a", "b"], None),
        ([5, 6], ["a", "b"], 1),
    ],
)
def test_disagreement(first, second, place):
    found = disagreement(*(Labels("", [np.array(x)]) for x in (first, second)))
    assert (found and found[0]) == place

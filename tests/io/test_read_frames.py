"""AnnData and pandas. The files are laid out here as those libraries lay theirs out."""

import os
import pickle

import h5py
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcbpx.io.formats import sparse as sparse_reader
from tests.io.reading import assert_reads, assert_refused, numbers, write_hdf5

FRAME = np.column_stack([numbers((13, 1)), numbers((13, 1), int, 1), numbers((13, 2), seed=2)])


def write_sparse(path, layout, shape, indptr, indices, data, is_old=False):
    with h5py.File(path, "w") as file:
        group = file.create_group("X")
        if is_old:
            group.attrs.update(h5sparse_format=layout, h5sparse_shape=shape)
        else:
            group.attrs.update({"encoding-type": f"{layout}_matrix", "shape": shape})
        group["indptr"], group["indices"], group["data"] = indptr, np.array(indices, "i4"), data
    return path


@settings(derandomize=True, deadline=None, max_examples=15)
@given(
    st.integers(0, 9), st.integers(1, 9), st.sampled_from(["csr", "csc"]), st.booleans(), st.integers(0, 99)
)
def test_sparse_groups_with_unsorted_and_repeated_indices(
    tmp_path_factory, lines, length, layout, is_old, seed
):
    random = np.random.default_rng(seed)
    indptr = np.cumsum([0, *random.integers(0, 12, lines)])
    indices, data = random.integers(0, length, indptr[-1]), random.integers(-9, 9, indptr[-1])
    expected = scipy.sparse.csr_array((data, indices, indptr), (lines, length)).toarray()
    expected = expected if layout == "csr" else expected.T
    path = tmp_path_factory.mktemp("sparse") / "a.h5ad"
    write_sparse(path, layout, expected.shape, indptr, indices, data, is_old)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sparse_reader, "_PAGE_ENTRIES", 4)
        assert layout.upper() in assert_reads(path, expected)


@pytest.mark.parametrize(
    ("shape", "indptr", "indices", "phrase"),
    [
        ((2, 3), [0, 1, 2], [0, 3], "outside the matrix"),
        ((2, 3), [0, 1, 2], [-1, 0], "outside the matrix"),
        ((2, 3), [0, 3, 2], [0, 1], "out of order"),
        ((2, 3), [0, 1, 5], [0, 1], "fewer values"),
        ((3, 3), [0, 1, 2], [0, 1], "does not match its shape"),
        ((2, 10**12), [0, 1, 2], [0, 1], "holds only 2 entries"),
    ],
)
def test_damaged_sparse_group(tmp_path, shape, indptr, indices, phrase):
    assert_refused(write_sparse(tmp_path / "a.h5ad", "csr", shape, indptr, indices, [1.0, 2.0]), phrase)


def test_anndata_frame(tmp_path):
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        group = file.create_group("obs")
        group.attrs.update({"encoding-type": "dataframe", "column-order": ["z", "count"]})
        group["z"], group["count"] = FRAME[:, 0], FRAME[:, 1].astype(int)
    assert_reads(tmp_path / "a.h5ad", FRAME[:, :2])
    with h5py.File(tmp_path / "a.h5ad", "a") as file:
        file["obs/count"].attrs["categories"] = file.ref
    assert_refused(tmp_path / "a.h5ad", "categories", "'count'")


def test_anndata_columns_with_missing_cells(tmp_path):
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        group = file.create_group("obs")
        group.attrs.update({"encoding-type": "dataframe", "column-order": ["full", "flag", "from R"]})
        for name, values, mask in (("full", [3, 4], [False, False]), ("flag", [True, True], [False, True])):
            group[f"{name}/values"], group[f"{name}/mask"] = values, mask
            group[name].attrs["encoding-type"] = "nullable-integer" if name == "full" else "nullable-boolean"
        group["from R"] = np.int32([-(2**31), 5])
        group["from R"].attrs["rhdf5-NA.OK"] = 1
    assert "missing" in assert_reads(tmp_path / "a.h5ad", np.array([[3, 1, np.nan], [4, np.nan, 5]]))
    assert_reads(tmp_path / "a.h5ad", np.array([[3, 1, 0], [4, 0, 5]]), fill=0)
    assert assert_reads(tmp_path / "a.h5ad:obs/full", np.array([[3], [4]])) == ""


def test_sparse_group_with_the_na_of_r(tmp_path):
    path = write_sparse(tmp_path / "a.h5ad", "csr", (2, 2), [0, 1, 2], [1, 0], np.int32([-(2**31), 5]))
    with h5py.File(path, "a") as file:
        file["X/data"].attrs["rhdf5-NA.OK"] = 1
    assert "missing" in assert_reads(path, np.array([[0, np.nan], [5, 0]]))


def pickled(value):
    return np.bytes_(pickle.dumps(value, 0))


def write_labels(group, key, labels):
    if isinstance(labels[0], tuple):
        group.attrs.update({f"{key}_variety": "multi", f"{key}_nlevels": 2})
        for level, names in enumerate(zip(*labels, strict=True)):
            known, group[f"{key}_label{level}"] = np.unique(names, return_inverse=True)
            write_labels(group, f"{key}_level{level}", known.tolist())
    elif len({isinstance(label, str) for label in labels}) > 1:
        content = np.frombuffer(pickle.dumps(np.array(labels, object)), "u1")
        group.create_dataset(key, (1,), h5py.vlen_dtype("u1"))[0] = content
    else:
        group[key] = np.array([label.encode() if isinstance(label, str) else label for label in labels])


def write_fixed(path, labels):
    with h5py.File(path, "w") as file:
        group = file.create_group("frame")
        group.attrs.update(pandas_type="frame", nblocks=2)
        write_labels(group, "axis0", labels)
        group["axis1"] = np.arange(13)
        for index, (places, dtype) in enumerate([([3, 0, 2], float), ([1], int)]):
            write_labels(group, f"block{index}_items", [labels[place] for place in places])
            group[f"block{index}_values"] = FRAME[:, places].astype(dtype)
            group[f"block{index}_values"].attrs["transposed"] = np.uint8(1)
    return path


@pytest.mark.parametrize(
    "labels",
    [
        ["z", "é", "a", "b"],
        [3, 2, 0, 1],
        [0.5, 2, 0, 1],
        ["1", 1, 2, "a"],
        [("b", 1), ("a", 1), ("a", 2), ("b", 2)],
    ],
)
def test_fixed_frame_keeps_its_column_order(tmp_path, labels):
    path = write_fixed(tmp_path / "a.h5", labels)
    assert "pandas frame" in assert_reads(path, FRAME)
    assert_reads(f"{path}:frame/block0_values", FRAME[:, [3, 0, 2]])


def test_fixed_frame_with_dates_stored_as_integers(tmp_path):
    with h5py.File(write_fixed(tmp_path / "a.h5", ["a", "when", "b", "c"]), "a") as file:
        file["frame/block1_values"].attrs["value_type"] = "datetime64[ns]"
    assert_refused(tmp_path / "a.h5", "column 'when'")
    assert_refused(tmp_path / "a.h5:frame/block1_values", "dates")


def test_series_full_and_empty(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", numbers(5), "full/values", {"transposed": 1})
    write_hdf5(path, [7.0], "empty/values", {"transposed": 0, "shape": pickled((0,)), "value_type": "int32"})
    with h5py.File(path, "a") as file:
        file["full"].attrs["pandas_type"] = file["empty"].attrs["pandas_type"] = "series"
    assert_reads(f"{path}:full", numbers((5, 1)))
    assert_reads(f"{path}:empty", np.empty((0, 1), "i4"))


def write_table(path, group_attributes=(), table_attributes=()):
    records = np.zeros(13, [("index", int), ("block", float, 3), ("n", int)])
    records["block"], records["n"] = FRAME[:, [3, 0, 2]], FRAME[:, 1]
    attributes = {"block_kind": pickled(["d", "a", "c"]), "block_dtype": "float64"}
    attributes |= {"n_kind": pickled(["n"]), "n_dtype": "int64", **dict(table_attributes)}
    with h5py.File(write_hdf5(path, records, "frame/table", attributes, chunks=(5,)), "a") as file:
        file["frame"].attrs.update(pandas_type="frame_table", values_cols=pickled(["block", "n"]), levels=1)
        file["frame"].attrs.update({"non_index_axes": pickled([(1, list("ancd"))]), **dict(group_attributes)})
    return path


def test_table(tmp_path):
    assert_reads(write_table(tmp_path / "a.h5"), FRAME)
    assert_reads(write_table(tmp_path / "index.h5", {"levels": pickled(["n"])}), FRAME[:, [0, 2, 3]])
    assert_refused(write_table(tmp_path / "b.h5", (), {"n_meta": "category"}), "column 'n'")
    assert_refused(write_table(tmp_path / "c.h5", (), {"n_dtype": "timedelta64[ns]"}), "column 'n'")


def test_a_pickle_in_the_file_runs_no_code(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    assert_refused(write_table(tmp_path / "a.h5", {"values_cols": pickled(MakesFolder())}), "corrupt")
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("page", [1, 100])
def test_repeated_integers_never_wrap(tmp_path, monkeypatch, page):
    monkeypatch.setattr(sparse_reader, "_PAGE_ENTRIES", page)
    layout = (tmp_path / "a.h5", "csr", (2, 2), [0, 3, 4], [1, 0, 1, 1])
    assert_reads(write_sparse(*layout, np.uint8([200, 7, 55, 9])), np.uint8([[7, 255], [0, 9]]))
    assert_refused(write_sparse(*layout, np.uint8([200, 7, 56, 9])), "does not fit in uint8")

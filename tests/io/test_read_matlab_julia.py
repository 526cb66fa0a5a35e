"""Column-major writers. The HDF5 files are laid out here as MATLAB and JLD2 lay theirs out."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.io.reading import assert_reads, assert_refused, numbers, start_with, write_hdf5


def with_holes(dtype):
    return numbers(dtype=dtype) * numbers(dtype=bool, seed=1)


def as_stored(values, fields=("real", "imag")):
    if values.dtype.kind == "c":
        return np.ascontiguousarray(values).view([(field, values.real.dtype) for field in fields])
    return values.astype("u1") if values.dtype == bool else values


@pytest.fixture
def mat(tmp_path):
    return start_with(tmp_path / "a.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(
    params=[b"HDF5-based Julia Data Format, version 0.2.0", b"Julia data file (HDF5), version 0.2.0"]
)
def jld(tmp_path, request):
    return start_with(tmp_path / "a.jld2", request.param)


@pytest.mark.parametrize("options", [{}, {"compression": "gzip", "chunks": (3, 4)}])
@pytest.mark.parametrize(
    ("kind", "dtype"), [("double", "f8"), ("single", "c8"), ("int16", "i2"), ("logical", "?")]
)
def test_matlab73_dense(mat, kind, dtype, options):
    values = numbers(dtype=dtype)
    write_hdf5(mat, as_stored(values.T), "s/field", {"MATLAB_class": np.bytes_(kind)}, **options)
    write_hdf5(mat, numbers(), "#refs#/a", {"MATLAB_class": "double"})
    assert "transposed" in assert_reads(mat, values)


@pytest.mark.parametrize(
    "values", [with_holes(float), with_holes(complex), with_holes(bool), np.zeros((3, 2))]
)
def test_matlab73_sparse(mat, values):
    sparse = scipy.sparse.csc_array(values)
    with h5py.File(mat, "a") as file:
        group = file.create_group("S")
        group.attrs["MATLAB_class"] = "logical" if values.dtype == bool else "double"
        group.attrs["MATLAB_sparse"] = np.uint64(len(values))
        group["jc"] = sparse.indptr.astype("u8")
        if sparse.nnz:
            group["ir"], group["data"] = sparse.indices.astype("u8"), as_stored(sparse.data)
    assert "sparse" in assert_reads(mat, values)


@pytest.mark.parametrize(
    ("attributes", "shape", "phrase"),
    [
        ({"MATLAB_class": "char"}, (2, 3), "MATLAB text"),
        ({"MATLAB_class": "cell"}, (2, 3), "cell array"),
        ({"MATLAB_class": "struct"}, (2, 3), "struct"),
        ({"MATLAB_class": "datetime"}, (1, 6), "object of class datetime"),
        ({"MATLAB_class": "double", "MATLAB_empty": 1}, (2,), "empty MATLAB array"),
        ({"MATLAB_class": "uint16"}, (4, 3, 2), "3-D array (2 × 3 × 4)"),
    ],
)
def test_matlab73_objects_that_look_numeric(mat, attributes, shape, phrase):
    assert_refused(write_hdf5(mat, np.zeros(shape, "u2"), "x", attributes), phrase)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_matlab5(tmp_path, options):
    variables = {"real": numbers(), "complex": numbers(dtype=complex)}
    sparse = {"holes": with_holes(float), "complex_holes": with_holes(complex)}
    if "format" not in options:
        variables |= {
            "single": numbers(dtype="c8"),
            "small": numbers(dtype="i1"),
            "mask": numbers(dtype=bool),
        }
        sparse["logical"] = with_holes(bool)
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, variables | {k: scipy.sparse.csc_matrix(v) for k, v in sparse.items()}, **options)
    for name, values in (variables | sparse).items():
        assert_reads(f"{path}:{name}", values)
    assert_refused(f"{path}:/reel", "did you mean real (13 × 7)")


def test_matlab5_double_stored_as_bytes(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"A": numbers(dtype="u1")})
    content = bytearray(path.read_bytes())
    content[144] = 6  # The class of the first variable: double.
    path.write_bytes(content)
    assert_reads(path, numbers(dtype="u1").astype(float))


@pytest.mark.parametrize(("position", "byte"), [(176, 0), (176, 14), (176, 255), (145, 8), (135, 127)])
def test_matlab5_damaged_tags_that_would_crash_scipy(tmp_path, position, byte):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"A": numbers(), "B": numbers()})
    content = bytearray(path.read_bytes())
    content[position] = byte
    path.write_bytes(content)
    assert_refused(f"{path}:A", "corrupt")


def test_matlab5_compressed_with_a_wrong_checksum(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"A": numbers((40, 40))}, do_compression=True)
    content = path.read_bytes()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    assert_refused(path, "corrupt")


def test_matlab5_beside_an_object(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"A": numbers()})
    texts = (struct.pack("=II8s", 1, len(text), text) for text in (b"title", b"MCOS", b"string"))
    body, content = struct.pack("=4I", 6, 8, 17, 0) + b"".join(texts), path.read_bytes()
    path.write_bytes(content[:128] + struct.pack("=II", 14, len(body)) + body + content[128:])
    assert_reads(path, numbers())
    assert_refused(f"{path}:title", "object of class string")


def test_matlab5_other_objects(tmp_path):
    path = tmp_path / "a.mat"
    others = {"text": "12", "cell": np.array([1, "a"], object), "struct": {"a": 1}, "empty": np.zeros((0, 0))}
    scipy.io.savemat(path, others | {"n": 3, "A": numbers()})
    assert_reads(path, numbers())
    for name in others:
        assert_refused(f"{path}:{name}", f"MATLAB {name}" if name != "empty" else "empty MATLAB")
    path.write_bytes(path.read_bytes()[:-20])
    assert_refused(f"{path}:A", "truncated")


@pytest.mark.parametrize("dtype", ["f8", "f2", "i8", "c16"])
def test_jld2_dense(jld, dtype):
    values = numbers(dtype=dtype)
    write_hdf5(jld, as_stored(values.T, ("re", "im")))
    write_hdf5(jld, numbers(), "_types/00000001")
    assert "transposed" in assert_reads(jld, values)


def test_jld2_vector_boolean_and_empty(jld):
    write_hdf5(jld, numbers(5), "v")
    write_hdf5(jld, h5py.Empty(float), "e", {"dimensions": [3, 0]})
    with h5py.File(jld, "a") as file:
        h5py.h5d.create(file.id, b"b", h5py.h5t.STD_B8LE, h5py.h5s.create_simple((7, 13)))
        file["b"][...] = as_stored(numbers(dtype=bool).T)
    assert_reads(f"{jld}:v", numbers((5, 1)))
    assert_reads(f"{jld}:e", np.empty((0, 3)))
    assert_reads(f"{jld}:b", numbers(dtype=bool))


def test_jld2_sparse_and_struct(jld):
    sparse = scipy.sparse.csc_array(with_holes(float))
    with h5py.File(jld, "a") as file:
        parts = {"colptr": sparse.indptr + 1, "rowval": sparse.indices + 1, "nzval": sparse.data}
        references = [file.create_dataset(f"_refs/{name}", data=part).ref for name, part in parts.items()]
        fields = [("m", "i8"), ("n", "i8"), *((name, h5py.ref_dtype) for name in parts)]
        file["S"] = np.array((13, 7, *references), fields)
        file["wrapped"] = np.array((references[0],), [("parent", h5py.ref_dtype)])
    assert "sparse" in assert_reads(jld, with_holes(float))
    assert_refused(f"{jld}:wrapped", "Julia struct (fields parent)")

"""Plain HDF5: every layout and type, and files that are damaged or out of reach."""

import fcntl
import os
import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io

from hpcbpx.errors import InputError
from hpcbpx.io.operands import open_operand
from tests.io.reading import assert_reads, assert_refused, numbers, start_with, whole, write_hdf5


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.h5"


@pytest.mark.parametrize("options", [{}, {"chunks": (4, 3)}])
@pytest.mark.parametrize("dtype", ["?", "i1", ">u2", ">i4", "u8", "f2", ">f2", "f4", ">f8", "c8", ">c16"])
def test_types(path, dtype, options):
    assert assert_reads(write_hdf5(path, numbers(dtype=dtype), **options), numbers(dtype=dtype)) == ""


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((700, 900), {}),  # Several mapped windows.
        ((5, 40_000), {}),  # Rows that are read one by one.
        ((600, 500), {"chunks": (500, 500), "compression": "lzf"}),
        ((700, 600), {"chunks": (600, 500), "compression": "lzf"}),  # Larger than HDF5's cache.
        ((3, 700), {"chunks": (1, 2)}),  # More chunks than one call takes.
        ((13, 7), {"compression": "gzip", "shuffle": True, "fletcher32": True}),
        ((900,), {}),
        ((900,), {"chunks": (2,)}),
        ((0, 4), {}),
        ((4, 0), {}),
        ((0,), {"maxshape": (None,)}),
    ],
)
def test_layouts(path, shape, options):
    values = numbers(shape)
    assert_reads(write_hdf5(path, values, **options), values if len(shape) == 2 else values[:, None])


@pytest.mark.parametrize("options", [{}, {"chunks": True}])
@pytest.mark.parametrize("shape", [(1, 13, 7), (13, 1, 7), (13, 7, 1), (1, 13, 1, 7), (1, 1, 91), (1, 1, 1)])
def test_axes_of_length_one(path, shape, options):
    values = numbers(shape)
    expected = values.reshape(13, 7) if 13 in shape else values.reshape(-1, 1)
    assert "length one" in assert_reads(write_hdf5(path, values, **options), expected)
    for order in "CF":
        np.save(path.with_name("a.npy"), np.asarray(values, order=order))
        assert_reads(path.with_name("a.npy"), expected)
    scipy.io.savemat(path.with_name("a.mat"), {"A": values})
    assert_reads(path.with_name("a.mat"), expected)
    write_hdf5(path, values.T, "M", {"MATLAB_class": "double"}, **options)
    assert_reads(f"{path}:M", expected)
    assert_reads(write_hdf5(start_with(path, b"HDF5-based Julia Data Format"), values.T, **options), expected)


def test_chunks_follow_the_orientation(path):
    write_hdf5(path, numbers(), chunks=(4, 3))
    with open_operand(str(path)) as plain, open_operand(str(path), transpose=True) as transposed:
        assert (plain.chunks, transposed.chunks) == ((4, 3), (3, 4))


def test_user_block_does_not_shift_or_transpose_the_data(path):
    assert_reads(write_hdf5(start_with(path, b"notes"), numbers()), numbers())


def test_bits_that_numpy_would_misread_are_converted_by_hdf5(path):
    shifted = h5py.h5t.STD_I16LE.copy()
    shifted.set_precision(12)
    shifted.set_offset(3)
    with h5py.File(path, "w") as file:
        h5py.h5d.create(file.id, b"A", shifted, h5py.h5s.create_simple((13, 7)))
        file["A"][...] = numbers(dtype="i2")
    assert_reads(path, numbers(dtype="i2"))


def test_vector_of_arrays_is_a_matrix(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", (13,), np.dtype((float, 7)))[...] = numbers()
    assert_reads(path, numbers())


@pytest.mark.parametrize("fields", [("real", "imag"), ("Re", "Im"), ("imag", "real")])
def test_complex_as_two_fields(path, fields):
    values, records = numbers(dtype="c8"), np.empty((13, 7), [(field, ">f4") for field in fields])
    for field in fields:
        records[field] = values.real if field[0] in "rR" else values.imag
    assert_reads(write_hdf5(path, records), values)


def test_plugins_are_loaded_when_a_filter_needs_them(path):
    for name in ("Blosc", "Zstd", "LZ4"):
        write_hdf5(path, np.ones((40, 40), int), name, **getattr(hdf5plugin, name)())
    program = (
        "import sys; from hpcbpx.io.operands import open_operand;"
        "print([int(open_operand(s).read(slice(0, 40), slice(0, 40)).sum()) for s in sys.argv[1:]])"
    )
    command = [sys.executable, "-c", program, *(f"{path}:{name}" for name in ("Blosc", "Zstd", "LZ4"))]
    assert (
        subprocess.run(command, capture_output=True, text=True, timeout=60).stdout == "[1600, 1600, 1600]\n"
    )


@pytest.mark.parametrize(
    ("values", "phrase"),
    [
        (numbers(dtype=np.longdouble), "long double"),
        (numbers(dtype=np.clongdouble), "long double"),
        (np.zeros((2, 2), [("real", "i8"), ("imag", "i8")]), "complex 64-bit integers"),
        (np.zeros((2, 3, 4)), "3-D array (2 × 3 × 4)"),
        (1.5, "single value"),
        (np.array([[b"1", b"2"]]), "is text"),
        (["1", "2"], "is text"),
        (np.zeros(3, [("x", float), ("y", float)]), "records (fields x, y)"),
        (np.zeros(3, "V4"), "opaque"),
        (h5py.Empty("f8"), "without a shape"),
    ],
)
def test_other_objects_are_refused_by_name(path, values, phrase):
    assert_refused(f"{write_hdf5(path, values)}:A", "a.h5:/A", phrase)


def test_128_bit_integers(path):
    wide = h5py.h5t.STD_I64LE.copy()
    wide.set_size(16)
    with h5py.File(path, "w") as file:
        h5py.h5d.create(file.id, b"A", wide, h5py.h5s.create_simple((2, 2)))
    assert_refused(path, "128-bit integers")


def test_broken_links(path):
    write_hdf5(path.with_name("b.h5"), numbers())
    with h5py.File(path, "w") as file:
        file["soft"], file["loop"] = h5py.SoftLink("/gone"), h5py.SoftLink("/loop")
        file["absent"], file["wrong"] = h5py.ExternalLink("c.h5", "/A"), h5py.ExternalLink("b.h5", "/B")
    assert_refused(f"{path}:soft", "broken soft link", "/gone")
    assert_refused(f"{path}:loop", "broken soft link")
    assert_refused(f"{path}:absent/x", "c.h5", "file is missing")
    assert_refused(f"{path}:wrong", "/B in b.h5", "no such object")


@pytest.mark.parametrize("kept", [4, 30, 900, -1])
def test_truncated(path, kept):
    path.write_bytes(write_hdf5(path, numbers()).read_bytes()[:kept])
    assert_refused(path, "a.h5", "truncated")


@pytest.mark.parametrize("columns", [slice(0, 70), slice(3, 5)])
def test_truncated_while_open(path, columns):
    with open_operand(str(write_hdf5(path, numbers((300, 70))))) as operand:
        os.truncate(path, 5000)
        with pytest.raises(InputError, match=r"a\.h5:/A is truncated"):
            operand.read(slice(0, 300), columns)


def test_corrupt_chunk_fails_only_the_blocks_that_need_it(path):
    with h5py.File(write_hdf5(path, numbers(), chunks=(7, 7), compression="gzip"), "a") as file:
        file["A"].id.write_direct_chunk((7, 0), b"not a deflate stream")
    with open_operand(str(path)) as operand:
        np.testing.assert_array_equal(operand.read(slice(0, 7), slice(0, 7)), numbers()[:7])
        with pytest.raises(InputError, match=r"a\.h5:/A is truncated or corrupt"):
            whole(operand)


def test_missing_filter(path):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset(
            "A", (2, 2), float, chunks=(2, 2), compression=399, allow_unknown_filter=True
        )
        dataset.id.write_direct_chunk((0, 0), b"packed")
    assert_refused(path, "filter 399", "HDF5_PLUGIN_PATH")


@pytest.mark.skipif("HDF5_USE_FILE_LOCKING" in os.environ, reason="HDF5's locks may be switched off")
def test_locked_directly_or_behind_a_link(path):
    with h5py.File(path.with_name("links.h5"), "w") as file:
        file["A"] = h5py.ExternalLink("a.h5", "/A")
    with open(write_hdf5(path, numbers())) as writer:
        fcntl.flock(writer, fcntl.LOCK_EX)
        assert_refused(path, "a.h5 is locked")
        assert_refused(path.with_name("links.h5"), "a.h5, which is locked")


def test_left_open_by_a_writer_that_crashed(path):
    with h5py.File(path.with_name("live.h5"), "w", libver="latest") as file:
        file["A"] = numbers()
        file.flush()
        path.write_bytes(path.with_name("live.h5").read_bytes())
    assert_refused(path, "open for writing", "h5clear")


@pytest.mark.parametrize("shape", [(10**6, 10**6), (10**12, 2)])
@pytest.mark.parametrize("chunks", [None, (2, 2)])
def test_enormous_and_never_written(path, shape, chunks):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("A", shape, float, chunks=chunks)
        if chunks:
            dataset[0, 0] = 1
    assert_refused(path, f"declares a {shape[0]} × {shape[1]} matrix", "TiB")


def test_small_and_partly_written(path):
    with h5py.File(start_with(path, b"notes"), "a") as file:
        file.create_dataset("A", (4, 2), float, chunks=(2, 2), fillvalue=3)[:2] = 1
        file.create_dataset("B", (4, 2), float)
    assert "1 of 2 chunks were never written" in assert_reads(
        f"{path}:A", np.repeat([1.0, 3], 4).reshape(4, 2)
    )
    assert "never written" in assert_reads(f"{path}:B", np.zeros((4, 2)))

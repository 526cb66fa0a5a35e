"""Virtual datasets, and cells that nobody wrote. HDF5 itself is the oracle for sound virtual datasets."""

import math
import os
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from h5py import h5d, h5p, h5s, h5t

from tests.io.reading import assert_reads, assert_refused, numbers, start_with, write_hdf5

NAN = np.nan


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stack(path, sources, shape, name="A", axis=0, fill=None, dtype=float, attributes=()):
    """A virtual dataset of equal parts, each the leading `shape` of /A in a source."""
    whole = list(shape)
    whole[axis] *= len(sources)
    layout = h5py.VirtualLayout(tuple(whole), dtype)
    for index, source in enumerate(sources):
        place = (slice(None),) * axis + (slice(index * shape[axis], (index + 1) * shape[axis]),)
        layout[place] = h5py.VirtualSource(source, "A", shape)[: shape[0]]
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset(name, layout, fillvalue=fill).attrs.update(attributes)
    return path


def space(shape, *hyperslabs):
    """The union of (start, count, stride, block) selections, or everything."""
    made = h5s.create_simple(shape, (h5s.UNLIMITED,) * len(shape))
    for index, hyperslab in enumerate(hyperslabs):
        made.select_hyperslab(*hyperslab, op=h5s.SELECT_OR if index else h5s.SELECT_SET)
    return made


def write_virtual(path, shape, mappings):
    properties = h5p.create(h5p.DATASET_CREATE)
    properties.set_fill_value(np.array([-7.0]))
    for target, source, taken in mappings:
        properties.set_virtual(target, source.encode(), b"A", taken)
    with h5py.File(path, "w") as file:
        h5d.create(file.id, b"A", h5t.NATIVE_DOUBLE, space(shape), dcpl=properties)
    return path


def as_hdf5_reads(path):
    with h5py.File(path) as file:
        values = file["A"][()]
    return values.reshape(len(values), -1)


def random_selection(random, cells, rank):
    """A selection of so many cells, regular or not, and the least shape that holds it."""
    if random.random() < 0.3:
        shape = (math.ceil((2 * cells) ** (1 / rank)),) * rank
        picked = np.transpose(np.unravel_index(random.permutation(math.prod(shape))[:cells], shape))
        return shape, [(tuple(cell), (1,) * rank, None, None) for cell in picked]
    factors = np.ones((2, rank), int)
    for prime in (2, 2, 2, 3, 3):
        if cells % prime == 0:
            cells //= prime
            factors[random.integers(2), random.integers(rank)] *= prime
    (count, block), start = factors, random.integers(3, size=rank)
    stride = block + random.integers(3, size=rank)
    return tuple(start + count * stride), [tuple(map(tuple, (start, count, stride, block)))]


@pytest.mark.parametrize("seed", range(25))
def test_random_mappings(seed, monkeypatch):
    random = np.random.default_rng(seed)
    if seed % 2:  # Small enough that scattered cells are read in parts.
        monkeypatch.setattr("hpcbpx.io.formats.hdf5_storage.SLAB_BYTES", 8)
        monkeypatch.setattr("hpcbpx.io.formats.hdf5_mapping.SLAB_BYTES", 64)
    rank, parts = 1 + bool(seed % 5), []
    for index in range(random.integers(1, 4)):
        cells = int(random.choice([1, 6, 24, 72]))
        shape, taken = random_selection(random, cells, int(random.integers(1, 4)))
        write_hdf5(f"{index}.h5", numbers(shape, seed=index), chunks=(1,) * len(shape) if index % 2 else None)
        source = stack(f"over{index}.h5", [f"{index}.h5"], shape) if random.random() < 0.3 else f"{index}.h5"
        parts.append((*random_selection(random, cells, rank), source, space(shape, *taken)))
    shape = tuple(np.max([part[0] for part in parts], axis=0))
    write_virtual("v.h5", shape, [(space(shape, *target), *source) for _, target, *source in parts])
    # HDF5 fills nothing where overlapping mappings have as many cells as the dataset, so fill beforehand.
    expected = np.full(shape, -7.0)
    with h5py.File("v.h5") as file:
        file["A"].read_direct(expected)
    notes, holes = assert_reads("v.h5", expected.reshape(shape[0], -1)), (expected == -7).sum()
    assert f"{holes} of {expected.size} cells" in notes if holes else notes == ""


def test_chosen_rows_and_flattened_frames():
    frames = numbers((9, 4, 5))
    write_hdf5("frames.h5", frames, chunks=(2, 4, 5), compression="gzip")
    layout = h5py.VirtualLayout((4, 20), float)
    layout[:] = h5py.VirtualSource("frames.h5", "A", frames.shape)[[0, 1, 4, 8]]
    with h5py.File("v.h5", "w") as file:
        file.create_virtual_dataset("A", layout)
    assert assert_reads("v.h5", frames[[0, 1, 4, 8]].reshape(4, 20)) == ""


def test_overlapping_mappings_do_not_hide_a_hole():
    write_hdf5("s.h5", numbers((2, 3)))
    write_virtual("v.h5", (4, 3), [(space((4, 3), ((0, 0), (2, 3))), "s.h5", space((2, 3)))] * 2)
    assert "6 of 12 cells" in assert_reads("v.h5", np.vstack([numbers((2, 3)), np.full((2, 3), -7)]))


@pytest.mark.parametrize("lengths", [(4, 4), (4, 3), (5, 2), (0, 2)])
@pytest.mark.parametrize("block", [1, 2])
def test_unlimited_sources_take_turns(lengths, block):
    mappings = []
    for index, length in enumerate(lengths):
        write_hdf5(f"{index}.h5", numbers((length, 3), seed=index), maxshape=(None, 3))
        target = space((0, 3), ((index * block, 0), (h5s.UNLIMITED, 1), (2 * block, 1), (block, 3)))
        mappings.append((target, f"{index}.h5", space((0, 3), ((0, 0), (1, 1), (1, 1), (h5s.UNLIMITED, 3)))))
    expected = as_hdf5_reads(write_virtual("v.h5", (0, 3), mappings))
    notes = assert_reads("v.h5", expected)
    assert (f"{np.argmin(lengths)}.h5:/A is too short" in notes) == (expected == -7).any()


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize("fault", ["short", "narrow", "chunks", "contiguous"])
def test_source_that_lacks_cells(fault, is_nested):
    write_hdf5("first.h5", numbers((4, 3)))
    second = np.full((4, 3), NAN)
    with h5py.File("second.h5", "w") as file:
        if fault in ("short", "narrow"):
            shape = (2, 3) if fault == "short" else (4, 2)
            file["A"] = second[: shape[0], : shape[1]] = numbers(shape)
        elif fault == "chunks":
            file.create_dataset("A", (4, 3), float, chunks=(2, 3), fillvalue=NAN)[:2] = second[:2] = 1
        else:
            file.create_dataset("A", (4, 3), float, fillvalue=NAN)
    path = stack("v.h5", ["first.h5", "second.h5"], (4, 3), fill=NAN)
    notes = assert_reads(
        stack("w.h5", [path], (8, 3)) if is_nested else path, np.vstack([numbers((4, 3)), second])
    )
    assert notes.startswith("warning")
    assert "second.h5" in notes
    assert "first.h5" not in notes


def test_unwritten_chunks_that_are_not_mapped_do_no_harm():
    with h5py.File("s.h5", "w") as file:
        file.create_dataset("A", (100, 3), float, chunks=(2, 3))[:4] = numbers((4, 3))
    assert assert_reads(stack("v.h5", ["s.h5"], (4, 3)), numbers((4, 3))) == ""


def test_contiguous_dataset_that_is_half_written():
    values = numbers((400, 50))
    values[200:] = 0
    with h5py.File("s.h5", "w") as file:
        file.create_dataset("A", values.shape, float)[:200] = values[:200]
    if os.stat("s.h5").st_blocks * 512 >= values.nbytes:
        pytest.skip("this file system has no holes")
    assert "warning: its file has a hole" in assert_reads("s.h5", values)
    assert "s.h5:/A were never written" in assert_reads(stack("v.h5", ["s.h5"], (400, 50)), values)
    assert assert_reads(stack("w.h5", ["s.h5"], (200, 50)), values[:200]) == ""
    assert assert_reads(write_hdf5("zeros.h5", values), values) == ""


def test_whole_source_that_has_grown():
    write_virtual("v.h5", (4, 3), [(space((4, 3)), "s.h5", space((4, 3)))])
    write_hdf5("s.h5", numbers((6, 3)))
    assert "s.h5:/A has grown" in assert_reads("v.h5", numbers((6, 3))[:4])
    os.remove("s.h5")
    write_hdf5("s.h5", numbers((4, 4)))
    assert_refused("v.h5", "s.h5", "4 × 4")


def test_virtual_dataset_that_was_enlarged():
    write_hdf5("s.h5", numbers((2, 3)))
    write_virtual("v.h5", (2, 3), [(space((2, 3), ((0, 0), (2, 3))), "s.h5", space((2, 3)))])
    with h5py.File("v.h5", "a") as file:
        file["A"].id.set_extent((3, 3))
    assert "3 of 9 cells" in assert_reads("v.h5", np.vstack([numbers((2, 3)), [-7] * 3]))


def test_sources_that_are_out_of_reach():
    stack("v.h5", ["s.h5"], (4, 3))
    stack("w.h5", ["v.h5"], (4, 3))
    assert_refused("w.h5", "s.h5, and that file is missing")
    write_hdf5("s.h5", numbers((4, 3)), "B")
    assert_refused("w.h5", "s.h5, which has no dataset A")
    os.truncate("s.h5", 900)
    assert_refused("w.h5", "s.h5, which is truncated")
    os.remove("s.h5")
    write_hdf5("s.h5", numbers((4, 3)), external="raw")
    os.truncate("raw", 50)
    assert_refused("w.h5", "s.h5", "raw, which holds its data, is too short")
    assert_refused(stack("loop.h5", ["loop.h5"], (4, 3)), "form a loop")
    write_hdf5("small.h5", numbers((2, 3)))
    assert_refused(
        write_virtual("all.h5", (4, 3), [(space((4, 3)), "small.h5", space((4, 3)))]), "small.h5", "2 × 3"
    )


def test_sources_in_the_same_file_and_with_odd_names():
    write_hdf5("v.h5", numbers((4, 3)))
    write_hdf5("50%b.h5", numbers((4, 3)))
    stack("v.h5", [".", "50%%b.h5"], (4, 3), "V")
    assert assert_reads(f"{stack('w.h5', ['v.h5'], (4, 3))}", numbers((4, 3))) == ""
    assert assert_reads("v.h5:V", np.vstack([numbers((4, 3))] * 2)) == ""


def test_values_that_the_virtual_type_cannot_hold():
    write_hdf5("s.h5", [[1, 300]])
    assert "cut to int8" in assert_reads(stack("v.h5", ["s.h5"], (1, 2), dtype="i1"), np.int8([[1, 127]]))


def test_attributes_of_the_sources():
    for name, scale in (("a.h5", 0.5), ("b.h5", 0.5), ("c.h5", 2.0)):
        write_hdf5(name, np.int16([[4, -9]]), attributes={"_FillValue": np.int16(-9), "scale_factor": scale})
    assert_reads(stack("v.h5", ["a.h5", "b.h5"], (1, 2), dtype="i2"), np.array([[2, NAN]] * 2))
    assert_reads(stack("over.h5", ["v.h5"], (2, 2), dtype="i2"), np.array([[2.0, 1]] * 2), fill=1)
    notes = assert_reads(stack("w.h5", ["a.h5", "c.h5"], (1, 2), dtype="i2"), np.array([[4, NAN]] * 2))
    assert "warning: scale_factor of its source c.h5:/A was not applied" in notes


def write_half(group, name, values, chunks):
    """Write the first half of a dataset that HDF5 never fills."""
    properties = h5p.create(h5p.DATASET_CREATE)
    properties.set_chunk(chunks)
    properties.set_fill_time(h5d.FILL_TIME_NEVER)
    made = h5d.create(
        group.id, name.encode(), h5t.py_create(values.dtype), space(values.shape), dcpl=properties
    )
    half = len(values) // 2
    h5py.Dataset(made)[:half], values[half:] = values[:half], 0
    return h5py.Dataset(made)


@pytest.mark.parametrize("route", ["plain", "virtual", "matlab", "julia", "sparse", "frame"])
def test_chunks_that_are_never_filled(route):
    values = numbers((8, 1) if route in ("sparse", "frame") else (8, 3))
    header = {"matlab": b"MATLAB 7.3", "julia": b"HDF5-based Julia Data Format"}.get(route, b"")
    with h5py.File(start_with("a.h5", header), "a") as file:
        if route == "sparse":
            file.attrs.update({"encoding-type": "csc_matrix", "shape": (8, 1)})
            file["indptr"], file["indices"] = [0, 8], np.arange(8)
            write_half(file, "data", values[:, 0], (2,))
        elif route == "frame":
            file.attrs.update({"encoding-type": "dataframe", "column-order": ["x"]})
            write_half(file, "x", values[:, 0], (2,))
        else:
            write_half(file, "A", values, (2, 3)).attrs.update(
                {"MATLAB_class": "double"} if route == "matlab" else {}
            )
    path = stack("v.h5", ["a.h5"], (8, 3)) if route == "virtual" else "a.h5"
    assert "never written" in assert_reads(path, values.T if header else values)


def sum_in_new_process(spec, prelude="", **environment):
    program = (
        f"{prelude}\nfrom hpcbpx.io.operands import open_operand\na = open_operand({spec!r})\n"
        "print(a.shape, a.read(*map(slice, (0, 0), a.shape)).sum(), a.notes)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program],
        capture_output=True,
        text=True,
        timeout=60,
        env=os.environ | environment,
    )
    return done.stdout + done.stderr


def test_more_sources_than_open_files():
    mappings = []
    for index in range(60):
        write_hdf5(f"{index}.h5", np.ones((2 + (index == 59), 1)), maxshape=(None, 1))
        grows = [space((0, width), ((0, x), (h5s.UNLIMITED, 1))) for x, width in ((index, 60), (0, 1))]
        mappings.append((grows[0], f"{index}.h5", grows[1]))
    write_virtual("v.h5", (0, 60), mappings)
    printed = sum_in_new_process(
        "v.h5", "import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (24, 24))"
    )
    assert printed.startswith(f"(3, 60) {121 - 59 * 7.0} ")
    assert "56 more" in printed


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_file_system_without_locks(tmp_path):
    failing = "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", "no.so"], input=failing.encode(), check=True, timeout=60
    )
    write_hdf5("data.h5", np.ones((4, 3)))
    with h5py.File("link.h5", "w") as file:
        file["A"] = h5py.ExternalLink("data.h5", "/A")
    stack("v.h5", ["data.h5", "link.h5"], (4, 3))
    assert sum_in_new_process("v.h5", LD_PRELOAD=str(tmp_path / "no.so")) == "(8, 3) 24.0 []\n"

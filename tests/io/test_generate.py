import shlex
import tracemalloc

import numpy as np
import pytest

from hpcbpx.cli import generate
from hpcbpx.cli.main import main
from tests.io.results import ROOT, contents, load


@pytest.fixture(autouse=True)
def _in_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def generated(options):
    assert main(["generate", "A.h5", "--overwrite", *options.split()]) == 0
    return load("A.h5", "/A")


def test_normal_entries_are_numpys_for_that_seed():
    expected = np.random.RandomState(np.random.PCG64(5)).standard_normal((7, 3))
    np.testing.assert_array_equal(generated("--shape 7 3 --seed 5"), expected, strict=True)


@pytest.mark.parametrize(
    "options",
    ["", "--dtype complex64 --kind scaled", "--dtype int8", "--dtype bool", "--range 0 99999999999"],
)
@pytest.mark.parametrize("entries", [7, 50])
def test_values_do_not_depend_on_the_slabs(monkeypatch, options, entries):
    whole = generated(f"--shape 9 23 {options}")
    monkeypatch.setattr(generate, "_SLAB_ENTRIES", entries)
    np.testing.assert_array_equal(generated(f"--shape 9 23 {options}"), whole)


@pytest.mark.parametrize(
    ("options", "dtype", "values"),
    [
        ("--kind integers", "int64", range(-9, 10)),
        ("--dtype uint8", "uint8", range(10)),
        ("--dtype bool", "bool", [False, True]),
        ("--dtype float32 --range -1 1", "float32", [-1, 0, 1]),
        ("--dtype complex128 --range 0 1", "complex128", [0, 1, 1j, 1 + 1j]),
        (f"--dtype uint64 --range {2**64 - 2} {2**64 - 1}", "uint64", [2**64 - 2, 2**64 - 1]),
    ],
)
def test_integers_cover_their_range(options, dtype, values):
    matrix = generated(f"--shape 30 30 {options}")
    assert matrix.dtype == dtype
    assert set(matrix.ravel().tolist()) == set(values)


def test_scaled_columns_span_sixteen_decades():
    spread = generated("--shape 200 17 --kind scaled").std(axis=0)
    assert sorted(np.log10(spread).round()) == list(range(-8, 9))


@pytest.mark.parametrize("shape", [(0, 5), (5, 0)])
def test_empty_shapes(shape):
    assert generated(f"--shape {shape[0]} {shape[1]}").shape == shape


def test_memory_does_not_grow_with_the_matrix(monkeypatch):
    monkeypatch.setattr(generate, "_SLAB_ENTRIES", 10_000)
    tracemalloc.start()
    assert main(["generate", "A.h5", "--shape", "2", "500000", "--kind", "scaled"]) == 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--shape -1 2", "not a whole number"),
        ("--shape 2 2 --seed x", "not a whole number"),
        ("--shape 2 2 --range 3 1", "is empty"),
        ("--shape 2 2 --range 0 128 --dtype int8", "from -128 to 127"),
        ("--shape 2 2 --range 0 99999999 --dtype float32", "to 16777216"),
        ("--shape 2 2 --kind normal --dtype int8", "does not go with"),
        ("--shape 2 2 --kind scaled --range 0 1", "does not go with"),
        ("--shape 99999999999 99999999999", "its disk has"),
    ],
)
def test_bad_options_are_refused(tmp_path, capsys, options, message):
    assert main(["generate", "A.h5", *options.split()]) == 2
    assert message in capsys.readouterr().err
    assert not contents(tmp_path)


def test_the_example_inputs_are_what_their_commands_write(tmp_path):
    (tmp_path / "inputs").mkdir()
    lines = (ROOT / "inputs/README.md").read_text().splitlines()
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("hpcbpx generate")]
    assert len(commands) == 2
    for command in commands:
        assert main(command) == 0
        file, dataset = command[1].split(":")
        np.testing.assert_allclose(load(file, dataset), load(ROOT / file, dataset), rtol=1e-14)

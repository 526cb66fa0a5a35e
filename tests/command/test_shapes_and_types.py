"""Every odd shape and every type, from file to file."""

import json
import sys

import h5py
import numpy as np
import pytest

from tests.api.forms import SHAPES
from tests.command.outcomes import assert_decoded, dataset, report
from tests.launching import ROOT, run, succeeded
from tests.oracle import assert_product, random_matrix

TYPES = [
    "bool",
    "int8",
    "uint8",
    ">i2",
    "uint32",
    "int64",
    "uint64",
    "float16",
    "float32",
    ">f8",
    "c8",
    "c16",
]
MIXED = [("bool", "int16"), ("int8", "float32"), ("int64", "float32"), ("float64", "complex64")]
PLAIN = (41, 199, 53)
CASES = [(shape, "float64", "float64") for shape in SHAPES] + [
    (PLAIN, *types) for types in [*zip(TYPES, TYPES, strict=True), *MIXED]
]
each_case = pytest.mark.parametrize("index", range(len(CASES)), ids=map(str, CASES))


def operands(index):
    (depth, rows, columns), *types = CASES[index]
    rng = np.random.default_rng(index)
    return random_matrix(rng, (depth, rows), types[0]), random_matrix(rng, (depth, columns), types[1])


def job(folder, index):
    path = folder / f"{index}.h5"
    with h5py.File(path, "w") as file:
        file["A"], file["B"] = operands(index)
    return ["multiply", f"{path}:/A", f"{path}:/B", "-o", str(path), "--report", f"{folder}/{index}.json"]


@pytest.fixture(scope="module")
def on_five_ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shapes")
    jobs = [[*job(folder, index), "--straggle", f"{index % 4}:0"] for index in range(len(CASES))]
    (folder / "jobs").write_text(json.dumps(jobs))
    succeeded(run([sys.executable, "-m", "tests.command.many_jobs", folder / "jobs"], 5, cwd=ROOT))
    return folder


@each_case
def test_in_one_process(tmp_path, command, index):
    succeeded(command(job(tmp_path, index)))
    assert_product(dataset(tmp_path / f"{index}.h5"), *operands(index))


@each_case
def test_on_four_nodes_with_a_silent_one(on_five_ranks, index):
    assert_product(dataset(on_five_ranks / f"{index}.h5"), *operands(index))
    if CASES[index][0] == PLAIN:
        assert_decoded(report(on_five_ranks / f"{index}.json"))

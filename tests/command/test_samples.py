"""Public files through the command, on one rank and on several. tests/io/test_read_samples.py has more."""

import json
import os
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.command.outcomes import assert_decoded, assert_failed, dataset, report
from tests.launching import ROOT, hpcbpx, run, succeeded
from tests.oracle import assert_product

GIVEN = os.environ.get("HPCBPX_SAMPLES", "")
FOLDER = Path(GIVEN).absolute()
ENTRIES = {
    f"{file['file']}:{entry['dataset'] or ''}": entry
    for file in (json.loads((FOLDER / "manifest.json").read_text())["files"] if GIVEN else [])
    for entry in file["matrices"]
}
READ = [name for name, entry in ENTRIES.items() if entry["expect"] != "refuse"]

pytestmark = pytest.mark.skipif(not GIVEN, reason="HPCBPX_SAMPLES is not set")


def gram_job(name, output):
    spec = f"{FOLDER}/{name}"
    unmarked = ["--transpose-a", "--transpose-b"] * ("as_stored" in ENTRIES[name])
    return ["multiply", spec, spec, "-o", str(output), "--fill", "0", *unmarked]


def assert_answer(c, name):
    reference = ENTRIES[name]["reference"]
    precision = 2e-5 if c.dtype in (np.float32, np.complex64) else 1e-11
    c = c.astype(complex if c.dtype.kind == "c" else float)
    assert list(c.shape) == reference["ata_shape"]
    found = {
        "fro": np.linalg.norm(c),
        "trace": c.trace(),
        "sum": c.sum(),
        "first": c[0, 0],
        "last": c[-1, -1],
    }
    for key, value in found.items():
        meant = reference[f"ata_{key}"]
        meant = complex(meant["re"], meant["im"]) if isinstance(meant, dict) else meant
        assert value == pytest.approx(meant, rel=precision, abs=0), key


@pytest.fixture(scope="module")
def on_four_ranks(tmp_path_factory):
    """Every other job has its nodes read the file themselves."""
    folder = tmp_path_factory.mktemp("samples")
    jobs = [
        [
            *gram_job(name, folder / f"{index}.h5"),
            *("--straggle", "0:0", "--read-on", ("nodes", "master")[index % 2]),
            *("--report", str(folder / f"{index}.json")),
        ]
        for index, name in enumerate(READ)
    ]
    (folder / "jobs").write_text(json.dumps(jobs))
    succeeded(run([sys.executable, "-m", "tests.command.many_jobs", folder / "jobs"], 4, cwd=ROOT))
    return folder


@pytest.mark.parametrize("name", READ)
def test_on_one_rank(tmp_path, command, name):
    succeeded(command(gram_job(name, tmp_path / "C.h5")))
    assert_answer(dataset(tmp_path / "C.h5"), name)


@pytest.mark.parametrize("name", READ)
def test_on_three_nodes_with_a_silent_one(on_four_ranks, name):
    index = READ.index(name)
    assert_answer(dataset(on_four_ranks / f"{index}.h5"), name)
    facts = report(on_four_ranks / f"{index}.json")
    assert facts["nodes"] == 3
    assert {event["node"] for event in facts["timeline"] if event["kind"] != "cancelled"} <= {1, 2}


@pytest.mark.parametrize("name", [name for name in ENTRIES if name not in READ])
def test_refusal(tmp_path, command, name):
    assert_failed(command(gram_job(name, tmp_path / "C.h5")), 2, f"{ENTRIES[name]['dataset']} is ")
    assert not list(tmp_path.iterdir())


def test_gram_matrix_of_anndata_on_nine_ranks_with_a_silent_node(operands):
    path = FOLDER / "anndata_pbmc_dense.h5ad"
    options = "--ranks-per-node 2 --tolerate 1 --straggle 2:0 --report run.json"
    succeeded(hpcbpx("multiply", f"{path}:/X", f"{path}:/X", "-o", "C.h5", *options.split(), ranks=9))
    with h5py.File(path) as file:
        x = file["X"][()]
    assert_product(dataset(), x, x)
    assert (report()["nodes"], report()["tolerate"]) == (4, 1)
    assert_decoded(report())

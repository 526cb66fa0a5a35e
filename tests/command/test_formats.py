"""Users' own formats through the command: made-up files, and the public ones in $HPCBPX_DATASETS."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray
import zarr

import hpcbpx
from tests.command.outcomes import assert_failed, dataset
from tests.io.genotypes import genotypes, write_bed
from tests.launching import ROOT, run, succeeded

GIVEN = os.environ.get("HPCBPX_DATASETS", "")
FOLDER = Path(GIVEN).absolute()
# Without the datasets there are no parameters, and pytest skips the test.
CASES = json.loads((FOLDER / "manifest.json").read_text())["cases"] if GIVEN else []

FRAME = pd.DataFrame([[1, 2], [3, 5], [4, 9]], ["ann", "bo", "cy"], ["height", "weight"])


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_labelled(expected):
    with xarray.open_dataarray("C.h5") as c:
        assert (list(c.C_rows), list(c.C_columns)) == (list(expected.index), list(expected.columns))
        np.testing.assert_array_equal(c, expected)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['operand']} {case['options']}")
def test_public_dataset(command, case):
    spec = f"{FOLDER}/{case['operand']}"
    succeeded(command(["multiply", spec, spec, "-o", "C.h5", *case["options"].split()]))
    c = dataset()
    precision, c = 2e-5 if c.dtype == np.float32 else 1e-11, c.astype(float)
    found = {
        "norm": np.linalg.norm(c),
        "sum": c.sum(),
        "first": c[0, 0],
        "top_right": c[0, -1],
        "last": c[-1, -1],
    }
    assert list(c.shape) == case["c"]["shape"]
    assert found == pytest.approx({key: case["c"][key] for key in found}, rel=precision)


def test_labels_follow_the_operands(command):
    FRAME.to_csv("a.csv")
    FRAME.T.to_csv("t.csv")
    for line, expected in [
        ("a.csv a.csv", FRAME.T @ FRAME),
        ("t.csv t.csv --transpose-a --transpose-b", FRAME.T @ FRAME),
        ("a.csv t.csv --no-transpose", FRAME @ FRAME.T),
    ]:
        assert "warning" not in succeeded(command(f"multiply {line} -o C.h5 --overwrite")).stderr
        assert_labelled(expected)


def test_rows_in_another_order_get_a_warning(command):
    FRAME.to_csv("a.csv")
    FRAME.iloc[[0, 2, 1]].to_csv("b.csv")
    said = succeeded(command("multiply a.csv b.csv -o C.h5")).stderr
    assert said.count("row 2 is 'bo' in A and 'cy' in B") == 1
    for a, b in (("a.csv", "b.csv"), (FRAME, FRAME.iloc[[0, 2, 1]])):
        with pytest.warns(UserWarning, match="row 2 is 'bo' in A and 'cy' in B"):
            hpcbpx.multiply(a, b)


def test_labels_of_objects_in_python():
    hpcbpx.multiply(FRAME, xarray.DataArray(FRAME.add_prefix("x ")), out="C.h5")
    assert_labelled(FRAME.T @ FRAME.add_prefix("x "))


def test_a_pattern_must_not_match_the_output(command):
    succeeded(command("generate part1.h5:/C --shape 5 3"))
    succeeded(command("multiply *.h5 *.h5 -o C.h5"))
    assert_failed(command("multiply *.h5 *.h5 -o C.h5 --overwrite"), 2, "matches the output C.h5")


def test_nodes_read_every_format_themselves(tmp_path):
    counts = genotypes((90, 200))
    x = np.nan_to_num(counts)
    for index, part in enumerate(np.split(counts, 3)):
        write_bed(Path(f"chr{index}.bed"), part)
    pd.DataFrame(counts).to_csv("x.csv.gz")
    scipy.sparse.save_npz("x.npz", scipy.sparse.coo_array(x))
    zarr.create_array("x.zarr", data=x, chunks=(40, 64))
    specs = [f"{tmp_path}/{name}" for name in ("chr*.bed", "x.csv.gz", "x.npz", "x.zarr")]
    options = ["--fill", "0", "--read-on", "nodes"]
    jobs = [
        ["multiply", spec, specs[n - 1], "-o", f"{tmp_path}/{n}.h5", *options] for n, spec in enumerate(specs)
    ]
    Path("jobs").write_text(json.dumps(jobs))
    succeeded(run([sys.executable, "-m", "tests.command.many_jobs", tmp_path / "jobs"], 3, cwd=ROOT))
    for n in range(len(specs)):
        np.testing.assert_allclose(dataset(f"{n}.h5"), x.T @ x, rtol=1e-12)

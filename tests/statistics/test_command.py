"""The statistics as users run them: the manual's recipes, others' answers, real ranks, and resuming."""

import json
import os
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest

from hpcbpx.io.result import ResultFile
from tests.command.conftest import command  # noqa: F401
from tests.io.genotypes import genotypes, write_bed
from tests.launching import HPCBPX, run, succeeded
from tests.shipping.test_manual import examples
from tests.statistics.oracle import relationship

# ruff: noqa: F811
X = np.random.default_rng(0).standard_normal((150, 70)) + 280


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)


def result(path="C.h5"):
    with h5py.File(path) as file:
        return file["C"][...]


def test_the_recipes_of_the_manual(command):
    counts = genotypes((60, 21), 0.05)
    for number, part in zip((1, 2, 10), np.split(counts, 3), strict=True):
        write_bed(Path(f"chr{number}.bed"), part)
    table = pd.DataFrame(X[:, :8], [f"s{n}" for n in range(150)], [f"g{n}" for n in range(8)])
    table = table.mask(table > 281)
    table.to_csv("expression.csv")
    with netCDF4.Dataset("climate.nc", "w") as file:
        axes = file.createDimension("time", 150), file.createDimension("place", 70)
        file.createVariable("temperature", "f8", axes)[:] = X
    for ranks, program in examples("docs/statistics.md"):
        done = command(program[len(HPCBPX) :]) if program[: len(HPCBPX)] == HPCBPX else run(program, ranks)
        assert "warning" not in succeeded(done).stderr.lower()
    np.testing.assert_allclose(result("K.h5"), relationship(counts), atol=1e-13)
    np.testing.assert_allclose(result("R.h5"), table.fillna(table.mean()).corr(), atol=1e-13)


@pytest.mark.skipif("HPCBPX_DATASETS" not in os.environ, reason="set HPCBPX_DATASETS to the public data sets")
def test_public_data_sets(command):
    datasets = Path(os.environ["HPCBPX_DATASETS"])
    cases = [
        x for x in json.loads((datasets / "manifest.json").read_text())["cases"] if "stat" in x["options"]
    ]
    assert cases
    for case in cases:
        words = ["multiply", str(datasets / case["operand"]), *case["options"].split()]
        succeeded(command([*words, "-o", "C.h5", "--overwrite"]))
        c = result()
        facts = {"norm": np.linalg.norm(c), "sum": c.sum(), "first": c[0, 0], "top_right": c[0, -1]}
        assert list(c.shape) == case["c"].pop("shape")
        assert facts | {"last": c[-1, -1]} == pytest.approx(case["c"], rel=1e-11)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("x.npy -o C.h5", X.T @ X),
        ("x.npy -o C.h5 x.npy --center", np.cov(X.T) * 149),
        ("x.npy -o C.h5 --transpose-a --statistic correlation", np.corrcoef(X)),
        ("x.npy x.npy -o C.h5 --no-transpose --transpose-b --statistic covariance", np.cov(X)),
    ],
)
def test_b_is_a_if_it_is_left_out(command, words, expected):
    succeeded(command(f"multiply {words}"))
    np.testing.assert_allclose(result(), expected, atol=1e-11)


def test_nodes_read_and_transform_their_own_blocks(command):
    counts = genotypes((60, 210), 0.05)
    write_bed(Path("x.bed"), counts)
    how = "--read-on nodes --ranks-per-node 1 --straggle 1:0 --report run.json"
    succeeded(command(f"multiply x.bed -o C.h5 --statistic relationship {how}", ranks=4))
    np.testing.assert_allclose(result(), relationship(counts), atol=1e-13)
    report = json.loads(Path("run.json").read_text())
    assert report["recovered_fraction"] > 0
    assert report["bytes_sent"] == 0


@pytest.mark.parametrize("statistic", ["correlation", "relationship"])
def test_resuming_in_the_middle_of_a_tile(command, monkeypatch, statistic):
    counts = genotypes((150, 70), 0.1)
    write_bed(Path("x.bed"), counts)
    name, expected = (
        ("x.npy", np.corrcoef(X.T)) if statistic == "correlation" else ("x.bed", relationship(counts))
    )
    line, save, saved = f"multiply {name} -o C.h5 --memory 150K --report run.json", ResultFile.save, []

    def save_then_stop(self, unfinished):
        save(self, unfinished)
        saved.append(unfinished)
        if unfinished.columns.start:
            raise KeyboardInterrupt("SIGINT")

    with monkeypatch.context() as patch:
        patch.setattr(ResultFile, "save", save_then_stop)
        assert command(f"{line} --statistic {statistic}").returncode == 1
    refused = command(f"{line} --statistic cosine --resume")
    assert refused.returncode == 2
    assert "differs from the checkpoint" in refused.stderr
    assert "resuming" in succeeded(command(f"{line} --statistic {statistic} --resume")).stdout
    np.testing.assert_allclose(result(), expected, atol=1e-13)


def test_a_constant_column_is_named_once(command):
    np.save("x.npy", np.c_[X, np.ones(150)])
    done = succeeded(command("multiply x.npy -o C.h5 --statistic correlation --memory 150K -q"))
    assert done.stderr.count("warning: in column 70 of A") == len(done.stderr.splitlines()) == 1

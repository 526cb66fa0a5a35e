"""examples/pca.py, run as its users run it."""

import re
import runpy
import signal
import sys
import time

import h5py
import numpy as np
import pytest

from tests.faults.jobs import Job
from tests.launching import HPCBPX, ROOT

PCA = ROOT / "examples/pca.py"


def assert_pca(path, x, count):
    centred = x - x.mean(axis=0)
    _, s, vt = np.linalg.svd(centred, full_matrices=False)
    with np.load(path) as found:
        signs = np.sign((found["components"] * vt[:count]).sum(axis=1))
        np.testing.assert_allclose(found["mean"], x.mean(axis=0), atol=1e-11)
        np.testing.assert_allclose(found["variance"], s[:count] ** 2 / (len(x) - 1), rtol=1e-10)
        np.testing.assert_allclose(found["components"], signs[:, None] * vt[:count], atol=1e-8)
        np.testing.assert_allclose(found["scores"], centred @ vt[:count].T * signs, atol=1e-6)


def test_the_pca_survives_a_node_that_is_killed_during_the_solve(tmp_path):
    # Noise has close singular values, so the solver needs hundreds of products.
    x = np.random.default_rng(0).standard_normal((1500, 400)) + np.linspace(-5, 5, 400)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["X"] = x
    words = ["data.h5:/X", "6", "pca.npz", "--tolerate=1", "--ranks-per-node=1"]
    with Job(tmp_path, 4, [*HPCBPX, "run", PCA, *words]) as job:
        assert job.wait_until(job.survey, 0.1), job.output
        assert job.wait_until(lambda: "loaded 1500 observations" in job.output), job.output
        (tmp_path / "data.h5").unlink()  # so the lost part can only be decoded, and not read again
        time.sleep(0.03)
        assert job.strike(2, signal.SIGKILL)
        assert not (tmp_path / "pca.npz").exists()
        assert job.wait() == 0, job.output
        assert re.search(r"nodes: \w+, (silent|lost), \w+\n[1-9]\d*% of the last product", job.output), (
            job.output
        )
        assert not job.leftovers()
    assert_pca(tmp_path / "pca.npz", x, 6)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("absent.npy 1 pca.npz", "no such file"),
        ("x.npy 4 pca.npz", "at most 3"),
        ("x.npy 1 x.npy", "must be a new file"),
        ("x.npy 1 absent/pca.npz", "a folder that exists"),
        ("x.npy 1 pca.npz", "missing or infinite"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(tmp_path, monkeypatch, words, message):
    np.save(tmp_path / "x.npy", np.diag([1, 2, 3, np.nan]))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["pca.py", *words.split()])
    with pytest.raises(SystemExit, match=message):
        runpy.run_path(PCA, run_name="__main__")
    assert [path.name for path in tmp_path.iterdir()] == ["x.npy"]

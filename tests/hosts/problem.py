"""A product in files with awkward names, and its known answer."""

import json

import h5py
import numpy as np

A, B, C = "A $(touch x) *.h5", "it's; B.h5", 'C "out" %j.h5'


class Problem:
    def __init__(self, parent, depth=512, rows=768, columns=512):
        self.directory = parent.resolve() / "my runs"
        self.directory.mkdir()
        # Whole numbers, so that NumPy's product is exact.
        rng = np.random.default_rng(5)
        self._a, self._b = (rng.integers(-99, 100, (depth, n)).astype(float) for n in (rows, columns))
        for name, values in ((A, self._a), (B, self._b)):
            with h5py.File(self.directory / name, "w") as file:
                file["M"] = values
        self.operand_bytes = self._a.nbytes + self._b.nbytes
        self.words = [A, B, "-o", C]
        self.output = self.directory / C
        self.journal = self.directory / f".{C}.hpcbpx-journal"

    def rounds_recorded(self):
        return max(self.journal.read_bytes().count(b"\n") - 1, 0)

    def log(self):
        return "".join(path.read_text(errors="replace") for path in self.directory.glob("*.out"))

    def assert_solved(self):
        with h5py.File(self.output) as file:
            error = np.abs(file["C"][()] - self._a.T @ self._b)
        assert (error <= 2e-13 * np.outer(*(np.linalg.norm(x, axis=0) for x in (self._a, self._b)))).all()
        assert [path.name for path in self.directory.glob(".*")] == []
        assert not (self.directory / "x").exists()

    def assert_decoded_without(self, rank):
        self.assert_solved()
        report = self.report()
        assert report["recovered_fraction"] > 0
        assert any(rank in node["lost_ranks"] for node in report["node_details"])

    def assert_nothing_written(self):
        assert [path.name for path in self.directory.iterdir() if C in path.name] == []

    def report(self, pattern="*.json"):
        (path,) = self.directory.glob(pattern)
        return json.loads(path.read_text())


def lasting(nodes):
    """Options that stretch the job over many rounds, without using the processor."""
    return ["--memory=8M", *(f"--straggle={node}:0.3" for node in range(nodes))]

import numpy as np
import pytest

from tests.faults.jobs import is_product, read_result, write_operands


class Problem:
    """Operands on disk, large enough that a job outlasts the time that a test needs to strike."""

    def __init__(self, directory):
        self.directory = directory
        self.a, self.b = np.random.default_rng(0).standard_normal((2, 900, 900))
        write_operands(directory, self.a, self.b)

    def assert_solved(self, job):
        assert job.wait() == 0, job.output
        assert is_product(read_result(self.directory), self.a, self.b)
        assert not job.leftovers()
        return job.report

    def assert_failed(self, job, status=1):
        assert job.wait() == status, job.output
        assert job.output.count("hpcbpx: error:") == 1, job.output
        assert "Traceback" not in job.output
        assert not (self.directory / "C.h5").exists()
        assert not job.leftovers()


@pytest.fixture
def problem(tmp_path):
    return Problem(tmp_path)

"""A job that cannot fit is refused before it computes, with the numbers."""

import re

import numpy as np

from tests.faults.jobs import Multiplication, write_operands

SIZE = r"[\d.]+ [KMGTP]iB"


def test_a_result_larger_than_the_disk_is_refused(problem):
    write_operands(problem.directory, *np.ones((2, 1, 10_000_000), np.float32))
    with Multiplication(problem.directory, 2, "--memory=4G") as job:
        problem.assert_failed(job, status=2)
        assert re.search(rf"needs 36\d[\d.]* TiB.*{SIZE} free", job.output), job.output


def test_a_budget_too_small_for_a_round_is_refused(problem):
    with Multiplication(problem.directory, 2, "--memory=8K") as job:
        problem.assert_failed(job, status=2)
        assert re.search(rf"budget of 8[.0]* KiB is too small.* needs about {SIZE}", job.output), job.output

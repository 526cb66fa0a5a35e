"""A job that cannot fit is refused before it computes, with the numbers. A long one stays small."""

import json
import re
import tracemalloc

import numpy as np

from hpcbpx.engine.tally import Tally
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


def test_the_timeline_of_a_long_job_takes_little_of_the_budget():
    budget = 64 << 20
    tracemalloc.start()
    try:
        tally = Tally.within(budget)
        for batch in range(20_000):
            tally.record(0, 1, "data", batch / 7, batch / 3)
        keys = "node", "rank", "kind", "start", "end"
        json.dumps([dict(zip(keys, event, strict=True)) for event in tally.timeline], indent=1)
        assert tally.timeline
        assert tracemalloc.get_traced_memory()[1] < budget / 8
    finally:
        tracemalloc.stop()

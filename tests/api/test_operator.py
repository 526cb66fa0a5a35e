"""`resident.operator` in one process. tests/mpi/ranks_operator.py runs the same checks on several ranks."""

import pytest

import hpcbpx
from tests.api.operators import CHECKS


@pytest.mark.parametrize("check", CHECKS)
def test_in_one_process(check, tmp_path):
    with hpcbpx.Cluster() as cluster:
        check(cluster, tmp_path)

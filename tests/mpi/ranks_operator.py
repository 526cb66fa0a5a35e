import pytest

import hpcbpx
from tests.api.operators import CHECKS

pytestmark = pytest.mark.mpi


def test_operator_on_nodes_of_two_ranks(comm, tmp_path):
    with hpcbpx.Cluster(comm, ranks_per_node=2) as cluster:
        for check in CHECKS if cluster else ():
            check(cluster, tmp_path)

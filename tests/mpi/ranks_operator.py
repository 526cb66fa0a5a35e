import re

import numpy as np
import pytest

import hpcbpx
from tests.api.operators import CHECKS, assert_applied

pytestmark = pytest.mark.mpi


def test_operator_on_nodes_of_two_ranks(comm, tmp_path):
    with hpcbpx.Cluster(comm, ranks_per_node=2) as cluster:
        for check in CHECKS if cluster else ():
            check(cluster, tmp_path)


def test_residents_share_the_memory_of_the_cluster(comm):
    matrix = np.ones((600, 500))  # the one node has room for it once
    options = {"ranks_per_node": comm.size - 1, "tolerate": 0}
    advice = None
    with hpcbpx.Cluster(comm, memory="4M", **options) as cluster:
        if cluster is not None:
            first = cluster.load(matrix).operator
            with pytest.warns(UserWarning, match="to the Cluster, close the other resident") as caught:
                cluster.load(matrix)
            advice = re.search(r'memory="(\w+)"', str(caught[0].message))[1]
            assert_applied(first @ matrix[0], matrix, matrix[0])
            del first  # never closed, as when a notebook's cell is run again
            assert_all_fit(cluster, matrix, 1)
    with hpcbpx.Cluster(comm, memory=comm.bcast(advice), **options) as cluster:
        if cluster is not None:
            assert_all_fit(cluster, matrix, 2)


def assert_all_fit(cluster, matrix, copies):
    for a in [cluster.load(matrix).operator for _ in range(copies)]:
        assert_applied(a @ matrix[0], matrix, matrix[0])
        assert cluster.report["resident"]["fraction"] == 1

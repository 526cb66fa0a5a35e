"""`resident.operator` on real ranks, which are frozen, thawed and killed from outside."""

import os
import signal
import threading
import time

import numpy as np
import psutil
import pytest

import hpcbpx
from tests.api.operators import assert_applied, assert_operator, assert_solvers, definite_matrix
from tests.api.test_own_ranks import Traces, scratch  # noqa: F401

MATRIX = definite_matrix()


def multiply_until(cluster, a, condition):
    """A rebuild moves only while products run. Each of them is checked."""
    deadline = time.monotonic() + 40
    while True:
        assert_applied(a @ MATRIX[0], MATRIX, MATRIX[0])
        assert_applied(a.T @ MATRIX[1], MATRIX.T, MATRIX[1])
        if condition(report := cluster.report):
            return
        assert time.monotonic() < deadline, report
        time.sleep(0.1)


def states(report):
    return [node["state"] for node in report["node_details"]]


def tolerates_a_loss(report):
    return report["resident"]["tolerate"] == 1


def check_ctrl_c_during_load(cluster, ranks):
    """With every worker frozen, the load cannot end before the signal."""
    for worker in ranks[1:]:
        worker.suspend()
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        cluster.load(np.ones((600, 500)))
    for worker in ranks[1:]:
        worker.resume()


@pytest.mark.usefixtures("scratch")
def test_solvers_outlast_more_losses_than_are_tolerated_at_once():
    older = psutil.Process().children(recursive=True)
    with hpcbpx.Cluster(ranks=5, ranks_per_node=1, tolerate=1) as cluster:
        ranks = [process for _, process in sorted(Traces(older=older).ranks.items())]
        check_ctrl_c_during_load(cluster, ranks)
        a = cluster.load(MATRIX).operator
        multiply_until(cluster, a, lambda report: states(report) == ["ok"] * 4 and tolerates_a_loss(report))

        for rank, strike in ((1, "suspend"), (2, "kill"), (3, "kill")):
            getattr(ranks[rank], strike)()
            assert_applied(a @ MATRIX[0], MATRIX, MATRIX[0])
            assert cluster.report["recovered_fraction"] > 0
            assert cluster.report["reassigned_fraction"] == 0
            assert not tolerates_a_loss(cluster.report)
            assert_solvers(a, MATRIX)
            multiply_until(cluster, a, tolerates_a_loss)
            assert_operator(a, MATRIX)
            if strike == "suspend":
                ranks[rank].resume()
                multiply_until(cluster, a, lambda report: states(report) == ["ok"] * 4)

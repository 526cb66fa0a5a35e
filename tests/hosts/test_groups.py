"""Two groups on hosts of their own, over TCP."""

from tests.hosts.problem import Problem, lasting
from tests.hosts.sandbox import LIMIT_SECONDS, wait_for

RANKS = (1, 1, 1, 1, 1)


def test_no_matrix_passes_through_rank_0(network, every_transport, tmp_path):
    problem = Problem(tmp_path, 1200, 1200, 1200)
    assert network.multiply(every_transport, RANKS, problem, "--groups=2").wait(LIMIT_SECONDS) == 0
    problem.assert_solved()
    network.assert_nothing_left(problem)
    assert "warning" not in problem.log()
    assert {tile["group"] for tile in problem.report()["tile_details"]} == {0, 1}
    # By the switch's count, which includes the launcher's traffic.
    received = network.run("ip", "netns", "exec", "head", "cat", "/sys/class/net/eth0/statistics/rx_bytes")
    moved = network.bytes_sent_by("head") + int(received)
    assert moved < 0.02 * 1.5 * problem.operand_bytes


def test_a_master_whose_link_is_cut_is_done_without(network, transport, problem):
    job = network.multiply(transport, RANKS, problem, "--groups=2", *lasting(4))
    network.after_first_round(problem, lambda: network.cut("ash"))
    wait_for((problem.directory / "report.json").exists, "the result")
    problem.assert_solved()
    assert problem.report()["node_details"][0]["lost_ranks"] == [1]
    network.mend("ash")
    assert job.wait(LIMIT_SECONDS) == 0

"""Jobs without faults, across hosts and over TCP."""

import pytest

from tests.hosts.network import HOSTS
from tests.hosts.sandbox import LIMIT_SECONDS


def solve(network, transport, ranks, problem, *options):
    assert network.multiply(transport, ranks, problem, *options).wait(LIMIT_SECONDS) == 0
    problem.assert_solved()
    network.assert_nothing_left(problem)
    return problem.report()


def test_nodes_are_found_by_host(network, every_transport, problem):
    report = solve(network, every_transport, (2, 2, 1), problem, "--straggle=2:0")
    nodes = [(node["host"], node["ranks"]) for node in report["node_details"]]
    assert nodes == [("head", [1]), ("ash", [2, 3]), ("birch", [4])]
    assert report["tolerate"] == 1
    assert report["recovered_fraction"] > 0.15


def test_nodes_relay_operands(network, transport, problem):
    report = solve(network, transport, (1, 1, 1, 1, 1), problem, "--memory=8M")
    assert report["bytes_relayed"] > 0
    # By the switch's count: workers sent more than their answers, and the master little beyond its own part.
    by_workers = sum(network.bytes_sent_by(host) for host in HOSTS[1:])
    assert by_workers > report["bytes_received"] + report["bytes_relayed"] / 2
    assert network.bytes_sent_by("head") < 1.1 * report["bytes_sent"] + report["bytes_relayed"] / 2


def test_nodes_read_from_a_shared_file_system(network, transport, problem):
    report = solve(network, transport, (1, 1, 1), problem, "--read-on=nodes")
    assert report["bytes_read_by_nodes"] >= problem.operand_bytes
    assert network.bytes_sent_by("head") < problem.operand_bytes / 5


@pytest.mark.parametrize(
    ("library", "launcher", "words"),
    [
        ("openmpi", "mpich", "MPICH's mpiexec (Hydra), which does not match the MPI library, Open MPI"),
        ("mpich", "openmpi", "Open MPI's mpiexec, which does not match the MPI library, MPICH"),
    ],
    ids=["hydra", "prterun"],
)
def test_the_other_librarys_mpiexec_is_refused(network, problem, library, launcher, words):
    assert network.multiply(library, (2, 1), problem, launcher=launcher).wait(LIMIT_SECONDS) == 2
    assert problem.log().count("hpcbpx: error:") == 1
    assert words in problem.log()
    problem.assert_nothing_written()
    network.assert_nothing_left(problem)

"""Whole products on slow links, in virtual time."""

import math

import numpy as np
import pytest

from hpcbpx.engine.report import make_report
from hpcbpx.engine.setting import Setting
from hpcbpx.engine.tally import Tally
from hpcbpx.errors import RunError
from hpcbpx.numerics.floats import Floats
from hpcbpx.options import Options
from hpcbpx.plan import sparsity
from hpcbpx.plan.work import Shape
from hpcbpx.protocol.messages import Prepare
from hpcbpx.scheduler import settings
from hpcbpx.simulate.virtual import Behaviour, Machine, NoNumbers, virtual_coordinator, virtual_layout
from tests.engine.test_sparse import product, scattered, sparse
from tests.engine.virtual import checking_invariants, cluster, multiply, run
from tests.oracle import assert_product, random_matrix

GIGABIT = Machine(flops=9e9, bandwidth=120e6, latency=1e-3, copy_rate=2e9)
SQUARE, DEEP, WIDE = (6144, 6144, 6144), (300_000, 400, 400), (500, 12_000, 12_000)
DAYS = {
    "good": Behaviour(),
    "slow": Behaviour(0.2),
    "frozen": Behaviour(frozen_from=0),
    "frozen while it relays": Behaviour(frozen_from=1.0),
    "slow link": Behaviour(link=0.1),
}


def six_nodes(third):
    return virtual_coordinator(virtual_layout([1] * 6, 64 << 30), GIGABIT, {3: third}, numbers=False)


def report_of(shape, third, **options):
    return report_on(six_nodes(third), shape, **options)


def report_on(coordinator, shape, **options):
    layout = coordinator.layout
    chosen = Options().updated({"tolerate": 2} | options)
    setting, tally = Setting.of(layout, chosen, Shape(*shape), Floats(np.dtype("f8"))), Tally()
    coordinator.run(setting.round(setting.plan(Shape(*shape), False), {0: 0, 1: 1}), NoNumbers(), tally)
    return make_report(coordinator.scheduler.state, setting, Shape(*shape), tally, 0, coordinator.link.now())


def operand_bytes(shape):
    return 8 * shape[0] * (shape[1] + shape[2])


@pytest.mark.parametrize("day", DAYS)
def test_the_master_sends_each_byte_about_once_and_the_link_hides_behind_the_gemms(day):
    report = report_of(SQUARE, DAYS[day])
    assert report["bytes_sent"] < (1.1 if day == "good" else 1.25) * operand_bytes(SQUARE)
    computing = 2 * math.prod(SQUARE) / GIGABIT.flops / (6 if day == "good" else 5)
    on_cores = GIGABIT.sending_seconds(operand_bytes(SQUARE))  # each node takes B in and passes it on
    assert report["seconds"] < 1.1 * computing + on_cores + 0.4 * operand_bytes(SQUARE) / GIGABIT.bandwidth
    assert report["reassigned_fraction"] == 0
    assert report["recovered_fraction"] > 0.1 or day == "good"


@pytest.mark.parametrize("day", DAYS)
@pytest.mark.parametrize("shape", [DEEP, WIDE], ids=["deep", "wide"])
def test_where_the_masters_link_is_the_limit_it_carries_little_twice(shape, day):
    report = report_of(shape, DAYS[day])
    least = max(operand_bytes(shape), 8 * shape[1] * shape[2]) / GIGABIT.bandwidth
    assert report["seconds"] < 1.15 * least


@pytest.mark.parametrize("day", DAYS)
def test_only_a_slow_link_is_called_one(day):
    nodes = report_of(SQUARE, DAYS[day])["node_details"]
    assert [node["slow_link"] for node in nodes] == [False, False, day == "slow link", False, False, False]
    assert nodes[2]["state"] == {"good": "ok", "slow": "slow", "slow link": "slow"}.get(day, "silent")
    if day == "slow link":
        assert nodes[2]["link_bytes_per_second"] == pytest.approx(12e6, rel=0.3)


def test_parity_that_the_master_sums_costs_a_fraction_of_the_bytes():
    auto, nodes = (report_of(SQUARE, DAYS["frozen"], encode_on=where) for where in ("auto", "nodes"))
    more = [report["bytes_sent"] - operand_bytes(SQUARE) for report in (auto, nodes)]
    assert more[0] < more[1] / 2


@pytest.mark.parametrize("sizes", [5, [2, 1, 3]])
@pytest.mark.parametrize("freezes_at", [0, 0.01])
def test_slices_make_the_right_product_whenever_a_node_freezes(sizes, freezes_at, monkeypatch):
    monkeypatch.setattr(settings, "SLICE_BYTES", 50_001)  # slices end inside rows and inside numbers
    monkeypatch.setattr(settings, "SLICE_SECONDS", 0)
    rng = np.random.default_rng(1)
    a, b = random_matrix(rng, (150, 400), "f8"), random_matrix(rng, (150, 1200), "f8")
    frozen = {3: Behaviour(frozen_from=freezes_at)}
    machine = Machine(flops=1e9, bandwidth=1e8)
    c, report = multiply(checking_invariants(cluster(sizes, frozen, machine=machine)), a, b, relay="on")
    assert_product(c, a, b)
    assert report["bytes_relayed"] > b.nbytes / 2
    assert report["recovered_fraction"] > 0


def test_nodes_are_told_to_get_their_pages_once():
    coordinator, told = cluster(3, machine=Machine(), memory=1 << 30), []
    send = coordinator.link.send
    coordinator.link.send = lambda rank, orders, pieces: (told.extend(orders), send(rank, orders, pieces))
    a, b = np.ones((3000, 1200)), np.ones((3000, 100))
    for _ in range(2):
        multiply(coordinator, a, b, scheme="uncoded")
    prepared = [order.part for order in told if isinstance(order, Prepare)]
    assert prepared == [range(a.nbytes // 3 + b.nbytes)] * 3


def test_a_healthy_node_is_not_called_silent_for_a_slice_that_a_frozen_one_owes_it():
    coordinator = six_nodes(Behaviour(frozen_from=0.2))
    report_on(coordinator, SQUARE)
    assert any(worker.overdue for rank, worker in coordinator.scheduler.state.workers.items() if rank != 3)
    states = [node["state"] for node in report_on(coordinator, (1, 1, 1), tolerate=0)["node_details"]]
    assert "idle" in states
    assert [node for node, state in enumerate(states) if state == "silent"] == [2]


@pytest.mark.parametrize("direct", [False, True], ids=["sent", "read by nodes"])
def test_sparse_pieces_travel_in_slices_round_a_frozen_node(direct, monkeypatch):
    monkeypatch.setattr(sparsity, "SMALL_PRODUCT", 0)
    monkeypatch.setattr(settings, "SLICE_BYTES", 1001)
    monkeypatch.setattr(settings, "SLICE_SECONDS", 0)
    a, b = scattered((300, 200), density=0.02), scattered((300, 250), density=0.02, seed=1)
    coordinator = checking_invariants(cluster([1, 2, 1, 1], {4: Behaviour(frozen_from=1e-4)}))
    c, report = run(product(coordinator, sparse(a), sparse(b), direct, relay="on"))
    assert_product(c, a, b)
    assert report["bytes_read_by_nodes" if direct else "bytes_relayed"] > 0


def test_the_timeout_names_only_the_node_that_froze_while_it_relayed():
    coordinator = six_nodes(Behaviour(frozen_from=0.2))
    with pytest.raises(RunError, match=r"for 5 s; still waiting for results from node 2 \(host2\);"):
        report_on(coordinator, (2048, 2048, 6144), scheme="uncoded", tolerate=0, timeout=5)
    assert coordinator.link.now() < 10

"""The master's decisions, in virtual time, where they are exactly repeatable."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcbpx import RunError
from hpcbpx.engine.setting import Setting
from hpcbpx.engine.tally import Tally
from hpcbpx.numerics.floats import Floats
from hpcbpx.options import Options
from hpcbpx.plan.work import Role, Shape
from hpcbpx.simulate.virtual import Behaviour, Machine, NoNumbers, virtual_coordinator, virtual_layout
from tests.engine.campaign import run_case, spoil
from tests.engine.virtual import cluster, multiply
from tests.oracle import assert_product, random_matrix

FREE_TRANSFERS = Machine(flops=25e9, bandwidth=1e13, copy_rate=1e13)


def operands(shape=(20, 96, 40), dtype="f8", seed=0):
    rng = np.random.default_rng(seed)
    return (random_matrix(rng, (shape[0], width), dtype) for width in shape[1:])


def time_alone(speeds, shape=(6144, 6144, 6144), **options):
    """Returns the finish time over the ideal, and the tally."""
    layout = virtual_layout([1] * len(speeds), 64 << 30)
    behaviours = {rank: Behaviour(s) if s else Behaviour(frozen_from=0) for rank, s in enumerate(speeds, 1)}
    coordinator = virtual_coordinator(layout, FREE_TRANSFERS, behaviours, numbers=False)
    setting = Setting.of(layout, Options().updated(options), Shape(*shape), Floats(np.dtype("f8")))
    tally = Tally()
    coordinator.run(setting.round(setting.plan(Shape(*shape), False), {0: 0, 1: 1}), NoNumbers(), tally)
    return coordinator.link.now() * FREE_TRANSFERS.flops * sum(speeds) / (2 * math.prod(shape)), tally


@pytest.mark.parametrize(
    "speeds",
    [
        [1] * 6,
        [1, 1, 0.5, 1, 1, 1],
        [1, 1, 0.2, 1, 1, 1],
        [1, 0, 1, 1, 1, 1],
        [0, 0, 1, 1, 1, 1],
        [0.7, 0.8, 0.9, 1, 1, 1],
    ],
    ids=str,
)
def test_the_code_wastes_almost_nothing(speeds):
    ratio, tally = time_alone(speeds, tolerate=2)
    assert ratio < 1.12
    assert tally.multiplications < 1.02 * 6144**3
    assert tally.volume[Role.REASSIGNED] == 0


def test_fast_nodes_do_not_idle_where_their_parity_cannot_help():
    speeds = [0.7, 0.76, 0.82, 0.88, 0.94, 1]
    ratio, tally = time_alone(speeds, tolerate=2)
    assert ratio < 1.03 * time_alone(speeds, scheme="dynamic")[0]
    assert 0 < tally.volume[Role.REASSIGNED] < tally.volume[Role.PARITY]


def test_a_stragglers_partial_work_is_used():
    _, tally = time_alone([1, 1, 0.5, 1, 1, 1], tolerate=2)
    assert tally.volume[Role.PARITY] / 6144**3 == pytest.approx(1 / 6 - 0.5 / 5.5, abs=0.02)


def test_deep_operands_are_sent_once_and_still_tolerate_a_loss():
    _, tally = time_alone([1, 1, 0, 1, 1, 1], (500_000, 500, 500), tolerate=2)
    assert tally.bytes["sent"] + tally.bytes["relayed"] < 1.05 * 2 * 500_000 * 500 * 8
    assert tally.volume[Role.REASSIGNED] == 0
    a, b = operands((70_000, 16, 17), "f4")
    c, report = multiply(cluster(3, dead=[1]), a, b)
    assert_product(c, a, b)
    assert report["code"].startswith("depth")
    assert report["recovered_fraction"] == pytest.approx(1 / 3, abs=0.01)


def test_relaying_spares_the_master_and_routes_round_a_silent_node():
    b_bytes = 6144 * 6144 * 8
    _, direct = time_alone([0, *[1] * 31], relay="off")
    _, relayed = time_alone([0, *[1] * 31], relay="on")
    assert direct.bytes["sent"] > 31 * b_bytes
    assert relayed.bytes["sent"] < 0.4 * direct.bytes["sent"]


@pytest.mark.parametrize("bandwidth", [1e8, 1e9])
@pytest.mark.parametrize("relay", ["on", "off"])
def test_ranks_of_a_node_do_not_load_again_what_a_slow_network_is_still_bringing(bandwidth, relay):
    layout, shape = virtual_layout([4] * 3, 1 << 30), Shape(2048, 2048, 2048)
    coordinator = virtual_coordinator(layout, Machine(bandwidth=bandwidth), {}, numbers=False)
    options = Options().updated({"scheme": "uncoded", "relay": relay})
    setting, tally = Setting.of(layout, options, shape, Floats(np.dtype("f8"))), Tally()
    coordinator.run(setting.round(setting.plan(shape, False), {0: 0, 1: 1}), NoNumbers(), tally)
    assert tally.bytes["sent"] + tally.bytes["relayed"] == (1 + 3) * 2048**2 * 8


def test_a_gram_matrix_is_sent_once_and_half_computed():
    a, _ = operands((8, 2100, 1))
    c, report = multiply(cluster(2, memory=1 << 30), a, a, relay="off")
    assert np.allclose(c, a.T @ a, rtol=0, atol=1e-12)
    assert report["bytes_sent"] == 2 * a.nbytes
    assert report["multiplications"] < 0.75 * 8 * 2100**2


@pytest.mark.parametrize(("nodes", "tolerate"), [(4, 1), (6, 2), (12, 4), (16, 8)])
@pytest.mark.parametrize("rows", [1, 2, 5])
def test_the_parity_of_a_thin_operand_fits_the_budget(nodes, tolerate, rows):
    a, b = operands((6000, rows, 1))
    for first in range(0, nodes, 3):
        dead = [(first + node) % nodes for node in range(tolerate)]
        c, report = multiply(cluster(nodes, dead=dead), a, b, tolerate=tolerate, memory="1M")
        assert_product(c, a, b)
        assert report["reassigned_fraction"] == 0


def test_the_job_finishes_while_one_node_lives():
    a, b = operands()
    c, report = multiply(cluster(5, dead=[0, 1, 3, 4]), a, b)
    assert_product(c, a, b)
    assert report["reassigned_fraction"] > 0.5
    assert [node["state"] for node in report["node_details"]] == [
        "silent",
        "silent",
        "ok",
        "silent",
        "silent",
    ]


@pytest.mark.parametrize("frozen", [1, 2, 3])
def test_a_frozen_rank_does_not_hold_its_node_back(frozen):
    a, b = operands((300, 300, 300))
    c, report = multiply(cluster([3], {frozen: Behaviour(frozen_from=0)}), a, b, timeout=5)
    assert_product(c, a, b)
    assert report["seconds"] < 0.5


@pytest.mark.parametrize("dtype", ["f4", "c16", "i8"])
@pytest.mark.parametrize("scheme", ["mojette", "uncoded", "product"])
def test_wrong_numbers_are_caught_and_their_node_is_named(scheme, dtype):
    a, b = operands(dtype=dtype)
    c, report = multiply(cluster(4, {3: Behaviour(corrupt=spoil)}), a, b, scheme=scheme)
    assert_product(c, a, b)
    assert [node["node"] for node in report["node_details"] if node["state"] == "faulty"] == [2]


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 2e-5), ("f8", 2e-13)])
def test_the_documented_size_of_error_is_detected(dtype, tolerance):
    a, b = (x / np.linalg.norm(x, axis=0) for x in operands(dtype=dtype))

    def nudge(answer):
        answer[0] += 10 * 40**0.5 * tolerance

    c, report = multiply(cluster(4, {1: Behaviour(corrupt=nudge)}), a, b)
    assert_product(c, a, b)
    assert report["node_details"][0]["state"] == "faulty"


def test_a_cluster_that_is_always_wrong_fails():
    with pytest.raises(RunError, match="keep failing verification"):
        multiply(cluster(2, {1: Behaviour(corrupt=spoil), 2: Behaviour(corrupt=spoil)}), *operands())


def test_a_rank_that_thaws_in_a_later_product_cannot_touch_it():
    for thaw in np.geomspace(1e-3, 0.1, 25):
        coordinator = cluster([2, 1], {1: Behaviour(frozen_from=3e-5, frozen_until=thaw)})
        for seed in range(4):
            a, b = operands(seed=seed)
            c, report = multiply(coordinator, a, b)
            assert_product(c, a, b)
            assert "faulty" not in [node["state"] for node in report["node_details"]]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    shape=st.tuples(*[st.sampled_from([0, 1, 2, 3, 7, 31, 101])] * 3),
    sizes=st.lists(st.integers(1, 3), min_size=1, max_size=7),
    memory=st.sampled_from([None, "200K"]),
    data=st.data(),
)
def test_every_shape_on_every_cluster(shape, sizes, memory, data):
    tolerate = data.draw(st.integers(0, len(sizes) - 1))
    dead = data.draw(st.sets(st.integers(0, len(sizes) - 1), max_size=tolerate))
    a, b = operands(shape)
    c, report = multiply(cluster(sizes, dead=dead), a, b, tolerate=tolerate, memory=memory)
    assert_product(c, a, b)
    assert report["reassigned_fraction"] == 0


def test_a_short_fault_campaign():
    """CI plays more seeds through benchmarks/chaos.py."""
    reports = [run_case(seed) for seed in range(48)]
    assert sum(report["recovered_fraction"] > 0 for report in reports) > 12
    assert sum(report["reassigned_fraction"] > 0 for report in reports) > 4


@pytest.mark.parametrize("shape", [(200, 640, 600), (100, 640, 1200)], ids=["one panel", "two panels"])
@pytest.mark.parametrize("stalled_call", range(10))
def test_a_stall_of_the_master_is_not_held_against_the_nodes(stalled_call, shape):
    coordinator, calls = cluster(5, dead=[1]), itertools.count()
    send = coordinator.link.send

    def slow_send(*arguments):
        coordinator.link.spend(3 * (next(calls) == stalled_call))
        send(*arguments)

    coordinator.link.send = slow_send
    a, b = operands(shape)
    c, report = multiply(coordinator, a, b, encode_on="master", relay="off")
    assert np.allclose(c, a.T @ b)
    assert report["seconds"] > 3
    assert report["reassigned_fraction"] == 0


def test_a_straggler_is_not_left_with_a_batch_that_it_cannot_finish():
    _, tally = time_alone([1, 1, 0.15, 1, 1, 1], tolerate=2)
    assert tally.node_work[2] > 0.85 * 0.15 * tally.node_work[1]


def test_parity_takes_the_room_of_finished_panels():
    layout = virtual_layout([1] * 6, 64 << 30)
    coordinator = virtual_coordinator(layout, FREE_TRANSFERS, {3: Behaviour(0.6)}, numbers=False)
    shape, tally = Shape(6144, 6144, 6144), Tally()
    setting = Setting.of(layout, Options().updated({"tolerate": 2}), shape, Floats(np.dtype("f8")))
    coordinator.run(setting.round(setting.plan(shape, False), {0: 0, 1: 1}), NoNumbers(), tally)
    b_and_own_share = 6144 * (6144 + 1024) * 8
    assert tally.volume[Role.PARITY] > 0
    assert max(arena.peak for arena in coordinator.scheduler.state.arenas) < 1.1 * b_and_own_share

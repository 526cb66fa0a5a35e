"""A run without numbers, against arithmetic by hand and against runs that really multiply."""

import math
from dataclasses import replace

import numpy as np
import pytest

from hpcbpx.engine.tally import WAYS
from hpcbpx.numerics.floats import Floats
from hpcbpx.options import SCHEMES, Options
from hpcbpx.plan.work import Shape
from hpcbpx.simulate.case import Case, NodeSpeed
from hpcbpx.simulate.dry_run import dry_run
from hpcbpx.simulate.virtual import Behaviour, Machine, virtual_coordinator, virtual_layout
from tests.engine.virtual import multiply

FREE_TRAFFIC = Machine(flops=1e9, bandwidth=math.inf, latency=0, copy_rate=math.inf)
UNCODED = Options(scheme="uncoded")


def case_of(shape, nodes, memory=1 << 40, machine=FREE_TRAFFIC, **rest):
    return Case(Shape(*shape), Floats(np.dtype(float)), (1,) * nodes, memory, machine, **rest)


def day_of(nodes, speeds):
    return tuple(NodeSpeed(speeds.get(node, 1.0)) for node in range(nodes))


def assert_counts_agree(case, options, silent=()):
    rng = np.random.default_rng(0)
    a = rng.standard_normal((case.shape.depth, case.shape.rows))
    b = a if case.gram else rng.standard_normal((case.shape.depth, case.shape.columns))
    behaviours = {node + 1: Behaviour(frozen_from=0) for node in silent}
    cluster = virtual_coordinator(virtual_layout(case.node_sizes, case.memory), case.machine, behaviours)
    c, report = multiply(cluster, a, b, **options)
    np.testing.assert_allclose(c, a.T @ b, atol=1e-8)

    day = day_of(len(case.node_sizes), dict.fromkeys(silent, 0.0))
    outcome = dry_run(case, Options(**options), day, full=True)
    assert outcome.bytes == {way: report[f"bytes_{way}"] for way in WAYS}
    assert outcome.multiplications == report["multiplications"]
    assert outcome.recovered_fraction == report["recovered_fraction"]
    assert case.setting(Options(**options)).tiling().rounds == report["rounds"]
    return report


@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name != "uncoded"])
def test_counts_equal_those_of_a_run_with_numbers(scheme):
    case = case_of((200, 390, 310), 4, 64 << 20)
    report = assert_counts_agree(case, {"scheme": scheme, "tolerate": 1}, silent=[2])
    assert report["reassigned_fraction" if scheme == "dynamic" else "recovered_fraction"] > 0.2


@pytest.mark.parametrize(
    ("shape", "gram"),
    [((410, 530, 470), False), ((300, 700, 700), True), ((60, 50, 3000), False), ((40_000, 30, 29), False)],
    ids=["square", "gram", "swapped", "deep"],
)
def test_counts_over_several_rounds(shape, gram):
    assert assert_counts_agree(case_of(shape, 3, 6 << 20, gram=gram), {"scheme": "uncoded"})["rounds"] > 1


def test_an_uncoded_run_by_hand():
    case = case_of((4000, 6000, 2000), 4)
    a, b, c = 8 * 4000 * 6000, 8 * 4000 * 2000, 8 * 6000 * 2000
    quarter = 2 * 4000 * 6000 * 2000 / 4 / 1e9

    good = dry_run(case, replace(UNCODED, relay="off"), case.good_day)
    assert good.bytes == {"sent": a + 4 * b, "relayed": 0, "read_by_nodes": 0, "received": c}
    assert quarter < good.seconds < 1.1 * quarter
    # Of five panels it holds two, and a third if the second is not yet verified.
    assert a / 4 + 2 / 5 * b < good.node_memory < a / 4 + 3 / 5 * b + c / 4
    assert a + b + c < good.master_memory < 2.1 * (a + b + c)

    assert 5 * quarter < dry_run(case, UNCODED, day_of(4, {1: 0.2})).seconds < 6 * quarter
    assert dry_run(case, UNCODED, day_of(4, {1: 0.0})).seconds == math.inf
    reading = dry_run(replace(case, read_on_nodes=True), UNCODED, case.good_day)
    assert (reading.bytes["sent"], reading.bytes["read_by_nodes"]) == (0, a + 4 * b)


def test_a_slow_link_or_disk_sets_the_time():
    case, options = case_of((1000, 1000, 1000), 2, machine=replace(FREE_TRAFFIC, flops=1e15)), UNCODED
    linked = replace(case, machine=replace(case.machine, bandwidth=8e6))
    assert 3 <= dry_run(linked, options, case.good_day).seconds <= 4  # A, and B twice; C partly meanwhile
    assert dry_run(replace(case, disk_rate=8e6), options, case.good_day).seconds == pytest.approx(3, rel=0.01)


def test_a_speed_that_changes():
    behaviour = Behaviour(speed=1.0, changes=((2.0, 0.25), (6.0, 0.5)))
    assert [behaviour.finish(0, work) for work in (1, 2, 2.5, 3, 4)] == [1, 2, 4, 6, 8]
    assert [behaviour.finish(start, 1) for start in (2, 4, 7)] == [6, 7, 9]


@pytest.mark.parametrize("scheme", ["uncoded", "mojette"])
def test_a_sample_of_the_nodes_stands_for_all(scheme):
    case = case_of((4096, 32 * 448, 2048), 32, machine=Machine(flops=5e9))
    options, day = Options(scheme=scheme, tolerate=2, relay="off"), day_of(32, {3: 0.2, 20: 0.2})
    sampled, full = (dry_run(case, options, day, full) for full in (False, True))
    assert (sampled.extrapolated, full.extrapolated) == (True, False)
    assert sampled.seconds == pytest.approx(full.seconds, rel=0.1)
    assert sampled.bytes == pytest.approx(full.bytes, rel=0.1)


def test_the_first_rounds_stand_for_all():
    case = case_of((3000, 3000, 3000), 3, 64 << 20, Machine(flops=5e9), disk_rate=1e9)
    first, full = (dry_run(case, UNCODED, case.good_day, full) for full in (False, True))
    assert (first.extrapolated, full.extrapolated) == (True, False)
    assert first.seconds == pytest.approx(full.seconds, rel=0.05)
    assert sum(first.bytes.values()) == pytest.approx(sum(full.bytes.values()), rel=0.05)
    assert max(full.node_memory, full.master_memory) <= case.memory


def seconds_on(machine, shape=(2000, 600, 600)):
    case = case_of(shape, 2, machine=machine)
    return dry_run(case, Options(scheme="uncoded", relay="off"), case.good_day, full=True).seconds


def test_fresh_pages_cost_at_least_those_of_a_node_and_at_most_everybodys_in_turn():
    extra = seconds_on(replace(FREE_TRAFFIC, page_rate=1e7)) - seconds_on(FREE_TRAFFIC)
    on_node, on_master = 8 * (2000 * 900 + 300 * 600), 8 * (2000 * 600 + 2 * 600 * 600)
    assert 0.9 * on_node / 1e7 < extra < (on_node + on_master) / 1e7


def test_tcp_takes_the_cores_time_however_fast_its_link():
    tcp = replace(FREE_TRAFFIC, bandwidth=3e9, copy_rate=1e8)
    received = 8 * 2000 * 900
    assert seconds_on(tcp) - seconds_on(replace(tcp, bandwidth=4e9)) > 6 * received / 1e8


@pytest.mark.parametrize("speeds", [{1: 0.0}, {1: 0.0, 4: 0.0}, {1: 0.0, 4: 0.2}], ids=str)
def test_nodes_that_read_files_decode_the_silent_and_take_over_only_beside_a_slow_node(speeds):
    case = case_of((16384, 8192, 8192), 6, machine=Machine(), read_on_nodes=True)
    outcome = dry_run(case, Options(tolerate=2), day_of(6, speeds), full=True)
    assert outcome.recovered_fraction > 0.15
    assert (outcome.reassigned_fraction > 0) == any(speeds.values())

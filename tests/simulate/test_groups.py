"""Groups in virtual time, against arithmetic by hand."""

import json
import math
import random
from dataclasses import replace

import pytest

from hpcbpx.dispatch.settings import MOST_HEARTBEATS, SILENT_SECONDS
from hpcbpx.options import Options
from hpcbpx.simulate.case import NodeSpeed
from hpcbpx.simulate.division import estimate
from hpcbpx.simulate.group_run import GroupRun
from hpcbpx.simulate.pipe import Pipe
from tests.launching import succeeded
from tests.simulate.test_dry_run import FREE_TRAFFIC, case_of, day_of

SHAPE = (4000, 3000, 3000)
CASE = case_of(SHAPE, 6, read_on_nodes=True)
IDEAL = 2 * math.prod(SHAPE) / FREE_TRAFFIC.flops / 6
OPTIONS = Options(groups=2, tolerate=1)


def play(case=CASE, day=CASE.good_day, options=OPTIONS):
    return GroupRun(case, options, day).play()


def test_a_pipe_never_carries_more_than_its_rate():
    draw, pipe = random.Random(0), Pipe(100.0, 0.01)
    asked = [(draw.uniform(0, 5), draw.uniform(0, 50), draw.choice([10, 1e9])) for _ in range(60)]
    spans = [(start, pipe.carry(start, size, most), size) for start, size, most in asked]
    assert all(
        end - start >= size / most - 1e-9
        for (start, end, size), (_, _, most) in zip(spans, asked, strict=True)
    )
    for first, _, _ in spans:
        for _, last, _ in spans:
            within = sum(size for start, end, size in spans if first <= start and end <= last)
            assert within <= 100 * max(last - first + 0.02, 0)
    assert Pipe(100.0, 0.01).carry(3.005, 50) == pytest.approx(3.505, abs=0.01)


@pytest.mark.parametrize("shape", [SHAPE, (900_000, 200, 200)])
def test_with_free_traffic_groups_are_near_the_ideal(shape):
    case = case_of(shape, 6, read_on_nodes=True)
    played, guessed = play(case).outcome, estimate(case, OPTIONS, case.good_day)
    assert IDEAL < played.seconds < 1.4 * IDEAL
    assert guessed.seconds == pytest.approx(played.seconds, rel=0.2)


def test_a_gram_matrix_spares_the_tiles_below_the_diagonal():
    outcome = play(replace(CASE, gram=True)).outcome
    assert 0.5 < outcome.multiplications / math.prod(SHAPE) < 0.75


def test_a_dead_master_loses_its_tile_and_its_node_is_decoded():
    played = play(day=(NodeSpeed(1.0, 0.25), *CASE.good_day[1:]))
    (lost,) = [attempt for attempt in played.attempts if attempt.outcome == "lost"]
    assert (lost.group, lost.end) == (0, pytest.approx(IDEAL / 4 + SILENT_SECONDS, abs=0.25))
    assert any(x.group == 0 and x.outcome == "accepted" for x in played.attempts)
    assert played.outcome.recovered_fraction > 0.05
    assert played.outcome.multiplications >= math.prod(SHAPE)


def test_the_file_system_bounds_the_time():
    case = replace(CASE, file_system_rate=1e7)
    played = play(case)
    assert played.file_bytes > 8 * (2 * 4000 * 3000 + 3000**2)
    assert played.outcome.seconds > 8 * 5 * 4000 * 3000 / 1e7 > 3 * IDEAL
    assert estimate(case, OPTIONS, case.good_day).seconds > 3 * IDEAL


def test_a_master_pays_for_its_messages():
    played = play(replace(CASE, machine=replace(FREE_TRAFFIC, message_seconds=0.05)))
    assert played.outcome.seconds > 0.05 * max(played.outcome.messages / 2, played.letters) > IDEAL / 2


def test_a_job_fails_only_with_all_its_groups():
    uncoded = Options(groups=2, scheme="uncoded", timeout=40)
    assert play(day=day_of(6, {1: 0.0}), options=uncoded).outcome.seconds < 3 * IDEAL
    for day in (day_of(6, {1: 0.0, 4: 0.0}), day_of(6, dict.fromkeys(range(6), 0.0))):
        assert play(day=day, options=uncoded).outcome.seconds == math.inf
        assert estimate(CASE, uncoded, day).seconds == math.inf


def test_plan_forms_the_groups_that_multiply_would(command):
    def row(more):
        line = f"plan --shape 2000 4000 4000 --gflops 1 --scheme dynamic --stragglers none --json {more}"
        return json.loads(succeeded(command(line)).stdout)["schemes"][0]

    many, two = row("--nodes 64"), row("--nodes 4 --groups 2 --full")
    assert (many["groups"], two["groups"], row("--nodes 4")["groups"]) == (4, 2, 1)
    assert many["bytes_sent"] == 0 < many["bytes_read_by_nodes"]
    assert 16 < two["seconds"] < 20
    assert row("--nodes 4 --groups 2 --file-system-rate 1M")["seconds"] > 8 * 32e6 / 2**20


def test_nodes_work_while_their_master_reads():
    """Reading takes a master 2 s. With `encode_on="master"` its nodes must wait for it."""
    case = replace(case_of(SHAPE, 12, read_on_nodes=True), disk_rate=8 * 4000 * 4500 / 2)
    early, late = (
        play(case, case.good_day, replace(OPTIONS, encode_on=where)).outcome for where in ("auto", "master")
    )
    assert early.seconds < late.seconds - 0.5


def test_rank_0_hears_no_more_from_more_groups():
    def heartbeats_per_second(groups):
        case = case_of((100_000, 100 * groups, 3000), groups, read_on_nodes=True)
        played = play(case, case.good_day, Options(groups=groups))
        return (played.letters - 3 * len(played.attempts) - groups) / played.outcome.seconds

    assert all(
        MOST_HEARTBEATS / 2 < heartbeats_per_second(groups) < 1.05 * MOST_HEARTBEATS for groups in (4, 16)
    )


def test_a_group_does_not_wait_for_the_parity_of_its_busy_master():
    """Each group has lost all that it tolerates, so only the data can stand in for a master's parity."""
    case = replace(CASE, node_sizes=(1,) * 12, machine=replace(FREE_TRAFFIC, message_seconds=0.05))
    outcome = play(case, day_of(12, {1: 0.0, 10: 0.0})).outcome
    assert outcome.recovered_fraction > outcome.reassigned_fraction > 0
    assert outcome.seconds < 1.45 * IDEAL * 6 / 10

"""Products in both directions, against NumPy in extended precision."""

import itertools
import random

import numpy as np
import pytest

from hpcbpx import RunError
from hpcbpx.resident import settings
from hpcbpx.simulate.virtual import Behaviour
from hpcbpx.worker import compute
from tests.oracle import random_matrix
from tests.resident.virtual import Loaded, states

SHAPES = pytest.mark.parametrize("shape", [(20, 530), (530, 20)], ids=["wide", "tall"])


def matrix(shape, dtype="f8", seed=0):
    return random_matrix(np.random.default_rng(seed), shape, dtype)


@SHAPES
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
def test_a_good_day_multiplies_each_entry_once_and_moves_only_vectors(shape, dtype):
    a = matrix(shape, dtype)
    for report in Loaded(a, tolerate=2).check_both():
        assert (report["recovered_fraction"], report["messages"]) == (0, 6)
        assert report["multiplications"] == a.size
        assert report["bytes_sent"] + report["bytes_received"] == (530 + 6 * 20) * a.itemsize
        assert report["resident"]["fraction"] == 1


@SHAPES
@pytest.mark.parametrize("scheme", ["mojette", "replication"])
@pytest.mark.parametrize("scaled", ["rows", "columns", "both"])
def test_every_loss_of_two_nodes_is_decoded_within_the_bound(shape, scheme, scaled):
    rng, a = np.random.default_rng(1), matrix(shape)
    a *= 10 ** rng.uniform(-8, 8, (shape[0], 1)) if scaled != "columns" else 1
    a *= 10 ** rng.uniform(-8, 8, shape[1]) if scaled != "rows" else 1
    a[3], a[:, 7] = 0, 0
    loaded = Loaded(a, tolerate=2, scheme=scheme)
    for pair in itertools.combinations(range(1, 7), 2):
        loaded.freeze(*pair, seconds=0.5)
        for report in loaded.check_both(columns=2):
            assert report["recovered_fraction"] > 0.25
            assert report["reassigned_fraction"] == 0
            assert [rank for rank, state in enumerate(states(report), 1) if state != "ok"] == list(pair)
        loaded.link.spend(1)
        assert [loaded.check()["recovered_fraction"] for _ in range(2)][-1] == 0


@pytest.mark.parametrize("seed", range(60))
def test_any_shape_on_any_cluster_with_any_tolerated_loss(seed):
    draw = random.Random(seed)
    sizes = [draw.choice([1, 1, 2, 3]) for _ in range(draw.choice([1, 2, 3, 5, 6, 9, 20]))]
    tolerate = draw.randint(0, min(len(sizes) - 1, 4))
    shape = [draw.choice([1, 2, 7, 33]), draw.choice([1, 3, 17, 100, 999, 5000])]
    options = {"encode_on": draw.choice(["nodes", "nodes", "master"]), "relay": draw.choice(["auto", "off"])}
    a = matrix(draw.sample(shape, 2), draw.choice(["f4", "f8", "c16"]), seed)
    lost = draw.sample(range(len(sizes)), tolerate)
    early = draw.randint(0, tolerate)
    loaded = Loaded(a, sizes, dead=lost[:early], tolerate=tolerate, **options)
    loaded.freeze(*(rank for node in lost[early:] for rank in loaded.coordinator.layout.nodes[node].ranks))
    for report in loaded.check_both(draw.choice([1, 1, 3, 40])):
        assert report["reassigned_fraction"] == 0
        assert not report["warnings"]


def test_a_silent_node_is_waited_for_once():
    loaded = Loaded(matrix((300, 2400)), tolerate=2)
    good = loaded.check()["seconds"]
    loaded.freeze(3)
    assert loaded.check()["seconds"] > 2 * good
    for report in loaded.check_both():
        assert report["seconds"] < 1.35 * good
        assert report["recovered_fraction"] == pytest.approx(1 / 6, abs=0.01)
        assert report["multiplications"] < 1.02 * loaded.a.size


def test_a_slow_node_is_left_out_until_it_is_quick_again():
    loaded = Loaded(matrix((300, 2400)), tolerate=1)
    good = loaded.check()["seconds"]
    loaded.behave(2, speed=0.2)
    reports = [loaded.check() for _ in range(30)]
    assert states(reports[-1])[1] == "slow"
    assert max(report["seconds"] for report in reports[15:]) < 1.35 * good
    loaded.behave(2, speed=1.0)
    reports = [loaded.check() for _ in range(12)]
    assert (states(reports[-1]), reports[-1]["recovered_fraction"]) == (["ok"] * 6, 0)


def test_the_other_ranks_of_a_node_stand_in_for_a_frozen_one():
    loaded = Loaded(matrix((40, 300)), [3, 2], tolerate=0)
    loaded.freeze(2)
    for report in loaded.check_both():
        assert (report["recovered_fraction"], report["reassigned_fraction"]) == (0, 0)


@SHAPES
@pytest.mark.parametrize("transpose", [False, True])
def test_what_cannot_be_decoded_is_sent_again(shape, transpose):
    loaded = Loaded(matrix(shape), 4, tolerate=1)
    loaded.freeze(1, 2, 3)
    assert loaded.check(transpose)["reassigned_fraction"] > 0.5


def test_total_silence_ends_in_an_error():
    loaded = Loaded(matrix((9, 50)), 2, timeout=5)
    loaded.freeze(1, 2)
    with pytest.raises(RunError, match=r"for 5 s.*node 0 \(host0\), node 1"):
        loaded.check()


@SHAPES
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("dead", [[], [4]], ids=["plain", "decoding"])
def test_a_node_that_answers_wrongly_is_found_and_not_used_again(shape, transpose, dead):
    def nudge(answer):
        answer[-1:] += 1e-7

    loaded = Loaded(matrix(shape), dead=dead, tolerate=2)
    loaded.behave(2, corrupt=nudge)
    report = loaded.check(transpose)
    assert [state == "faulty" for state in states(report)] == [False, True, False, False, False, False]
    assert report["reassigned_fraction"] == 0
    assert all(entry["rank"] != 2 for entry in loaded.check(transpose)["timeline"])


def test_memory_that_goes_bad_on_a_node_is_noticed():
    loaded = Loaded(matrix((20, 530)), tolerate=1)
    offset, _ = loaded.matrix._encoded[loaded.a.dtype]._store.usual_task(3).runs[0]
    loaded.link._memory[2][offset + 6] ^= 1
    assert states(loaded.check(transpose=True))[2] == "faulty"


def test_a_passing_error_is_reported_and_the_product_repeated():
    errors = iter([1.0])

    def once(answer):
        answer[:1] += next(errors, 0)

    loaded = Loaded(matrix((20, 530)), behaviours={1: Behaviour(corrupt=once)})
    with pytest.warns(UserWarning, match="no rank to blame"):
        assert loaded.check(transpose=True)["reassigned_fraction"] == 0


def test_a_worker_that_raises_is_done_without_and_tried_again(monkeypatch):
    loaded = Loaded(matrix((20, 530)), 3)
    apply, bad = compute._apply, loaded.link._memory[1]

    def failing(job, memory):
        if memory is bad:
            raise MemoryError("no room")
        return apply(job, memory)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="rank 2 of node 1 failed.*no room"):  # noqa: PT031
        patch.setattr(compute, "_apply", failing)
        report = loaded.check()
    assert states(report)[1] == "lost"
    assert "in failing" in report["node_details"][1]["failures"][0]["traceback"]
    assert [loaded.check()["recovered_fraction"] for _ in range(3)][-1] == 0


def test_decoded_sums_do_not_swamp_a_small_column():
    a = matrix((300, 8))
    a[:, 0] = 0
    a[::2] = np.eye(8)[0] * 1e-12  # tiny rows that are all of column 0, and are scaled up beside the others
    loaded = Loaded(a, 3, dead=[1])
    assert loaded.check(transpose=True)["reassigned_fraction"] > 0
    assert loaded.check(transpose=False)["recovered_fraction"] > 0


def test_small_columns_that_the_first_rows_hide_are_verified_too():
    a = matrix((2000, 8))
    a[:, 1:] *= np.logspace(-9, 0, 2000)[:, None]
    a[:, 0] *= 1e-9

    def nudge(answer):
        answer[0] += 1e-14

    loaded = Loaded(a, 3)
    loaded.behave(1, corrupt=nudge)
    assert states(loaded.check(transpose=True))[0] == "faulty"


@SHAPES
@pytest.mark.parametrize("in_a", [None, np.nan, np.inf, 1e250])
@pytest.mark.parametrize("in_x", [1.0, np.nan, -np.inf, 1e-250])
def test_nan_inf_and_extremes_come_out_as_in_numpy(shape, in_a, in_x):
    a = matrix(shape)
    a[5, 11] = a[5, 11] if in_a is None else in_a
    loaded = Loaded(a, 4, dead=[2])
    for transpose in (False, True):
        x = matrix((shape[not transpose], 3), seed=1)
        x[2 if in_x != 1e-250 else slice(None), 1] *= in_x
        with np.errstate(all="ignore"):
            expected = (a.T if transpose else a) @ x
        np.testing.assert_allclose(loaded.times(x, transpose), expected, rtol=1e-8)


def test_a_wide_block_goes_in_panels_and_large_vectors_travel_on_their_own(monkeypatch):
    monkeypatch.setattr(settings, "PANEL_WORK", 1e7)
    loaded = Loaded(matrix((200, 700)), 3, dead=[0])
    for report in loaded.check_both(columns=250):
        assert report["rounds"] == 3
        assert report["recovered_fraction"] > 0.3


@pytest.mark.parametrize(
    ("a_type", "b_type"), [("f4", "f8"), ("f8", "c8"), ("c8", "f4"), ("i2", "f4"), ("i2", "i1")]
)
def test_mixed_types_give_the_type_and_the_digits_of_numpy(a_type, b_type):
    a, b = matrix((30, 200), a_type), matrix((30, 2), b_type)
    c = Loaded(a, 3, dead=[1]).times(b, transpose=True)
    assert c.dtype == (np.int64 if b.dtype.kind == "i" else np.promote_types(a.dtype, b.dtype))
    exact = a.T.astype("c16") @ b.astype("c16")
    assert np.abs(c - exact).max() <= (1e-5 if c.dtype in ("f4", "c8") else 1e-13) * np.abs(exact).max()


@pytest.mark.parametrize("scheme", ["array", "polynomial", "dynamic"])
def test_other_schemes_serve_both_directions_too(scheme):
    for report in Loaded(matrix((40, 90)), 4, dead=[1], scheme=scheme).check_both():
        assert report["scheme"] == scheme
        assert report["recovered_fraction"] + report["reassigned_fraction"] > 0

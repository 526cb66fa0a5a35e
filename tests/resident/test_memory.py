"""What a resident matrix takes on the nodes, and what happens where it does not fit."""

import re
import tempfile

import numpy as np
import pytest

from hpcbpx import RunError
from hpcbpx.numerics.floats import Floats
from hpcbpx.resident import capacity, settings
from hpcbpx.resident.layout import Geometry
from hpcbpx.resident.source import Snapshot
from tests.engine.virtual import multiply
from tests.resident.test_products import SHAPES, matrix
from tests.resident.virtual import Loaded


@pytest.mark.parametrize(
    ("nodes", "tolerate"), [(2, 1), (3, 1), (4, 2), (6, 2), (7, 3), (12, 4), (16, 2), (24, 2)]
)
def test_storage_is_near_the_least_that_any_code_needs(nodes, tolerate):
    for count in (nodes * 16, 333, 600, 1001, 4099, 12_288, 196_608):
        geometry = Geometry(Floats(np.dtype("f8")), 8 * min(count, 384), settings.LINE_BYTES)
        sections = capacity.lay_out(geometry, count, range(nodes), tolerate)
        stored = sum(sum(section.rows.values()) for section in sections)
        assert stored <= 1.15 * nodes / (nodes - tolerate) * count
        if count > 4000 and nodes <= 6:
            assert (
                capacity.fullest_node(sections, geometry.vector_bytes)
                < 1.1 * stored * geometry.vector_bytes / nodes
            )


def test_the_master_sends_each_byte_once_when_it_loads():
    a, loaded = matrix((50, 3000)), Loaded(matrix((1, 1)), tolerate=2)
    sent, send = [], loaded.link.send

    def counting(rank, orders, pieces):
        sent.extend(pack().nbytes for pack in pieces.values())
        send(rank, orders, pieces)

    loaded.link.send = counting
    Loaded(a, on=loaded.coordinator, tolerate=2)
    assert sum(sent) == a.nbytes


@pytest.mark.parametrize("shape", [(100, 6000), (6000, 100)], ids=["wide", "tall"])
def test_the_cost_grows_with_the_part_that_does_not_fit(shape):
    a, fractions = matrix(shape), []
    for memory in ("1450K", "1200K", "600K"):
        with pytest.warns(UserWarning, match=r"only \d+% of A fits") as caught:
            loaded = Loaded(a, 5, tolerate=1, memory=memory)
        for report in loaded.check_both():
            fraction = report["resident"]["fraction"]
            assert report["bytes_sent"] + report["bytes_relayed"] == pytest.approx(
                (1 - fraction) * a.nbytes, rel=0.3
            )
        fractions.append(fraction)
    assert 1 > fractions[0] > fractions[1] > fractions[2] > 0.25
    assert fractions[0] > 0.75
    advice = re.search(r'memory="(\w+)"', str(caught[0].message))[1]
    assert Loaded(a, 5, tolerate=1, memory=advice).check()["resident"]["fraction"] == 1


def test_residents_and_other_products_share_the_nodes():
    first = Loaded(matrix((200, 3000)), 3)
    arenas = first.coordinator.scheduler.state.arenas
    second = Loaded(matrix((900, 100), seed=1), on=first.coordinator)
    a, b = matrix((50, 60), seed=2), matrix((50, 70), seed=3)
    assert np.allclose(multiply(first.coordinator, a, b)[0], a.T @ b)
    for loaded in (first, second):
        assert loaded.check()["bytes_sent"] < loaded.a.nbytes / 10
        loaded.matrix.close()
    assert not any(arena.reserved for arena in arenas)


def test_room_that_a_frozen_rank_may_still_write_is_not_reused():
    loaded = Loaded(matrix((1, 1)), 3)
    loaded.matrix.close()
    loaded.freeze(2, seconds=20)
    Loaded(matrix((50, 300)), on=loaded.coordinator).matrix.close()
    arenas = loaded.coordinator.scheduler.state.arenas
    assert [bool(arena.reserved) for arena in arenas] == [False, True, False]
    loaded.link.spend(20)
    later = Loaded(matrix((50, 300), seed=1), on=loaded.coordinator)
    assert later.check()["recovered_fraction"] == 0


@SHAPES
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("room", [0, 1 << 30], ids=["on disk", "in memory"])
def test_a_snapshot_outlives_changes_to_the_array(shape, order, room):
    a = matrix(shape)
    changing = np.array(a, ">f8", order=order)
    loaded = Loaded(a, 3, source=Snapshot(changing, room))
    changing[...] = 0
    loaded.freeze(1, 2)
    sent_again, rebuilt = loaded.check_both()
    assert sent_again["reassigned_fraction"] > rebuilt["reassigned_fraction"] == 0
    loaded.matrix.close()


def test_a_snapshot_that_fits_nowhere_is_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    a = matrix((20, 50))
    with pytest.raises(RunError, match=r"snapshot of A takes.*set TMPDIR"):
        Loaded(a, 3, source=Snapshot(a, 0))


@pytest.mark.parametrize(("memory", "in_rounds"), [(None, True), ("1M", False)])
def test_a_wide_block_takes_rounds_only_where_a_second_form_fits(memory, in_rounds):
    loaded = Loaded(matrix((40, 3000)), 3, dead=[1], memory=memory)
    x = matrix((40, 256), seed=1)
    for _ in range(2):
        assert np.allclose(loaded.times(x, transpose=True), loaded.a.T @ x)
    assert ("resident" not in loaded.report) == in_rounds
    assert loaded.report["recovered_fraction"] > 0.3
    assert loaded.report["bytes_sent"] < loaded.a.nbytes / 2

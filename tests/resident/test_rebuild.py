"""After a loss the tolerance is rebuilt, so that losses one after another cost no more than the first."""

import os
import random

import numpy as np
import pytest

from hpcbpx import RunError
from hpcbpx.io.operands import open_operand
from hpcbpx.resident import settings
from hpcbpx.resident.source import FileSource
from hpcbpx.simulate.virtual import Behaviour
from tests.engine.campaign import spoil
from tests.resident.test_products import matrix
from tests.resident.virtual import Loaded, states


@pytest.fixture(autouse=True)
def several_sections(monkeypatch):
    monkeypatch.setattr(settings, "LEAST_SECTION_BYTES", 100_000)


def from_file(a, path, *arguments, **options):
    np.save(path, a)
    return Loaded(a, *arguments, source=FileSource(open_operand(str(path))), **options)


@pytest.mark.parametrize("shape", [(20, 2000), (2000, 20)], ids=["wide", "tall"])
def test_five_losses_in_turn_are_all_decoded_with_a_tolerance_of_one(shape, tmp_path):
    loaded = from_file(matrix(shape), tmp_path / "A.npy", tolerate=1)
    for rank in range(1, 6):
        loaded.freeze(rank)
        for report in loaded.check_both():
            assert report["recovered_fraction"] > 0
            assert (report["reassigned_fraction"], report["resident"]["tolerate"]) == (0, 0)
        report = loaded.rebuild()
        if rank < 5:
            assert (report["recovered_fraction"], report["resident"]["tolerate"]) == (0, 1)


def test_a_node_that_comes_back_is_used_again():
    loaded = Loaded(matrix((20, 2000)), 4)
    loaded.freeze(2, seconds=1)
    assert loaded.check()["recovered_fraction"] > 0
    loaded.link.spend(1.5)
    assert states(loaded.check()) == ["ok"] * 4
    loaded.freeze(2, seconds=100)
    assert states(loaded.rebuild())[1] == "silent"
    loaded.link.spend(100)
    report = loaded.rebuild()
    assert states(report) == ["ok"] * 4
    assert report["resident"]["bytes_on_nodes"] < 1.4 * loaded.a.nbytes


def test_a_node_that_missed_the_load_gets_its_part_when_it_answers():
    loaded = Loaded(matrix((20, 2000)), 4, {2: Behaviour(frozen_from=0, frozen_until=1.5)})
    assert loaded.check()["recovered_fraction"] > 0.2
    report = loaded.rebuild()
    assert (report["recovered_fraction"], report["resident"]["tolerate"]) == (0, 1)


def test_the_tolerance_is_rebuilt_only_as_far_as_memory_allows(monkeypatch):
    monkeypatch.setattr(settings, "LEAST_SECTION_BYTES", 10_000)  # a rebuild holds one section twice
    loaded = Loaded(matrix((5, 6000)), tolerate=2, memory="120K")
    for rank, tolerance in ((1, 2), (2, 1), (3, 0)):
        loaded.freeze(rank)
        report = loaded.rebuild()
        assert (report["resident"]["tolerate"], report["reassigned_fraction"]) == (tolerance, 0)
        assert max(arena.reserved for arena in loaded.coordinator.scheduler.state.arenas) < 120 << 10


@pytest.mark.parametrize("fate", ["changed", "deleted"])
def test_a_file_that_changes_leaves_the_products_as_they_were_while_the_nodes_suffice(fate, tmp_path):
    path = tmp_path / "A.npy"
    loaded = from_file(matrix((20, 200)), path, 3)
    path.unlink()
    if fate == "changed":
        np.save(path, 2 * loaded.a)
        os.utime(path, ns=(0, 0))
    loaded.freeze(1)
    with pytest.warns(UserWarning, match="cannot be rebuilt.*has changed or gone"):
        assert loaded.rebuild()["recovered_fraction"] > 0
    loaded.freeze(2)
    with pytest.raises(RunError, match="has changed or gone"):
        loaded.check()


def test_a_change_that_keeps_the_size_and_the_time_is_caught_by_verification(tmp_path):
    path = tmp_path / "A.npy"
    loaded = from_file(matrix((20, 200)), path, 3)
    written = path.stat().st_mtime_ns
    np.save(path, 2 * loaded.a)
    os.utime(path, ns=(written, written))
    loaded.freeze(1, 2)
    with pytest.raises(RunError, match="no longer what was loaded"):
        loaded.check()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(25))
def test_a_series_under_random_faults(seed):
    run_series(seed)


def run_series(seed):
    """Ranks freeze, thaw, slow down and lie at any moment of the load, the products and the rebuilds."""
    draw = random.Random(seed)
    sizes = [draw.choice([1, 1, 2]) for _ in range(draw.randint(2, 6))]
    others = draw.sample(range(1, sum(sizes) + 1), sum(sizes) - 1)  # one rank stays well
    moments = {rank: 10 ** draw.uniform(-4.5, -3) for rank in others if draw.random() < 0.3}
    behaviours = {
        rank: Behaviour(1, start, draw.choice([np.inf, start + 3])) for rank, start in moments.items()
    }
    a = matrix(
        draw.sample([draw.choice([5, 30]), draw.choice([40, 900])], 2), draw.choice(["f8", "c8"]), seed
    )
    memory = draw.choice([None, None, "500K"])
    loaded = Loaded(a, sizes, behaviours, tolerate=draw.randint(0, min(2, len(sizes) - 1)), memory=memory)
    for _ in range(40):
        rank, luck = draw.choice(others), draw.random()
        own = loaded.link._ranks[rank].behaviour
        if luck < 0.08 and not own.frozen_from <= loaded.link.now() < own.frozen_until:
            start = loaded.link.now() + draw.uniform(0, 1e-3)
            loaded.behave(rank, frozen_from=start, frozen_until=start + draw.choice([0.01, 3, 30]))
        elif luck < 0.1:
            loaded.behave(rank, speed=draw.choice([0.1, 1]))
        elif luck < 0.11:
            loaded.behave(rank, corrupt=spoil)
        elif luck < 0.2:
            loaded.link.spend(3)
        report = loaded.check(draw.random() < 0.5, draw.choice([1, 1, 4]))
    loaded.matrix.close()
    return report


def test_what_cannot_be_decoded_is_rebuilt_at_once_rather_than_sent_again_and_again():
    loaded = Loaded(matrix((20, 2000)), tolerate=1)
    loaded.freeze(1, 2, 3)
    assert loaded.check()["reassigned_fraction"] > 0.5
    loaded.link.spend(2)
    assert loaded.check()["reassigned_fraction"] == 0


def test_a_program_that_multiplies_rarely_gets_its_tolerance_back_after_a_few_products():
    loaded = Loaded(matrix((20, 2000)), tolerate=1)
    loaded.freeze(1)
    for _ in range(5):
        report = loaded.check()
        loaded.link.spend(3)
    assert report["resident"]["tolerate"] == 1

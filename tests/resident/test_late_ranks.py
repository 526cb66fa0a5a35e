"""Ranks that freeze or thaw at the worst moment for a resident matrix."""

import numpy as np

from hpcbpx.protocol.messages import Encode
from hpcbpx.resident import settings
from hpcbpx.resident.placing import Placing
from tests.engine.virtual import checking_invariants, cluster
from tests.resident.test_products import matrix
from tests.resident.virtual import Loaded, states


def test_a_rank_that_has_caught_up_stands_in_when_the_only_one_in_use_freezes():
    loaded = Loaded(matrix((20, 2000)), 2, tolerate=1, timeout=5)
    loaded.freeze(2, seconds=0.1)
    loaded.check()
    loaded.freeze(1)
    began = loaded.link.now()
    loaded.check()
    assert loaded.link.now() - began < 0.5


def test_an_encoding_that_thaws_after_the_load_still_finds_its_sources():
    coordinator = checking_invariants(cluster([2] * 4))
    link, send, frozen = coordinator.link, coordinator.link.send, []

    def freeze_first_encoder(rank, orders, pieces):
        if isinstance(orders[0], Encode) and not frozen:
            frozen.append(rank)
            own = link._ranks[rank]
            own.behaviour = type(own.behaviour)(frozen_from=link.now(), frozen_until=link.now() + 60)
        send(rank, orders, pieces)

    link.send = freeze_first_encoder
    loaded = Loaded(matrix((20, 2000)), on=coordinator)
    Loaded(np.ones((20, 2000)), on=coordinator)  # it takes the room that the first load has given back
    link.spend(100)
    coordinator.catch_up()
    for node in coordinator.layout.nodes:
        loaded.freeze(*node.ranks, seconds=0.5)
        assert "faulty" not in states(loaded.check())
        link.spend(1)


def test_a_rebuild_pauses_however_long_the_program_has_worked_on_its_own(monkeypatch):
    monkeypatch.setattr(settings, "REBUILD_PAUSE", 1e9)
    loaded, stripes, add = Loaded(matrix((20, 2000)), 4), [], Placing.add
    monkeypatch.setattr(Placing, "add", lambda *arguments: (stripes.append(arguments), add(*arguments)))
    loaded.freeze(2)
    loaded.check()
    loaded.link.spend(1e9)
    for _ in range(40):
        loaded.check()
    assert len(stripes) == 1

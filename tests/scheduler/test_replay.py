import pickle

import numpy as np
import pytest

from hpcbpx import InputError
from hpcbpx.engine import event_log
from hpcbpx.scheduler import events
from hpcbpx.simulate.virtual import Behaviour
from tests.engine.campaign import spoil
from tests.engine.virtual import cluster, multiply


def test_a_replayed_log_gives_the_commands_of_the_run(tmp_path, monkeypatch):
    monkeypatch.setenv(event_log.VARIABLE, str(tmp_path / "log"))
    coordinator = cluster([2, 1, 1, 1], {3: Behaviour(corrupt=spoil), 4: Behaviour(0.2)})
    live, handle = [], coordinator.scheduler.handle

    def spy(event):
        live.append((event, handle(event)))
        return live[-1][1]

    coordinator.scheduler.handle = spy
    a, b = np.random.default_rng(0).standard_normal((2, 150, 200))
    _, report = multiply(coordinator, a, b, memory="1M")
    assert report["rounds"] > 1
    assert any(isinstance(event, events.Checked) and event.wrong for event, _ in live)
    assert list(event_log.replay(tmp_path / "log")) == live


def test_the_log_of_another_release_is_refused(tmp_path):
    (tmp_path / "log").write_bytes(pickle.dumps(("0.0.1", [1], [100])))
    with pytest.raises(InputError, match=r"logged by hpcbpx 0\.0\.1"):
        next(event_log.replay(tmp_path / "log"))

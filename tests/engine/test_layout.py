import random
from collections import Counter

import pytest

from hpcbpx.plan.layout import Host, arrange
from hpcbpx.sizes import Limit


@pytest.mark.parametrize("seed", range(100))
def test_windows_keep_every_limit(seed):
    rng = random.Random(seed)

    def limit(name):
        return Limit(int(2 ** rng.uniform(10, 38)), name)

    hosts, first = [], 0
    for name in range(rng.randint(1, 3)):
        ranks = tuple(range(first, first := first + rng.randint(2, 9)))
        hosts.append(Host(str(name), ranks, limit("memory"), limit("shared"), limit("process")))
    largest = arrange(hosts, rng.choice([None, 1, 2, 3]))
    nodes = largest.nodes_for(rng.randint(1, 5))
    memory, need = (rng.choice([None, limit("").room]) for _ in range(2))
    layout = largest.fitted(nodes, memory, need)

    for host in hosts:
        own = [node for node in layout.nodes if node.host == host.name]
        shared = [node for node in own if len(node.ranks) > 1 or node.window == layout.master_window]
        master = layout.master_budget * (0 in host.ranks)
        assert master + sum(layout.budgets[node.window] for node in own) <= host.memory.room
        assert sum(layout.budgets[node.window] for node in shared) <= host.shared_memory.room
        for node in own:
            mapped = layout.budgets[node.window] + master * (node.window == layout.master_window)
            assert mapped <= host.process.room
    budget = layout.budget(nodes, memory)
    for window, count in Counter(node.window for node in nodes).items():
        assert count * budget.for_pieces <= layout.budgets[window]
        assert all(layout.budgets[window] <= count * most for most in (memory, need) if most)
    assert budget.node == largest.budget(nodes, memory).node


@pytest.mark.parametrize("tight", range(3))
def test_the_budget_names_the_tightest_limit(tight):
    limits = [Limit(1 << (20 if index == tight else 30), str(index)) for index in range(3)]
    layout = arrange([Host("h", (0, 1, 2), *limits)], None)
    assert layout.budget(layout.nodes, None).limit == str(tight)
    assert layout.budget(layout.nodes, 1000).limit == ""

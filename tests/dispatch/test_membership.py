import pytest

from hpcbpx.dispatch.membership import candidates, count_groups, form_groups
from hpcbpx.errors import InputError
from hpcbpx.options import Options
from hpcbpx.plan.layout import Layout, Node


def _layout(nodes, ranks=1, by_host=False):
    own = tuple(Node(tuple(range(1 + i * ranks, 1 + (i + 1) * ranks)), f"h{i}", i) for i in range(nodes))
    return Layout(own, (1 << 30,) * nodes, 1 << 30, by_host)


def test_groups_are_formed_from_whole_nodes():
    assert [count_groups(_layout(nodes), Options()) for nodes in (1, 12, 64, 1024)] == [1, 1, 4, 64]
    groups = form_groups(_layout(7, 2), Options(groups=3, tolerate=1))
    assert sorted(map(len, groups)) == [2, 2, 3]
    assert candidates(groups[0]) == (1, 3, 2, 4)
    assert list(map(len, form_groups(_layout(1, 6, by_host=True), Options(groups=2, tolerate=2)))) == [3, 3]
    with pytest.raises(InputError, match="4 groups that each tolerate 1 take at least 8 nodes"):
        form_groups(_layout(7), Options(groups=4, tolerate=1))

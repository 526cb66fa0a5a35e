"""Rank 0's part of a product in groups, without MPI."""

import itertools
import pickle

import numpy as np
import pytest

from hpcbpx.dispatch.tasks import Task
from hpcbpx.engine.arrays import ArrayMatrix, ArraySink
from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.groups.destination import Sums
from hpcbpx.engine.groups.product import FileUse, new_product
from hpcbpx.errors import RunError
from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.options import Options
from hpcbpx.plan.tiling import Symmetry
from hpcbpx.protocol import letters
from hpcbpx.simulate.virtual import virtual_layout


class Saving(ArraySink):
    saved = None

    def save(self, unfinished):
        self.saved = unfinished.depth, unfinished.values.copy()


@pytest.mark.parametrize("order", list(itertools.permutations(range(4)))[::3])
def test_partial_sums_are_added_in_any_order_and_saved_from_the_top(order):
    a, b = np.random.default_rng(0).integers(-9, 9, (2, 40, 3))
    sink, arithmetic = Saving((3, 3), a.dtype), arithmetic_for(a.dtype, b.dtype, None)
    sums = Sums(sink, ArrayMatrix(a), ArrayMatrix(b), arithmetic, Symmetry.NONE)
    for count, part in enumerate(order, 1):
        rows = slice(10 * part, 10 * part + 10)
        sums.accept(Task(range(3), range(3), range(rows.start, rows.stop)), a[rows].T @ b[rows], 810.0)
        if (depth := 10 * min(order[count:], default=0)) > 0:
            assert sink.saved[0] == depth
            assert np.array_equal(sink.saved[1], a[:depth].T @ b[:depth])
    sums.close()
    assert np.array_equal(sink.array, a.T @ b)


class DeafPost:
    """Stands for the link too. Nobody answers, and time passes at once."""

    bytes_moved, lanes, time = 0, 100, 0.0

    def __init__(self):
        self.sent = []

    def now(self):
        return self.time

    def send(self, rank, letter):
        self.sent.append(letter)

    def receive(self, until):
        self.time = until
        return []

    def flush(self, ranks, until):
        pass

    def unresponsive(self):
        return frozenset()


def appointments(nodes):
    post, a = DeafPost(), ArrayMatrix(np.broadcast_to(1.0, (500, 500)))
    coordinator = Coordinator(post, virtual_layout([1] * nodes, 1 << 30))
    coordinator.post = post
    product = new_product(coordinator, a, a, Options(timeout=1.0), FileUse("master"), pytest.fail)
    with pytest.raises(RunError, match="no group has answered for 1 s"):
        product.run(ArraySink((500, 500), a.dtype))
    return [letter for letter in post.sent if isinstance(letter, letters.Appoint)]


def test_what_a_master_is_told_does_not_grow_with_the_cluster():
    few, many = appointments(64), appointments(1024)
    assert (len(few), len(many)) == (4, 64)
    assert len(pickle.dumps(many[-1])) < 1.1 * len(pickle.dumps(few[-1]))
    ranks = [rank for letter in many for seat in letter.seats for rank in seat.ranks]
    assert ranks == list(range(1, 1025))

"""A group's nodes begin before their master has read. It runs in virtual time, with real numbers."""

import gc
import threading

import numpy as np
import pytest

from hpcbpx.dispatch.tasks import Task
from hpcbpx.engine.arrays import ArrayMatrix
from hpcbpx.engine.groups.head_start import EarlyAssembly
from hpcbpx.engine.groups.tile_product import TileProduct
from hpcbpx.errors import InputError
from hpcbpx.options import Options
from hpcbpx.simulate.virtual import Behaviour, Machine, virtual_coordinator, virtual_layout
from tests.oracle import assert_product, random_matrix

DEPTH, ROWS, COLUMNS = 1024, 60, 40


class File:
    """The master's reading thread gets nothing until a node has answered."""

    def __init__(self, values, answered, broken_from=DEPTH):
        self.shape, self.dtype = values.shape, values.dtype
        self.waits = 0
        self._matrix, self._answered, self._broken_from = ArrayMatrix(values), answered, broken_from

    def read(self, rows, columns, out=None):
        if threading.current_thread() is not threading.main_thread():
            assert self._answered.wait(20)
            self.waits += 1
        if rows.stop > self._broken_from:
            raise InputError("the file is cut off")
        return self._matrix.read(rows, columns, out)


def compute(a, b, broken_from=DEPTH, **options):
    """One of the four nodes is dead."""
    coordinator = virtual_coordinator(
        virtual_layout([1] * 4, 1 << 24), Machine(), {2: Behaviour(frozen_from=0)}
    )
    answered, receive = threading.Event(), coordinator.link.receive

    def noting(until):
        if reply := receive(until):
            answered.set()
        return reply

    coordinator.link.receive = noting
    left = File(a, answered, broken_from)
    right = left if b is a else File(b, answered)
    product = TileProduct(coordinator, left, right, Options(tolerate=1, **options), direct=True)
    c, _ = product.compute(Task(range(a.shape[1]), range(b.shape[1]), range(DEPTH)), lambda share: None)
    assert product.report()["recovered_fraction"] > 0
    return c, product.guesses, (left.waits > 0, right.waits > 0)


def operands(dtype="f8"):
    rng = np.random.default_rng(0)
    return [random_matrix(rng, (DEPTH, width), dtype) for width in (ROWS, COLUMNS)]


@pytest.mark.parametrize(("dtype", "modulus"), [("f8", None), ("c8", None), ("i8", None), ("i4", 101)])
def test_plain_operands_are_read_while_the_nodes_work(dtype, modulus):
    a, b = operands(dtype)
    for right in (b, a):
        c, was_right, meanwhile = compute(a, right, modulus=modulus)
        assert_product(c, a, right, modulus)
        assert (was_right, meanwhile) == (True, (True, True))


def test_a_part_that_must_be_scaled_is_read_first():
    a, b = (x * np.logspace(-9, 9, x.shape[1]) for x in operands())
    c, was_right, meanwhile = compute(a, b)
    assert_product(c, a, b)
    assert (was_right, meanwhile) == (True, (False, True))


@pytest.mark.parametrize(("operand", "value"), [(0, 1e12), (0, np.nan), (1, np.inf), (1, 1e200)])
def test_a_surprise_in_the_last_row_has_the_round_done_again(operand, value):
    a, b = pair = operands()
    pair[operand][-1, 7] = value
    c, was_right, _ = compute(a, b)
    assert not was_right
    np.testing.assert_allclose(c, a.T @ b, rtol=1e-11, atol=1e-11)


def test_columns_that_repeat_a_value_only_later_get_their_kernel():
    a, b = operands()
    a[128:] = b[128:] = 0.9
    c, was_right, _ = compute(a, b)
    assert not was_right
    assert_product(c, a, b)


def test_the_masters_error_names_a_fault_of_the_file():
    with pytest.raises(InputError, match="the file is cut off"):
        compute(*operands(), broken_from=DEPTH - 1)


def test_a_round_frees_its_parts_without_the_garbage_collector():
    gc.collect()
    gc.disable()
    try:
        compute(*operands())
        assert not [each for each in gc.get_objects() if type(each) is EarlyAssembly]
    finally:
        gc.enable()

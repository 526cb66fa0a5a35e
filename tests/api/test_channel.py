"""Objects and arrays between the user's process and a master in another."""

import socket
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hpcbpx.api.channel import Channel, Message, Reference
from tests.api.forms import FORMS
from tests.oracle import random_matrix


@pytest.fixture
def carry():
    ends = [Channel(end, {3: "kept"}) for end in socket.socketpair()]

    def carry(value):
        sending = pool.submit(ends[0].send, Message(value))
        try:
            return ends[1].receive()
        finally:
            sending.result()

    with ThreadPoolExecutor(1) as pool:
        yield carry
        for end in ends:
            end.close()


@pytest.mark.parametrize("shape", [(0, 3), (1, 1), (5, 7), (400, 331)])
@pytest.mark.parametrize("dtype", ["float16", "complex128", "int8", "bool"])
def test_arrays_arrive_as_they_were(carry, shape, dtype):
    sent = {name: form(random_matrix(np.random.default_rng(0), shape, dtype)) for name, form in FORMS.items()}
    arrived, kept = carry((sent, Reference(3)))
    assert kept == "kept"
    for name, array in sent.items():
        np.testing.assert_array_equal(arrived[name], array, strict=True)


@pytest.mark.parametrize("step", [1, 2])
def test_an_array_is_copied_once_even_if_it_occurs_thrice(carry, step):
    a = np.arange(4e6).reshape(2000, 2000)[:, ::step]
    tracemalloc.start()
    first, second, transposed = carry((a, a[:], a.T))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.25 * a.nbytes
    assert first is second
    assert transposed.base is first
    assert (first == a).all()


def test_a_message_that_cannot_be_built_does_not_spoil_the_next(carry):
    with pytest.raises(KeyError):
        carry((np.ones(9), Reference(4), np.ones(100_000)))
    assert carry(np.arange(3)).tolist() == [0, 1, 2]

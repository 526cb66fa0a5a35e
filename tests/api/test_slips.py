"""Slips of a Python program in one process. tests/faults/test_api.py has those that need ranks."""

import io
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

import hpcbpx
from hpcbpx.api import products
from hpcbpx.host import interrupts
from tests.api.misuse import check_interrupts_anywhere, check_threads
from tests.oracle import assert_product

A = np.arange(12.0).reshape(4, 3)


class CountedStream(io.BytesIO):
    count = 0

    def readinto(self, buffer):
        self.count += len(buffer)
        return super().readinto(buffer)


@pytest.mark.parametrize("no_transpose", [False, True])
def test_a_dataset_that_is_both_operands_is_read_once(no_transpose):
    a, stream = np.random.default_rng(0).standard_normal((200, 200)), CountedStream()
    with h5py.File(stream, "w") as file:
        file["A"] = a
    with h5py.File(stream) as file:
        c = hpcbpx.multiply(file["A"], file["A"], no_transpose=no_transpose)
    assert_product(c, a.T if no_transpose else a, a)
    assert a.nbytes <= stream.count < 1.2 * a.nbytes


def test_threads_take_turns():
    with hpcbpx.Cluster() as cluster:
        check_threads(cluster)


def test_a_cluster_outlives_ctrl_c_at_any_moment():
    with hpcbpx.Cluster() as cluster:
        check_interrupts_anywhere(cluster)


def test_ctrl_c_ends_the_wait_for_a_silent_node():
    before = signal.getsignal(signal.SIGINT)
    with hpcbpx.Cluster() as cluster:
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt) as caught:
            cluster.multiply(A, A, straggle={0: 0}, timeout=60)
        assert caught.value.__context__ is None
        assert_product(cluster.multiply(A, A), A, A)
    assert signal.getsignal(signal.SIGINT) is before


def test_a_second_ctrl_c_is_not_put_off():
    steps = []
    with pytest.raises(KeyboardInterrupt), interrupts.deferred():  # noqa: PT012
        for step in range(3):
            signal.raise_signal(signal.SIGINT)
            steps.append(step)
    assert steps == [0]


def test_leaving_the_block_waits_for_another_threads_product(monkeypatch):
    begun, run = threading.Event(), products.run_in_memory

    def slow_run(*arguments):
        begun.set()
        time.sleep(0.1)
        return run(*arguments)

    monkeypatch.setattr(products, "run_in_memory", slow_run)
    with ThreadPoolExecutor(1) as pool:
        with hpcbpx.Cluster() as cluster:
            future = pool.submit(cluster.multiply, A, A)
            begun.wait()
        assert cluster.report["rows"] == 3
        assert_product(future.result(), A, A)


def test_a_call_from_inside_a_product_is_refused(monkeypatch):
    with hpcbpx.Cluster() as cluster:
        monkeypatch.setattr(products, "run_in_memory", lambda *_: cluster.multiply(A, A))
        with pytest.raises(hpcbpx.InputError, match="inside one of its own products"):
            cluster.multiply(A, A)


def test_a_resident_is_no_operand_and_does_not_pickle():
    with hpcbpx.Cluster() as cluster, hpcbpx.Cluster() as other, cluster.load(A) as resident:
        with pytest.raises(hpcbpx.InputError, match="Resident"):
            other.multiply(resident, A)
        for thing in (resident, cluster):
            with pytest.raises(hpcbpx.InputError, match="another process"):
                pickle.dumps(thing)

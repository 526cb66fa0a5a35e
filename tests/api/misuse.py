"""Rough use that every kind of Cluster must stand."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest


def check_threads(cluster):
    together = threading.Barrier(2)

    def work(seed):
        a, b = np.random.default_rng(seed).standard_normal((2, 60, 40))
        together.wait()
        with cluster.load(a) as resident:
            return [c for _ in range(3) for c in (cluster.multiply(a, b), resident.multiply(b))], a.T @ b

    with ThreadPoolExecutor(2) as pool:
        for results, expected in pool.map(work, (1, 2)):
            assert np.allclose(results, expected)


def check_interrupts_anywhere(cluster, times=15):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, 300, 200))
    with cluster.load(a, timeout=30) as resident:
        for delay in rng.uniform(0, 0.01, times):
            with pytest.raises(KeyboardInterrupt):  # noqa: PT012
                threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
                while True:
                    resident.multiply(a)
                    cluster.multiply(b, a, timeout=30)
            assert np.allclose(resident.multiply(b), a.T @ b)

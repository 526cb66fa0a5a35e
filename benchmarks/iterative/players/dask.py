"""dask.distributed: a task for each strip, whose result is fetched straight from its worker."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from distributed import wait
from mpi4py import MPI

from benchmarks.iterative.matrix import Matrix
from benchmarks.iterative.players.base import Player
from benchmarks.operands import cut
from benchmarks.players.dask import cluster_on


def _times(strip: np.ndarray, x: np.ndarray, transposed: bool) -> np.ndarray:
    return (strip.T if transposed else strip) @ x


class Dask(Player):
    """Keeps each strip on `copies` workers."""

    def __init__(self, comm: MPI.Intracomm, matrix: Matrix, copies: int = 1) -> None:
        super().__init__(comm, matrix)
        self.copies = copies

    @contextmanager
    def session(self) -> Iterator[None]:
        with cluster_on(self.comm, self.copies > 1) as self.client:
            yield

    def load(self) -> None:
        self.strips = [
            self.client.submit(self.matrix.fetch, *place, workers=[f"node-{node}"], pure=False)
            for node, place in enumerate(self.matrix.strips(self.nodes))
        ]
        # A task leaves a copy of its input where it ran. `replicate` would spread the copies unevenly.
        users = [
            self.client.submit(len, strip, workers=[f"node-{(node + step) % self.nodes}"], pure=False)
            for node, strip in enumerate(self.strips)
            for step in range(self.copies)
        ]
        wait(users)

    def times(self, transposed: bool, x: np.ndarray) -> np.ndarray:
        adding = transposed != self.matrix.is_wide
        parts = [x[part] if adding else x for part in cut(len(x), self.nodes)]
        tasks = self.client.map(_times, self.strips, parts, transposed=transposed, pure=False)
        results = self.client.gather(tasks, direct=True)
        return np.sum(results, axis=0) if adding else np.concatenate(results)

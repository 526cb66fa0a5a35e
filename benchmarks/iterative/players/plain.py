"""The split that one writes with mpi4py alone: a strip on each node, vectors from rank 0 and back to it.

A is cut along its longer side. In one direction every node gets the whole vector and returns a part of the
result. In the other it gets a part of the vector, and the nodes' results are added.
"""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from benchmarks.iterative.cases import NAPS
from benchmarks.iterative.matrix import SINGULAR_VALUES, Matrix
from benchmarks.iterative.players.base import Player
from benchmarks.operands import cut
from benchmarks.players.base import set_nap

STOP = 0
PAUSES = {"yield": os.sched_yield, "sleep": lambda: time.sleep(1e-4)}
SLABS = 8  # of each strip, so that rank 0 reads one while it sends another


class Split(Player):
    """Places the strips. A subclass moves the vectors."""

    def __init__(self, comm: MPI.Intracomm, matrix: Matrix, waiting: str, rank_0_reads: bool = False) -> None:
        super().__init__(comm, matrix)
        self.pause, self.rank_0_reads = PAUSES.get(waiting), rank_0_reads
        self.parts = cut(max(matrix.shape), self.nodes)
        self.short, self.long = sorted(matrix.shape)
        set_nap(NAPS[waiting])

    def wait(self, requests: list[MPI.Request], statuses: list[MPI.Status] | None = None) -> None:
        if self.pause is None:
            MPI.Request.Waitall(requests, statuses)
            return
        while not MPI.Request.Testall(requests, statuses):
            self.pause()

    @contextmanager
    def session(self) -> Iterator[None]:
        if self.comm.rank:
            self.load()
            self.serve()
        yield
        if self.comm.rank == 0:
            self.stop()

    def load(self) -> None:
        self.wait([self.comm.Ibarrier()])
        places = self.matrix.strips(self.nodes)
        if self.comm.rank:
            strip = self._receive_strip() if self.rank_0_reads else self.matrix.fetch(*places[self.node])
            self.hold(strip.T if self.matrix.is_wide else strip)
        elif self.rank_0_reads:
            self._send_strips(places)
        self.wait([self.comm.Ibarrier()])

    @property
    def node(self) -> int:
        return self.comm.rank - 1

    def _send_strips(self, places: list[tuple[slice, slice]]) -> None:
        requests = []
        for slab in range(SLABS):
            for node, (rows, columns) in enumerate(places):
                own = range(self.matrix.rows)[rows]
                some = own[cut(len(own), SLABS)[slab]]
                values = self.matrix.fetch(slice(some.start, some.stop), columns)
                requests.append(self.comm.Isend(values, 1 + node))
                MPI.Request.Testall(requests)
        self.wait(requests)

    def _receive_strip(self) -> np.ndarray:
        length = self.parts[self.node].stop - self.parts[self.node].start
        strip = np.empty((self.short, length) if self.matrix.is_wide else (length, self.short))
        self.wait([self.comm.Irecv(strip[rows], 0) for rows in cut(len(strip), SLABS)])
        return strip

    def hold(self, strip: np.ndarray) -> None:
        """Keep a strip, whose columns are along A's shorter side."""
        self.strip = strip

    def serve(self) -> None:
        raise NotImplementedError

    def stop(self) -> None:
        raise NotImplementedError


class PointToPoint(Split):
    """One message to each node and one back. Its tag holds the direction and the number of vectors."""

    def times(self, transposed: bool, x: np.ndarray) -> np.ndarray:
        adding = transposed != self.matrix.is_wide
        block = np.ascontiguousarray(x).reshape(len(x), -1)
        width = block.shape[1]
        requests = [
            self.comm.Isend(block[part] if adding else block, 1 + node, 2 * width + adding)
            for node, part in enumerate(self.parts)
        ]
        result = np.empty((self.adders(), self.short, width) if adding else (self.long, width))
        places = result if adding else [result[part] for part in self.parts]
        self.wait(requests + [self.comm.Irecv(place, 1 + node) for node, place in enumerate(places)])
        return (result.sum(axis=0) if adding else result).reshape(-1, *x.shape[1:])

    def adders(self) -> int:
        """Return how many nodes answer when their results are to be added."""
        return self.nodes

    def work(self, adding: bool, block: np.ndarray) -> np.ndarray:
        return (self.strip.T if adding else self.strip) @ block

    def serve(self) -> None:
        buffer, statuses = np.empty(self.long * SINGULAR_VALUES), [MPI.Status()]
        while True:
            self.wait([self.comm.Irecv(buffer, 0)], statuses)
            if (tag := statuses[0].Get_tag()) == STOP:
                return
            width, adding = tag // 2, bool(tag % 2)
            result = self.work(adding, buffer[: width * self.strip.shape[not adding]].reshape(-1, width))
            if not adding or self.node < self.adders():
                self.wait([self.comm.Isend(result, 0)])

    def stop(self) -> None:
        self.wait([self.comm.Isend(np.empty(0), 1 + node, STOP) for node in range(self.nodes)])


class Collective(Split):
    """Broadcast and gather, or scatter and reduce. No message names the direction: they must alternate."""

    def _step(self, transposed: bool, x: np.ndarray | None = None) -> np.ndarray | None:
        """Return the product on rank 0. A vector of NaN ends the series, and None is returned."""
        comm, counts = self.comm, [0, *(part.stop - part.start for part in self.parts)]
        adding = transposed != self.matrix.is_wide
        if adding:
            mine = np.empty(counts[comm.rank])
            self.wait([comm.Iscatterv(None if x is None else (x, counts), mine)])
        else:
            mine = np.empty(self.short) if x is None else x
            self.wait([comm.Ibcast(mine)])
        if np.isnan((mine if x is None else x)[0]):
            return None
        if comm.rank:
            result = (self.strip.T if adding else self.strip) @ mine
            self.wait([comm.Ireduce(result, None) if adding else comm.Igatherv(result, None)])
        elif adding:
            self.wait([comm.Ireduce(MPI.IN_PLACE, result := np.zeros(self.short))])
        else:
            self.wait([comm.Igatherv(np.empty(0), (result := np.empty(self.long), counts))])
        return result

    times = _step

    def serve(self) -> None:
        while self._step(False) is not None:
            self._step(True)

    def stop(self) -> None:
        self._step(False, np.full(self.matrix.columns, np.nan))

"""A plain split for slow links, as an MPI programmer would tune it, from rank 0 to rank 0.

The operands travel in slabs, which are runs of their rows. Every byte leaves rank 0 once, and a worker's
second thread multiplies while the next slab arrives. Each kind of shape has a class of its own.
"""

import itertools
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from mpi4py import MPI

from benchmarks.operands import Operands, cut
from benchmarks.players.base import Lockstep

SLABS = 24
A, B, C = 1, 2, 3


def wait(*requests: MPI.Request) -> None:
    while not MPI.Request.Testall(requests):
        time.sleep(1e-4)


def _length(part: slice) -> int:
    return part.stop - part.start


class Chain(Lockstep):
    """Slabs of B go down a chain of workers. Each has a strip of A, and returns its rows of C at the end.

    The targets on shaped links are multiples of this class's time, so its method must stay as it is.
    """

    nap_nanoseconds = 50_000  # Linux's default

    def place(self) -> None:
        self.slabs, self.strips = cut(self.shape.depth, SLABS), cut(self.shape.rows, self.nodes)
        if self.comm.rank == 0:
            self.a, (self.b,) = self.operands.copies()
            self.packed = [self.pack(slab) for slab in self.slabs]

    def pack(self, slab: slice) -> list[np.ndarray]:
        """Return what each worker gets of this slab straight from rank 0. This is off the clock."""
        return [self.a[slab, strip].copy() for strip in self.strips]

    def multiply(self, product: int) -> None:
        self.tell("work", product)
        self.send_operands()
        self.results[product] = self.receive_result()
        self.replies()

    def send_operands(self) -> None:
        for slab, strips in zip(self.slabs, self.packed, strict=True):
            panel = self.comm.Isend(self.b[slab], 1, B)
            wait(panel, *(self.comm.Isend(strip, rank, A) for rank, strip in enumerate(strips, 1)))

    def receive_result(self) -> np.ndarray:
        c = np.empty((self.shape.rows, self.shape.columns))
        wait(*(self.comm.Irecv(c[strip], rank, C) for rank, strip in enumerate(self.strips, 1)))
        return c

    def arrivals(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each slab's strip of A and panel of B, while the panel goes on to the next worker."""
        rank, forwarded = self.comm.rank, []
        for slab in self.slabs:
            panel = np.empty((_length(slab), self.shape.columns))
            strip = np.empty((_length(slab), _length(self.strips[self.node])))
            requests = [self.comm.Irecv(panel, rank - 1, B)]
            wait(*requests, *([] if self.shape.gram else [self.comm.Irecv(strip, 0, A)]))
            if rank < self.nodes:
                forwarded.append(self.comm.Isend(panel, rank + 1, B))
            yield strip, panel
        wait(*forwarded)

    def new_blocks(self) -> list[np.ndarray]:
        """Return zeros for the parts of C that this worker adds up."""
        return [np.zeros((_length(self.strips[self.node]), self.shape.columns))]

    def add(self, blocks: list[np.ndarray], strip: np.ndarray, panel: np.ndarray) -> None:
        blocks[0] += strip.T @ panel

    def work(self, product: int) -> None:
        blocks = self.new_blocks()
        with ThreadPoolExecutor(1) as thread:
            sums = [thread.submit(self.add, blocks, *arrived) for arrived in self.arrivals()]
        for each in sums:
            each.result()
        wait(*(self.comm.Isend(block, 0, C) for block in blocks))


class Gram(Chain):
    """Only A goes down the chain. The workers share the upper half of C, and rank 0 mirrors it."""

    def pack(self, slab: slice) -> list[np.ndarray]:
        return []

    def places(self, node: int) -> list[tuple[slice, slice]]:
        """Return a worker's rows and columns of C: half of each block that it shares with another."""
        places = [(self.strips[node], self.strips[node])]
        for low, high in itertools.combinations(range(self.nodes), 2):
            if node in (low, high):
                strip = self.strips[low]
                middle = strip.start + _length(strip) // 2
                half = slice(strip.start, middle) if node == low else slice(middle, strip.stop)
                places.append((half, self.strips[high]))
        return places

    def new_blocks(self) -> list[np.ndarray]:
        return [np.zeros((_length(rows), _length(columns))) for rows, columns in self.places(self.node)]

    def add(self, blocks: list[np.ndarray], strip: np.ndarray, panel: np.ndarray) -> None:
        for block, (rows, columns) in zip(blocks, self.places(self.node), strict=True):
            block += panel[:, rows].T @ panel[:, columns]

    def receive_result(self) -> np.ndarray:
        c, expected = np.empty((self.shape.rows, self.shape.columns)), []
        for node in range(self.nodes):
            for rows, columns in self.places(node):
                block = np.empty((_length(rows), _length(columns)))
                expected.append((self.comm.Irecv(block, 1 + node, C), rows, columns, block))
        for request, rows, columns, block in expected:
            wait(request)
            c[rows, columns], c[columns, rows] = block, block.T
        return c


class Deep(Chain):
    """C is small, so nothing is forwarded: slabs of both operands are dealt out, and rank 0 adds up."""

    def place(self) -> None:
        self.slabs = cut(self.shape.depth, SLABS * self.nodes)
        if self.comm.rank == 0:
            self.a, (self.b,) = self.operands.copies()

    def send_operands(self) -> None:
        for first in range(0, len(self.slabs), self.nodes):
            deal = list(enumerate(self.slabs[first : first + self.nodes], 1))
            sends = [self.comm.Isend(self.a[slab], rank, A) for rank, slab in deal]
            wait(*sends, *(self.comm.Isend(self.b[slab], rank, B) for rank, slab in deal))

    def receive_result(self) -> np.ndarray:
        partials = np.empty((self.nodes, self.shape.rows, self.shape.columns))
        wait(*(self.comm.Irecv(partial, rank, C) for rank, partial in enumerate(partials, 1)))
        return partials.sum(axis=0)

    def arrivals(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for slab in self.slabs[self.node :: self.nodes]:
            a, b = (np.empty((_length(slab), width)) for width in (self.shape.rows, self.shape.columns))
            wait(self.comm.Irecv(a, 0, A), self.comm.Irecv(b, 0, B))
            yield a, b

    def new_blocks(self) -> list[np.ndarray]:
        return [np.zeros((self.shape.rows, self.shape.columns))]


class Wide(Chain):
    """C outweighs the operands, so a worker waits for all of them, and returns each band of C at once."""

    def receive_result(self) -> np.ndarray:
        c, requests = np.empty((self.shape.rows, self.shape.columns)), []
        for rank, strip in enumerate(self.strips, 1):
            requests += [self.comm.Irecv(c[strip][band], rank, C) for band in cut(_length(strip), SLABS)]
        wait(*requests)
        return c

    def work(self, product: int) -> None:
        strip, b = map(np.vstack, zip(*self.arrivals(), strict=True))
        sends: list[MPI.Request] = []
        with ThreadPoolExecutor(1) as thread:
            for band in [thread.submit(np.matmul, strip[:, part].T, b) for part in cut(len(strip.T), SLABS)]:
                while not band.done():
                    MPI.Request.Testall(sends)
                    time.sleep(1e-4)
                sends.append(self.comm.Isend(band.result(), 0, C))
        wait(*sends)


def for_shape(comm: MPI.Intracomm, operands: Operands) -> Chain:
    shape = operands.shape
    return (Gram if shape.gram else Deep if shape.is_deep else Wide if shape.is_wide else Chain)(
        comm, operands
    )

"""The split that one writes with mpi4py alone: equal parts, one GEMM each, from rank 0 to rank 0.

Rank 0 sends to each worker itself. `Bcast` would make throttled ranks forward for each other.
"""

import numpy as np
from mpi4py import MPI

from benchmarks.operands import Operands, cut
from benchmarks.players.base import Lockstep

A, B, C = 1, 2, 3


class Columns(Lockstep):
    """A worker gets a strip of A's columns and all of B, and returns its rows of C."""

    def __init__(self, comm: MPI.Intracomm, operands: Operands, resident: bool = False) -> None:
        super().__init__(comm, operands)
        self.resident = resident
        self.strips = cut(self.shape.rows, self.nodes)

    def place(self) -> None:
        if self.comm.rank:
            self.strip = self.operands.a[:, self.strips[self.node]].copy()
            if not self.resident:
                self.strip.fill(np.nan)
            widths = set(self.shape.widths)
            self.b = {width: np.empty((self.shape.depth, width)) for width in widths}
            self.c = {width: np.empty((self.strip.shape[1], width)) for width in widths}
            return
        self.a, self.bs = self.operands.copies()
        self.packed = [] if self.resident else [np.empty_like(self.a[:, strip]) for strip in self.strips]

    def multiply(self, product: int) -> None:
        b = self.bs[product]
        c = self.results[product] = np.empty((self.shape.rows, b.shape[1]))
        self.tell("work", product)
        requests = [self.comm.Isend(b, 1 + node, B) for node in range(self.nodes)]
        for node, packed in enumerate(self.packed):
            packed[:] = self.a[:, self.strips[node]]
            requests.append(self.comm.Isend(packed, 1 + node, A))
        requests += [self.comm.Irecv(c[strip], 1 + node, C) for node, strip in enumerate(self.strips)]
        MPI.Request.Waitall(requests)
        self.replies()

    def work(self, product: int) -> None:
        width = self.shape.widths[product]
        self.comm.Recv(self.b[width], 0, B)
        if not self.resident:
            self.comm.Recv(self.strip, 0, A)
        with self.stopwatch.timing(self.strip.size * width):
            np.matmul(self.strip.T, self.b[width], out=self.c[width])
        self.comm.Send(self.c[width], 0, C)


class Depth(Lockstep):
    """A worker gets the same rows of A and of B, and rank 0 adds up the partial products."""

    def place(self) -> None:
        shape = self.shape
        self.slabs = cut(shape.depth, self.nodes)
        self.partials = np.empty((1 if self.comm.rank else self.nodes, shape.rows, shape.columns))
        if self.comm.rank:
            depth = self.slabs[self.node].stop - self.slabs[self.node].start
            self.a, self.b = np.empty((depth, shape.rows)), np.empty((depth, shape.columns))
        else:
            self.a, (self.b,) = self.operands.copies()

    def multiply(self, product: int) -> None:
        self.tell("work", product)
        requests = []
        for node, slab in enumerate(self.slabs):
            requests.append(self.comm.Isend(self.a[slab], 1 + node, A))
            requests.append(self.comm.Isend(self.b[slab], 1 + node, B))
            requests.append(self.comm.Irecv(self.partials[node], 1 + node, C))
        MPI.Request.Waitall(requests)
        self.results[product] = self.partials.sum(axis=0)
        self.replies()

    def work(self, product: int) -> None:
        self.comm.Recv(self.a, 0, A)
        self.comm.Recv(self.b, 0, B)
        self.comm.Send(np.matmul(self.a.T, self.b, out=self.partials[0]), 0, C)

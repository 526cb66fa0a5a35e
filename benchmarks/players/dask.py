"""dask.distributed: scheduler and client on rank 0, a one-thread worker on every other rank.

One task per tile of C, which stays on its worker. MPI only hands out the scheduler's address.
"""

import asyncio
import itertools
import logging
import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import dask
import numpy as np
from distributed import Client, Future, LocalCluster, Worker, wait
from mpi4py import MPI

from benchmarks.cases import Shape
from benchmarks.operands import Operands, cut, probe
from benchmarks.players.base import Player, small_product

CONFIG = {
    "distributed.scheduler.active-memory-manager.start": False,  # it would drop useful replicas
    "distributed.scheduler.work-stealing-interval": "100ms",
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
}
_operands = cache(Operands)


def _block(shape: Shape, product: int | None, slab: slice, strip: slice) -> np.ndarray:
    operands = _operands(shape)
    return (operands.a if product is None else operands.bs[product])[slab, strip].copy()


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a.T @ b


def _add(*partials: np.ndarray) -> np.ndarray:
    return sum(partials[1:], partials[0])


def _probe(values: np.ndarray, shape: Shape, product: int, rows: slice, columns: slice) -> np.ndarray:
    mirrored = [(columns, rows, values.T.copy())] if shape.gram and rows != columns else []
    return probe(shape, product, [(rows, columns, values), *mirrored])


def _node_of(row: int, column: int) -> str:
    """Return the node that should compute one of 6 × 6 tiles. Another may steal it."""
    return f"node-{row // 3 * 3 + column // 2}"


def best_cuts(shape: Shape) -> tuple[int, int, int]:
    """Return into how many parts the depth, the rows of C and its columns are cut."""
    if shape.is_deep:
        return 24, 1, 1
    return 1, 6, 1 if shape.products > 1 else 6


async def _serve(scheduler: str, host: str, node: int) -> None:
    worker = Worker(
        scheduler, name=f"node-{node}", nthreads=1, memory_limit=0, host=host, dashboard_address=f"{host}:0"
    )
    async with worker:
        await worker.finished()


@contextmanager
def cluster_on(comm: MPI.Intracomm, replicated: bool) -> Iterator[Any]:
    """Yield a client on rank 0. The other ranks are its workers, and get None when it has closed."""
    # Give a frozen worker up as early as Dask will, unless the only copy of a block would go with it.
    dask.config.set(CONFIG | {"distributed.scheduler.worker-ttl": "1s" if replicated else None})
    # Only emulated hosts have addresses that may be listened on; `hosts` sets the variable.
    host = socket.gethostbyname(socket.gethostname()) if "HOSTS_INSIDE" in os.environ else "127.0.0.1"
    logging.getLogger("distributed").setLevel(logging.ERROR)
    if comm.rank:
        asyncio.run(_serve(comm.bcast(None), host, comm.rank - 1))
        yield None
        return
    with (
        LocalCluster(n_workers=0, host=host, dashboard_address=f"{host}:0") as cluster,
        Client(cluster) as client,
    ):
        comm.bcast(cluster.scheduler_address)
        client.wait_for_workers(comm.size - 1)
        yield client


class Dask(Player):
    def __init__(
        self, comm: MPI.Intracomm, operands: Operands, replicated: bool = False, cuts: Sequence[int] = ()
    ) -> None:
        super().__init__(comm, operands)
        self.replicated = replicated
        self.cuts = cuts or best_cuts(self.shape)
        slabs, row_strips, self.column_strips = self.cuts
        self.slabs, self.row_strips = cut(self.shape.depth, slabs), cut(self.shape.rows, row_strips)
        # Six nodes as a 2 × 3 grid fetch the fewest strips. The half of C in a Gram product does not fill it.
        self.on_grid = tuple(self.cuts) == (1, 6, 6) and not (replicated or self.shape.gram)

    @contextmanager
    def session(self) -> Iterator[None]:
        with cluster_on(self.comm, self.replicated) as self.client:
            self.blocks: dict[tuple[int | None, int, int], Future] = {}
            yield

    def _strips(self, product: int | None) -> list[slice]:
        if product is None:
            return self.row_strips
        return cut(self.shape.widths[product], self.column_strips)

    def _places(self) -> list[tuple[int, int]]:
        """Return each tile's row strip and column strip. A Gram product needs only the upper half."""
        places = itertools.product(range(len(self.row_strips)), range(self.column_strips))
        return [(row, column) for row, column in places if row <= column or not self.shape.gram]

    def rehearse(self) -> None:
        self.client.run(small_product)

    def prepare(self) -> None:
        if self.replicated and self.blocks:
            return
        # Made anew, because the last product left copies of them wherever it needed one.
        self.blocks = {}
        for product in (None, *range(0 if self.shape.gram else self.shape.products)):
            places = itertools.product(enumerate(self.slabs), enumerate(self._strips(product)))
            for count, ((depth, slab), (index, strip)) in enumerate(places, product or 0):
                home = f"node-{count % (self.comm.size - 1)}"
                if self.on_grid and product is not None:
                    home = _node_of(3 * (index % 2), index)
                self.blocks[product, depth, index] = self.client.submit(
                    _block, self.shape, product, slab, strip, workers=[home], pure=False
                )
        wait(list(self.blocks.values()))
        if self.replicated:
            self.client.replicate(list(self.blocks.values()))

    def multiply(self, product: int) -> None:
        places, depths, second = self._places(), range(len(self.slabs)), None if self.shape.gram else product
        a = [self.blocks[None, depth, row] for row, _ in places for depth in depths]
        b = [self.blocks[second, depth, column] for _, column in places for depth in depths]
        if self.on_grid:
            submit = partial(self.client.submit, _times, allow_other_workers=True, pure=False)
            tiles = [
                submit(x, y, workers=[_node_of(*place)]) for x, y, place in zip(a, b, places, strict=True)
            ]
        else:
            tiles = self.client.map(_times, a, b, pure=False)
        if len(depths) > 1:
            tiles = self.client.map(_add, *(tiles[depth :: len(depths)] for depth in depths), pure=False)
        wait(tiles)
        self.results[product] = tiles

    def probe(self, product: int) -> np.ndarray:
        places = [(self.row_strips[row], self._strips(product)[column]) for row, column in self._places()]
        parts = [
            self.client.submit(_probe, tile, self.shape, product, rows, columns, pure=False)
            for tile, (rows, columns) in zip(self.results.pop(product), places, strict=True)
        ]
        return np.sum(self.client.gather(parts), axis=0)

    def details(self) -> dict[str, Any]:
        return {"settings": {"cuts": self.cuts}}

"""pylops-mpi's MPIMatrixMult on a square grid. Aᵀ and B start spread as it wants them."""

import math
from collections.abc import Iterable

from mpi4py import MPI

from benchmarks.operands import ALL, Operands, Tile
from benchmarks.players.base import Lockstep


class Pylops(Lockstep):
    def __init__(self, comm: MPI.Intracomm, operands: Operands, kind: str) -> None:
        super().__init__(comm, operands)
        self.kind = kind
        self.side = math.isqrt(self.nodes)
        self.row, self.column = divmod(self.node, self.side)

    def _part(self, size: int, index: int) -> slice:
        length = math.ceil(size / self.side)
        return slice(min(index * length, size), min((index + 1) * length, size))

    def place(self) -> None:
        if self.comm.rank == 0:
            return
        from pylops_mpi import DistributedArray, MPIMatrixMult  # type: ignore[import-untyped]

        shape, summa = self.shape, self.kind == "summa"
        if summa:
            a = self.operands.a[self._part(shape.depth, self.column), self._part(shape.rows, self.row)]
        else:
            a = self.operands.a[:, self._part(shape.rows, self.column)]
        a = a.T.copy()
        self.operators = {}
        for width in sorted(set(shape.widths)):  # an operator is made for one width
            operator = self.operators[width] = MPIMatrixMult(a, width, base_comm=self.workers, kind=self.kind)
            if operator.A.shape == a.shape:
                operator.A = a  # one copy serves them all
        self.bs = []
        for b in self.operands.bs:
            if summa:
                part = b[self._part(shape.depth, self.row), self._part(b.shape[1], self.column)]
            else:
                part = b[:, self._part(b.shape[1], self.row)]
            sizes = self.workers.allgather(part.size)
            spread = DistributedArray(sum(sizes), base_comm=self.workers, local_shapes=sizes)
            spread.local_array.reshape(part.shape)[:] = part
            self.bs.append(spread)

    def work(self, product: int) -> None:
        self.results[product] = self.operators[self.shape.widths[product]].matvec(self.bs[product])

    def tiles(self, product: int) -> Iterable[Tile]:
        values, width = self.results.pop(product).local_array, self.shape.widths[product]
        if self.kind == "summa":
            rows, columns = self._part(self.shape.rows, self.row), self._part(width, self.column)
            return [(rows, columns, values.reshape(rows.stop - rows.start, -1))]
        # Every rank of a grid row ends with the same columns of C.
        whole = (ALL, self._part(width, self.row), values.reshape(self.shape.rows, -1))
        return [] if self.column else [whole]

"""The public calls: `multiply` and `Cluster`."""

import contextlib
import os
import threading
from typing import TYPE_CHECKING, Any, Self, Unpack, overload

import numpy as np

from hpcbpx.api.communicator import choose_communicator
from hpcbpx.api.handle import Handle
from hpcbpx.api.keywords import FileName, Keywords
from hpcbpx.api.nodes import Nodes, one_process
from hpcbpx.api.operands import check_fill, describe_both
from hpcbpx.api.own_ranks import OwnRanks
from hpcbpx.api.products import Products
from hpcbpx.api.resident import Resident
from hpcbpx.errors import InputError, RunError
from hpcbpx.options import Options, whole_number

if TYPE_CHECKING:
    from mpi4py import MPI

_NOT_OPEN = "this Cluster is not open here; use it on rank 0, inside its with block"
_SAME_AS_A: Any = type("SameAsA", (), {"__repr__": lambda _: "a"})()
_locks_by_communicator: dict[int, contextlib.AbstractContextManager[object]] = {}


def multiply(
    a: Any = None,
    b: Any = _SAME_AS_A,
    *,
    comm: "MPI.Intracomm | None" = None,
    ranks_per_node: int | None = None,
    out: FileName | None = None,
    overwrite: bool = False,
    resume: bool = False,
    **options: Unpack[Keywords],
) -> np.ndarray | None:
    """Return AᵀB on rank 0 and None on the other ranks. All ranks of `comm` must call it.

    Only rank 0's operands and options count; they are those of `Cluster.multiply`. An InputError or
    RunError is raised on every rank.
    """
    shared = Cluster(comm, ranks_per_node=ranks_per_node, **options)
    shared._errors_are_shared = True
    with _one_thread_at_a_time(choose_communicator(comm)), shared as cluster:
        return None if cluster is None else cluster._multiply(a, b, out, overwrite, resume, options)


def _one_thread_at_a_time(comm: "MPI.Intracomm | None") -> contextlib.AbstractContextManager[object]:
    if comm is None:
        return contextlib.nullcontext()
    return _locks_by_communicator.setdefault(comm.handle, threading.RLock())


class Cluster:
    """Nodes that are set up once and serve many products.

    All ranks of `comm` enter the ``with`` block. On rank 0 it yields the cluster. The other ranks work
    until rank 0 leaves the block, and then get None. `options` are defaults for every product.
    With `ranks`, a plain process starts that many ranks of its own, and ends them when it leaves the block.
    Threads that share a cluster take turns.
    """

    def __init__(
        self,
        comm: "MPI.Intracomm | None" = None,
        *,
        ranks: int | None = None,
        ranks_per_node: int | None = None,
        **options: Unpack[Keywords],
    ) -> None:
        self._comm = comm
        self._ranks = ranks
        self._given = ranks_per_node, options
        self._defaults = Options()
        self._nodes: Nodes | None = None
        self._uses_mpi = False
        self._errors_are_shared = False
        self._report: dict[str, Any] | None = None
        self._replaced_report: dict[str, Any] | None = None

    @property
    def report(self) -> dict[str, Any] | None:
        """Describes the last product, with the keys of the command's ``--report``."""
        nodes = self._nodes
        latest = nodes.report() if nodes else None
        return self._report if latest is None or latest is self._replaced_report else latest

    @report.setter
    def report(self, report: dict[str, Any] | None) -> None:
        self._replaced_report = self._nodes.report() if self._nodes else None
        self._report = report

    def __enter__(self) -> Self | None:
        if self._nodes:
            raise InputError("this Cluster is open already; use it, or leave its with block first")
        ranks = None if self._ranks is None else whole_number("ranks", self._ranks, 1)
        comm = choose_communicator(self._comm, ranks)
        self._uses_mpi = comm is not None
        ranks_per_node, refusal = None, None
        try:
            self._defaults = Options().updated(self._given[1])
            if self._given[0] is not None:
                ranks_per_node = whole_number("ranks_per_node", self._given[0], 1)
        except InputError as error:
            if comm is None:
                raise
            refusal = error  # The other ranks may not know, and must not be left waiting.
        if comm is None:
            self._nodes = (
                OwnRanks(ranks, ranks_per_node, self._defaults) if ranks and ranks > 1 else one_process()
            )
            return self
        from hpcbpx.api.mpi_nodes import join

        self._nodes = join(comm, ranks_per_node, self._defaults)
        if self._nodes is None:
            return None
        if refusal:
            self._close(refusal)
            raise refusal
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._errors_are_shared and isinstance(error, InputError | RunError):
            self._close(error)
            return
        if error is not None and self._uses_mpi:
            from hpcbpx.api.mpi_nodes import note_exception

            note_exception(error)
        self._close(None)

    @overload
    def multiply(
        self, a: Any, b: Any = ..., *, out: None = None, **options: Unpack[Keywords]
    ) -> np.ndarray: ...

    @overload
    def multiply(
        self,
        a: Any,
        b: Any = ...,
        *,
        out: FileName,
        overwrite: bool = False,
        resume: bool = False,
        **options: Unpack[Keywords],
    ) -> None: ...

    def multiply(
        self,
        a: Any,
        b: Any = _SAME_AS_A,
        *,
        out: FileName | None = None,
        overwrite: bool = False,
        resume: bool = False,
        **options: Unpack[Keywords],
    ) -> np.ndarray | None:
        """Return AᵀB, or the statistic of their columns. B is A if it is left out.

        An operand is an array, a SciPy sparse array, or "FILE[:DATASET]" as the command takes it. A 1-D
        operand is one column. With `out`, the result goes to that HDF5 "FILE[:DATASET]" instead.
        The keywords mirror the command's options.
        """
        return self._multiply(a, b, out, overwrite, resume, options)

    def load(self, a: Any, **options: Unpack[Keywords]) -> Resident:
        """Leave A, encoded, on the nodes. The operand and the options are those of `multiply`."""
        chosen = self._defaults.updated(options)
        check_fill(options, a)
        return Resident(self._open(), a, chosen)

    def _multiply(
        self, a: Any, b: Any, out: FileName | None, overwrite: bool, resume: bool, options: Keywords
    ) -> np.ndarray | None:
        chosen, products = self._defaults.updated(options), self._open()
        b = a if b is _SAME_AS_A else b
        check_fill(options, a, b)
        if out is None:
            if overwrite or resume:
                raise InputError("overwrite and resume apply to a result in a file; name one with out=")
            return products.call(Products.multiply, *describe_both(a, b, chosen), chosen)
        if not isinstance(out, str | os.PathLike):
            raise InputError(f'out must name a file, as in out="C.h5", and is a {type(out).__name__}')
        products.call(
            Products.write, *describe_both(a, b, chosen), chosen, os.fsdecode(out), overwrite, resume
        )
        return None

    def _open(self) -> Handle[Products]:
        nodes = self._nodes
        if nodes is None:
            raise InputError(_NOT_OPEN)
        return Handle(nodes, nodes.products, _NOT_OPEN)

    def _close(self, error: Exception | None) -> None:
        if nodes := self._nodes:
            try:
                nodes.close(error)
            finally:
                self._report, self._nodes = self.report, None

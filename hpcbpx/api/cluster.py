"""The Python interface. Arrays live on rank 0; the other ranks only work."""

import os
import sys
import warnings
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from hpcbpx.engine.arrays import ArrayMatrix, ArraySink, copy_block
from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.product import Product, Shelf
from hpcbpx.errors import InputError, RunError
from hpcbpx.host import scratch
from hpcbpx.host.cores import fitted_blas
from hpcbpx.host.launcher import launched, mismatch, mpi_library
from hpcbpx.io.in_memory import as_array
from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.options import Options, whole_number
from hpcbpx.transport.local import local_coordinator

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpcbpx.transport.mpi_session import Session

_LEAVING_SECONDS = 0.25
_EXIT_SECONDS = 2.0


def multiply(
    a: Any = None,
    b: Any = None,
    *,
    comm: "MPI.Intracomm | None" = None,
    ranks_per_node: int | None = None,
    **options: Any,
) -> np.ndarray | None:
    """Return AᵀB on rank 0 and None on the other ranks. All ranks of `comm` must call it.

    Only rank 0's operands and options count; they are those of `Cluster.multiply`. An InputError or
    RunError is raised on every rank.
    """
    shared = Cluster(comm, ranks_per_node=ranks_per_node, **options)
    shared._errors_are_shared = True
    with shared as cluster:
        if cluster is None:
            return None
        return cluster._multiply(_as_left(a, cluster._defaults), b, cluster._defaults, None)


class Cluster:
    """Nodes that are set up once and serve many products.

    All ranks of `comm` enter the ``with`` block. On rank 0 it yields the cluster. The other ranks work
    until rank 0 leaves the block, and then get None. `options` are defaults for every product.
    """

    def __init__(
        self, comm: "MPI.Intracomm | None" = None, *, ranks_per_node: int | None = None, **options: Any
    ) -> None:
        self.report: dict[str, Any] | None = None
        """Describes the last product, with the keys of the command's ``--report``."""
        self._comm = comm
        self._given = ranks_per_node, options
        self._defaults = Options()
        self._session: Session | None = None
        self._coordinator: Coordinator | None = None
        self._errors_are_shared = False

    def __enter__(self) -> Self | None:
        if self._coordinator:
            raise InputError("this Cluster is open already; use it, or leave its with block first")
        comm = _communicator(self._comm)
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
            self._coordinator = local_coordinator()
            return self
        from hpcbpx.transport.mpi_session import Session

        try:
            self._session = Session(
                comm, ranks_per_node, bool(self._defaults.tolerate), self._defaults.timeout
            )
        except RunError:
            _end_job_at_exit(always=True)
            raise
        self._coordinator = self._session.coordinator
        if self._coordinator is None:
            sent = self._session.serve()
            self._session.release_memory()
            if sent:
                raise sent
            return None
        if refusal:
            self._close(refusal)
            raise refusal
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        shared = self._errors_are_shared and isinstance(error, InputError | RunError)
        self._close(error if shared and isinstance(error, Exception) else None)

    def multiply(self, a: Any, b: Any, **options: Any) -> np.ndarray:
        """Return AᵀB. A 1-D operand is one column, and passing the same array twice is a Gram matrix.

        The keywords mirror the command's options: tolerate, scheme, code, layout, encode_on, no_transpose,
        conjugate, modulus, memory, straggle, timeout and relay.
        """
        chosen = self._defaults.updated(options)
        return self._multiply(_as_left(a, chosen), b, chosen, None)

    def load(self, a: Any, **options: Any) -> "Resident":
        """Take a snapshot of A and leave it, encoded, on the nodes. The keywords are those of `multiply`."""
        chosen = self._defaults.updated(options)
        source = _as_left(a, chosen).array
        arithmetic_for(source.dtype, source.dtype, chosen.modulus)  # refuses a type before it is copied
        snapshot = np.empty(source.shape, source.dtype.newbyteorder("="))
        copy_block(snapshot, source)
        resident = Resident(self, ArrayMatrix(snapshot), chosen)
        column = ArrayMatrix(np.empty((len(snapshot), 1), snapshot.dtype))
        with fitted_blas(self._blas_threads):
            Product(self._open(), ArrayMatrix(snapshot), column, chosen, resident._shelf).preload()
        return resident

    def _multiply(self, a: ArrayMatrix, b: Any, options: Options, shelf: Shelf | None) -> np.ndarray:
        right = ArrayMatrix(as_array("B", b))
        _check_shapes(a.shape, right.shape, options.no_transpose)
        same = a.array.__array_interface__ == right.array.__array_interface__
        product = Product(self._open(), a, a if same else right, options, shelf)
        for message in product.warnings:
            warnings.warn(message, stacklevel=3)
        try:
            sink = ArraySink((a.shape[1], right.shape[1]), product.arithmetic.result_type)
        except MemoryError:
            raise RunError(
                f"C would be {a.shape[1]} × {right.shape[1]}, which does not fit in rank 0's memory; "
                "check which way round the operands are, or let 'hpcbpx multiply' write it to a file"
            ) from None
        with fitted_blas(self._blas_threads):
            product.run(sink)
        self.report = product.report()
        return sink.array

    @property
    def _blas_threads(self) -> int:
        return self._session.blas_threads if self._session else self._open().threads

    def _open(self) -> Coordinator:
        if self._coordinator is None:
            raise InputError("this Cluster is not open here; use it on rank 0, inside its with block")
        return self._coordinator

    def _close(self, error: Exception | None) -> None:
        session, coordinator, self._session, self._coordinator = self._session, self._coordinator, None, None
        if session and coordinator:
            if session.stop(_LEAVING_SECONDS, error):
                _end_job_at_exit()
            session.release_memory()
        scratch.release()


class Resident:
    """An A that stays on the nodes. `Cluster.load` makes one."""

    def __init__(self, cluster: Cluster, a: ArrayMatrix, options: Options) -> None:
        self._cluster = cluster
        self._coordinator = cluster._open()
        self._a: ArrayMatrix | None = a
        self._options = options
        self._shelf: Shelf = {}

    def multiply(self, b: Any, **options: Any) -> np.ndarray:
        """Return AᵀB, with the options that A was loaded with. Only straggle and timeout may differ."""
        if self._a is None or self._cluster._coordinator is not self._coordinator:
            raise InputError("this resident matrix is closed, or its Cluster is; load it again")
        chosen = self._options.updated(options)
        for name in sorted(options.keys() - {"straggle", "timeout"}):
            if getattr(chosen, name) != getattr(self._options, name):
                raise InputError(f"{name} is fixed once A is loaded; pass it to load instead")
        return self._cluster._multiply(self._a, b, chosen, self._shelf)

    def close(self) -> None:
        """Free the snapshot, and its room on the nodes."""
        for tile in self._shelf.values():
            self._coordinator.forget(tile.token)
        self._shelf.clear()
        self._a = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _communicator(comm: "MPI.Intracomm | None") -> "MPI.Intracomm | None":
    """The ranks to use, or None for this process alone."""
    launch = launched()
    if comm is None and "mpi4py.MPI" not in sys.modules and (launch is None or launch.size == 1):
        return None
    # MPICH 4 otherwise checks each page of a shared window. It reads this when MPI starts.
    os.environ.setdefault("MPIR_CVAR_SHM_SYMHEAP_RETRY", "0")
    from mpi4py import MPI

    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm) or not comm:
        raise InputError(f"comm must be an mpi4py intracommunicator, such as MPI.COMM_WORLD, not {comm!r}")
    if launch and MPI.COMM_WORLD.size == 1 and (message := mismatch(launch, 1, mpi_library() or "unknown")):
        raise InputError(message)
    return comm if comm.size > 1 else None


def _as_left(a: Any, options: Options) -> ArrayMatrix:
    array = as_array("A", a)
    return ArrayMatrix(array.T if options.no_transpose else array)


def _check_shapes(a: tuple[int, int], b: tuple[int, int], no_transpose: bool) -> None:
    if a[0] != b[0]:
        need = "A·B needs as many columns in A" if no_transpose else "AᵀB needs as many rows in A"
        remedy = f"; they would fit with no_transpose={not no_transpose}" if a[1] == b[0] else ""
        given = a[::-1] if no_transpose else a
        raise InputError(
            f"the shapes do not match: A is {given} and B is {b}, but {need} as rows in B{remedy}"
        )


def _end_job_at_exit(always: bool = False) -> None:
    from hpcbpx.transport.program_exit import abort_at_exit

    abort_at_exit(_set_up_failed if always else _ranks_are_lost)


def _set_up_failed() -> bool:
    return True


def _ranks_are_lost() -> bool:
    from hpcbpx.transport.mpi_session import unfinished

    for session in unfinished:
        if session.coordinator and (lost := session.coordinator.await_stop(_EXIT_SECONDS)):
            ranks = ", ".join(map(str, lost))
            print(f"hpcbpx: rank {ranks} never answered, so the job is ended by MPI_Abort", file=sys.stderr)
            return True
    return False

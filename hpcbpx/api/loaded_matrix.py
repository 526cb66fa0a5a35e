"""The master's side of a resident matrix. resident.py has the user's side."""

import contextlib

import numpy as np

from hpcbpx.api.products import Products
from hpcbpx.caller import warn
from hpcbpx.engine.arrays import ArrayMatrix
from hpcbpx.host.cores import fitted_blas
from hpcbpx.io.operands import open_operand
from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.options import Options
from hpcbpx.resident.forms import ResidentMatrix
from hpcbpx.resident.source import FileSource, Snapshot, Source

_FEW_ENTRIES = 4096
_SNAPSHOT_SHARE = 0.5  # of the master's budget; the rest is for the stripes on their way


class LoadedMatrix:
    """Loads an array, or an operand named as for the command, and runs its products."""

    def __init__(self, products: Products, a: np.ndarray | str, options: Options, fill: float | None) -> None:
        self._products = products
        coordinator = products.coordinator
        if isinstance(a, str):
            operand = open_operand(a, fill=fill)
            source: Source = FileSource(operand)
        else:
            arithmetic_for(a.dtype, a.dtype, options.modulus)  # refuses a type before it is copied
            room = int(
                _SNAPSHOT_SHARE * coordinator.layout.budget(coordinator.layout.nodes, options.memory).master
            )
            is_private = products.gets_copies and a.nbytes <= room
            source = Source(ArrayMatrix(a)) if is_private else Snapshot(a, room)
        with fitted_blas(products.blas_threads):
            self._matrix = ResidentMatrix(coordinator, source, options, for_operator=isinstance(a, str))
        for note in operand.notes if isinstance(a, str) else ():
            if note.startswith("warning: "):
                warn(f"{operand.label}: {note.removeprefix('warning: ')}")

    def describe(self) -> tuple[tuple[int, int], np.dtype]:
        """The shape, and the floating-point type of the operator."""
        return self._matrix.shape, self._matrix.float_type

    def multiply(self, b: np.ndarray, transpose: bool, conjugate: bool, options: Options) -> np.ndarray:
        # For one vector the master's BLAS has next to nothing to do, and setting its threads takes longer.
        with fitted_blas(self._products.blas_threads) if b.size > _FEW_ENTRIES else contextlib.nullcontext():
            result, self._products.make_report = self._matrix.multiply(b, transpose, conjugate, options)
        return result

    def close(self) -> None:
        self._matrix.close()

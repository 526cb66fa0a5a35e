"""The master's side of a resident matrix. resident.py has the user's side."""

import contextlib
import copy

import numpy as np

from hpcbpx.api.operands import Given, pass_on_warnings
from hpcbpx.api.products import Products
from hpcbpx.caller import warn
from hpcbpx.engine.arrays import ArrayMatrix
from hpcbpx.errors import InputError
from hpcbpx.host.cores import fitted_blas
from hpcbpx.io.operands import Operand, open_operand
from hpcbpx.matrix import Matrix
from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.options import Options
from hpcbpx.resident.forms import ResidentMatrix
from hpcbpx.resident.source import FileSource, Snapshot, Source
from hpcbpx.resident.sparse import SparseSnapshot, stays_sparse
from hpcbpx.resident.transformed import TransformedSource
from hpcbpx.statistics.columns import Standardized
from hpcbpx.statistics.transform import finish_tile, transformed

_FEW_ENTRIES = 4096
_SNAPSHOT_SHARE = 0.5  # of the master's budget; the rest is for the stripes on their way


class LoadedMatrix:
    """Loads an array, or an operand named as for the command, and runs its products."""

    def __init__(self, products: Products, a: Given, options: Options) -> None:
        self._products = products
        coordinator = products.coordinator
        matrix = open_operand(a, fill=options.missing_value) if isinstance(a, str) else a
        self._source = source = self._source_of(matrix, options)
        with fitted_blas(products.blas_threads):
            self._matrix = ResidentMatrix(coordinator, source, options, not isinstance(a, ArrayMatrix))
        pass_on_warnings([matrix])

    def describe(self) -> tuple[tuple[int, int], np.dtype]:
        """The shape, and the floating-point type of the operator."""
        return self._matrix.shape, self._matrix.float_type

    def multiply(self, b: np.ndarray, transpose: bool, conjugate: bool, options: Options) -> np.ndarray:
        # For one vector the master's BLAS has next to nothing to do, and setting its threads takes longer.
        with fitted_blas(self._products.blas_threads) if b.size > _FEW_ENTRIES else contextlib.nullcontext():
            result, self._products.make_report = self._matrix.multiply(b, transpose, conjugate, options)
        return result

    def relate(self, b: np.ndarray, options: Options) -> np.ndarray:
        """The statistic of the matrix's columns and those of b."""
        left = self._source.transform
        if not isinstance(left, Standardized):
            raise InputError(
                "a relationship matrix takes its frequencies from both operands, so B cannot come later; "
                "use cluster.multiply, or resident.operator for products with the standardized genotypes"
            )
        _, right, options = transformed(left.matrix, ArrayMatrix(b), options)
        rows, columns = slice(0, left.shape[1]), slice(0, b.shape[1])
        values = np.empty(b.shape, np.promote_types(right.dtype, np.finfo(left.dtype).dtype))
        result = self.multiply(
            right.read(slice(0, len(b)), columns, values), True, options.conjugate, options
        )
        for message in finish_tile(right, left, columns, rows, result.T).warnings():
            warn(message)
        return result

    def close(self) -> None:
        self._matrix.close()

    def _source_of(self, matrix: Matrix, options: Options) -> Source:
        coordinator = self._products.coordinator
        budget = coordinator.layout.budget(coordinator.layout.nodes, options.memory)
        # A file that is too large for rank 0 may still fit on the nodes together, dense and encoded.
        if stays_sparse(matrix, options, budget if isinstance(matrix, Operand) else None):
            with FileSource(matrix).loading() if isinstance(matrix, Operand) else contextlib.nullcontext():
                return SparseSnapshot(matrix, options, coordinator.threads)
        source = self._plain_source(matrix, options, int(_SNAPSHOT_SHARE * budget.master))
        return TransformedSource(source, options, coordinator.threads) if options.transforms else source

    def _plain_source(self, matrix: Matrix, options: Options, room: int) -> Source:
        if isinstance(matrix, Operand):
            return FileSource(matrix)
        if not isinstance(matrix, ArrayMatrix):
            return Source(matrix if self._products.gets_copies else copy.deepcopy(matrix))
        array = matrix.array
        arithmetic_for(array.dtype, array.dtype, options.modulus)  # refuses a type before it is copied
        is_private = self._products.gets_copies and array.nbytes <= room
        return Source(matrix) if is_private else Snapshot(array, room)

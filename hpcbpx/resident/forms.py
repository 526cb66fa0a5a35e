"""A resident matrix in the forms in which it is multiplied. A form is made when a product first needs it."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcbpx.caller import warn
from hpcbpx.engine.arrays import ArrayMatrix, transposed
from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.in_memory import Report, run_in_memory
from hpcbpx.engine.product import Product
from hpcbpx.engine.staging import ResidentForms
from hpcbpx.errors import InputError
from hpcbpx.matrix import density_of
from hpcbpx.numerics.floats import Floats
from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.options import Options
from hpcbpx.plan.sparsity import worth_keeping
from hpcbpx.plan.work import Shape
from hpcbpx.resident import settings
from hpcbpx.resident.matrix import EncodedMatrix
from hpcbpx.resident.source import Source
from hpcbpx.resident.survey import Unfit
from hpcbpx.sizes import format_size


class ResidentMatrix:
    """A matrix X that stays on the nodes.

    In floating point with the default code or with copies, one `EncodedMatrix` serves both directions.
    Otherwise, and for a sparse X, the nodes keep the pieces of an ordinary product for each direction, while
    they have room.
    """

    def __init__(
        self, coordinator: Coordinator, source: Source, options: Options, for_operator: bool
    ) -> None:
        """`for_operator` says that integers are likelier to be multiplied by floats than by integers."""
        self._coordinator, self._source, self._options = coordinator, source, options
        self.shape, self.dtype = source.matrix.shape, source.matrix.dtype
        self._encoded: dict[np.dtype, EncodedMatrix] = {}
        self._kept: dict[bool, ResidentForms] = {False: {}, True: {}}
        """By whether they are for Xᵀ·b."""
        default_code = options.scheme == "mojette" and options.code is None and options.layout == "strips"
        is_usual = default_code or options.scheme == "replication"
        arithmetic = arithmetic_for(self.dtype, self.dtype, options.modulus)
        density, _ = worth_keeping((density_of(source.matrix), None), Shape(*self.shape, 1), arithmetic)
        self._is_sparse = is_usual and density is not None
        self._can_encode = all(self.shape) and is_usual and not self._is_sparse
        wants_floats = not arithmetic.exact or (for_operator and not options.modulus)
        try:
            with source.loading():
                is_encoded = wants_floats and self._encoded_in(self.float_type)
            if not is_encoded:  # only now is there a snapshot, which these forms may point into
                with source.opened():
                    dtype = self.float_type if self._is_sparse and wants_floats else self.dtype
                    self._preload(not options.no_transpose, dtype)
        except BaseException:
            self.close()
            raise

    @property
    def float_type(self) -> np.dtype:
        return np.promote_types(self.dtype, np.float32) if self.dtype.kind in "fc" else np.dtype(np.float64)

    def multiply(
        self, b: np.ndarray, transpose: bool, conjugate: bool, options: Options
    ) -> tuple[np.ndarray, Report]:
        """X·b or Xᵀ·b, with X's conjugate if `conjugate`, in the type that NumPy would give."""
        if conjugate and self.dtype.kind == "c":
            result, report = self.multiply(b.conj(), transpose, False, options)
            return np.conjugate(result, out=result), report
        result, report = self._multiply(b, transpose, options)
        self._source.finish(result, b, transpose)
        return result, report

    def close(self) -> None:
        while self._encoded:
            self._encoded.popitem()[1].close()
        for forms in self._kept.values():
            while forms:
                self._coordinator.release(forms.popitem()[1].key)
        self._source.close()

    def _multiply(self, b: np.ndarray, transpose: bool, options: Options) -> tuple[np.ndarray, Report]:
        dtype = arithmetic_for(self.dtype, b.dtype, options.modulus).result_type
        if (
            dtype.kind in "fc"
            and b.shape[1]
            and self._can_encode
            and not self._suits_rounds(b, transpose, options)
        ):
            stored = dtype if self.dtype.kind == "c" else np.finfo(dtype).dtype
            if self.dtype.kind in "biu" and self.float_type in self._encoded:  # no narrower form is needed
                stored = self.float_type
            if stored not in self._encoded:
                with self._source.opened():
                    self._encoded_in(stored)
            if encoded := self._encoded.get(stored):
                # For a real X, a complex vector is two real ones.
                wide = np.promote_types(stored, dtype)
                x = (
                    b.astype(wide, copy=False)
                    if wide == stored
                    else np.ascontiguousarray(b, wide).view(stored)
                )
                result, report = encoded.multiply(x, transpose, options)
                return result.view(wide).astype(dtype, copy=False), report
        with self._source.opened():
            product = self._product(b, transpose, options)
            result, report = run_in_memory(product)
        if not self._is_sparse:
            return result, report
        facts = report()
        facts["resident"] = self._facts_of_copies(facts, product.keeps_a_whole)
        return result, lambda: facts

    def _facts_of_copies(self, report: dict[str, Any], is_whole: bool) -> dict[str, Any]:
        keys = {part.key for forms in self._kept.values() for part in forms.values()}
        arenas = self._coordinator.scheduler.state.arenas
        gone = sum(node["state"] in ("silent", "lost", "faulty") for node in report["node_details"])
        return {
            "bytes_on_nodes": sum(
                each.size for arena in arenas for each in arena.held.values() if each.key in keys
            ),
            "fraction": float(is_whole),
            "tolerate": max(report["tolerate"] - gone, 0),
        }

    def _suits_rounds(self, b: np.ndarray, transpose: bool, options: Options) -> bool:
        """Whether b is so wide that rounds are quicker, and there is memory to keep X in their form too."""
        if b.shape[1] < settings.WIDE_COLUMNS or not isinstance(self._source.matrix, ArrayMatrix):
            return False
        try:
            return self._product(b, transpose, options).keeps_a_whole
        except InputError:  # the budget is too small for any round
            return False

    def _encoded_in(self, dtype: np.dtype) -> bool:
        if self._can_encode:
            try:
                self._encoded[dtype] = EncodedMatrix(
                    self._coordinator, self._source, self._options, Floats(dtype)
                )
            except Unfit:
                self._can_encode = False
        return self._can_encode

    def _product(self, b: np.ndarray, transpose: bool, options: Options) -> Product:
        a = self._source.matrix if transpose else transposed(self._source.matrix)
        plain = replace(options, conjugate=False)
        # An encoded form counts towards the user's budget too.
        room = min((each.room_left for each in self._encoded.values()), default=None)
        return Product(self._coordinator, a, ArrayMatrix(b), plain, self._kept[transpose], node_room=room)

    def _preload(self, transpose: bool, dtype: np.dtype) -> None:
        column = np.empty((self.shape[not transpose], 1), dtype)
        if needed := self._product(column, transpose, self._options).preload():
            warn(
                "A does not fit on the nodes, and is sent for every product: in this scheme and number "
                f"type it needs {format_size(needed)} of memory on rank 0 and on each node"
            )

"""A resident matrix in the forms in which it is multiplied. A form is made when a product first needs it."""

from dataclasses import replace

import numpy as np

from hpcbpx.caller import warn
from hpcbpx.engine.arrays import ArrayMatrix, transposed
from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.in_memory import Report, run_in_memory
from hpcbpx.engine.product import Product
from hpcbpx.engine.staging import ResidentForms
from hpcbpx.errors import InputError
from hpcbpx.numerics.floats import Floats
from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.options import Options
from hpcbpx.resident import settings
from hpcbpx.resident.matrix import EncodedMatrix
from hpcbpx.resident.source import Source
from hpcbpx.resident.survey import Unfit
from hpcbpx.sizes import format_size


class ResidentMatrix:
    """A matrix X that stays on the nodes.

    In floating point with the default code or with copies, one `EncodedMatrix` serves both directions.
    Otherwise the nodes keep the pieces of an ordinary product for each direction, while they have room.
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
        self._can_encode = all(self.shape) and (default_code or options.scheme == "replication")
        exact = arithmetic_for(self.dtype, self.dtype, options.modulus).exact
        try:
            with source.loading():
                wants_floats = not exact or (for_operator and not options.modulus)
                is_encoded = wants_floats and self._encoded_in(self.float_type)
            if not is_encoded:  # only now is there a snapshot, which these forms may point into
                with source.opened():
                    self._preload()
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
        dtype = arithmetic_for(self.dtype, b.dtype, options.modulus).result_type
        if conjugate and self.dtype.kind == "c":
            result, report = self.multiply(b.conj(), transpose, False, options)
            return np.conjugate(result, out=result), report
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
            return run_in_memory(self._product(b, transpose, options))

    def close(self) -> None:
        while self._encoded:
            self._encoded.popitem()[1].close()
        for forms in self._kept.values():
            while forms:
                self._coordinator.release(forms.popitem()[1].key)
        self._source.close()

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

    def _preload(self) -> None:
        transpose = not self._options.no_transpose
        column = np.empty((self.shape[not transpose], 1), self.dtype)
        if needed := self._product(column, transpose, self._options).preload():
            warn(
                "A does not fit on the nodes, and is sent for every product: in this scheme and number "
                f"type it needs {format_size(needed)} of memory on rank 0 and on each node"
            )

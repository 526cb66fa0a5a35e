"""The operations that the engine needs from a number type."""

from abc import ABC, abstractmethod

import numpy as np

from hpcbpx.numerics.sums import Sums


class Arithmetic(ABC):
    """One number type. Instances are small, hashable values that travel to the workers.

    Operands are (depth, width) arrays of `operand_type`; symbols and tiles of C are arrays of
    `symbol_type`. Arguments may be column ranges of larger arrays.
    """

    operand_type: np.dtype
    symbol_type: np.dtype
    result_type: np.dtype
    """The type of C as users get it; a symbol converts to it with `astype`."""
    exact: bool
    modulus: int | None = None
    packing: int = 1
    """Rows of a user's matrix in one row of an operand."""

    @property
    def tolerance(self) -> float:
        """The promised error of an entry of C, over the product of the norms of its two columns."""
        return 0.0

    @abstractmethod
    def convert(self, block: np.ndarray) -> np.ndarray:
        """Return a user's block, of any strides and byte order, as an operand with contiguous rows.

        A block that already has this form is returned as it is.
        """

    @abstractmethod
    def multiply(self, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
        """Set `out` to aᵀb, with at most a few MiB of scratch space. Exact types need it C-contiguous."""

    def multiply_in_threads(self, a: np.ndarray, b: np.ndarray, out: np.ndarray, threads: int) -> None:
        """A worker's `multiply`. BLAS has threads of its own, so most arithmetics need no more."""
        self.multiply(a, b, out)

    @abstractmethod
    def add(self, total: np.ndarray, symbol: np.ndarray) -> None:
        """Add `symbol` to `total` in place."""

    @abstractmethod
    def run_sums(self, sums: Sums, slots: np.ndarray, dtype: np.dtype, threads: int = 1) -> None:
        """Run `sums` on slots of `dtype`: the operand type to encode, the symbol type to peel."""

    @abstractmethod
    def draw_probes(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return (count, r) random values: r vectors that together expose a wrong product."""

    @abstractmethod
    def probe_operand(self, operand: np.ndarray, probes: np.ndarray) -> np.ndarray:
        """Return operand · probes as a (depth, r) operand."""

    @abstractmethod
    def probe_symbol(self, symbol: np.ndarray, probes: np.ndarray) -> np.ndarray:
        """Return symbol · probes as a (height, r) symbol. `symbol` may be a transposed view."""

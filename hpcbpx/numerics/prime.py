"""The field GF(P) for an odd prime P below 2³¹."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.blocks import as_operand, cached_rows
from hpcbpx.numerics.limbs import partial_products
from hpcbpx.numerics.sums import Sums


def is_prime(value: int) -> bool:
    return value >= 2 and bool((value % np.arange(2, math.isqrt(value) + 1)).all())


@dataclass(frozen=True)
class PrimeField(Arithmetic):
    """Operands and symbols are residues in [0, P), in the narrowest unsigned type that holds P."""

    prime: int
    result_type = np.dtype(np.int64)
    exact = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "modulus", self.prime)
        for name in ("operand_type", "symbol_type"):
            object.__setattr__(self, name, np.min_scalar_type(self.prime))

    def convert(self, block: np.ndarray) -> np.ndarray:
        if block.dtype == self.operand_type and block.max(initial=0) < self.prime:
            return as_operand(block, self.operand_type)
        out = np.empty(block.shape, self.operand_type)
        wide = np.uint64 if block.dtype.kind == "u" else np.int64
        for rows in cached_rows(block):
            out[rows] = self._reduce(block[rows].astype(wide))
        return out

    def multiply(self, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
        out[...] = 0
        for place, shift, values in partial_products(a, b):
            if shift:
                self._reduce(values)
                values *= pow(2, shift, self.prime)
            values += out[place]
            out[place] = self._reduce(values)

    def add(self, total: np.ndarray, symbol: np.ndarray) -> None:
        for rows in cached_rows(total):
            both = np.add(total[rows], symbol[rows], dtype=np.uint32)
            # Subtracting P from a smaller unsigned value wraps round, so the minimum is the residue.
            total[rows] = np.minimum(both, both - np.uint32(self.prime))

    def run_sums(self, sums: Sums, slots: np.ndarray, dtype: np.dtype, threads: int = 1) -> None:
        from hpcbpx.numerics import sum_kernels

        weights = sum_kernels.prime_weights(sums.weights, self.prime)
        sum_kernels.run(sums, slots, self.operand_type, weights, threads, self.prime)

    def draw_probes(self, rng: np.random.Generator, count: int) -> np.ndarray:
        # The first vector has no zeros, so it always finds a single wrong entry. It misses other errors
        # with probability at most 1/(P − 1), and each further vector with 1/P.
        extra = next(n for n in itertools.count() if (self.prime - 1) * self.prime**n > 2**30)
        return rng.integers([1] + [0] * extra, self.prime, (count, 1 + extra)).astype(self.operand_type)

    def probe_operand(self, operand: np.ndarray, probes: np.ndarray) -> np.ndarray:
        out = np.empty((len(operand), probes.shape[1]), self.operand_type)
        self.multiply(operand.T, probes, out)
        return out

    def probe_symbol(self, symbol: np.ndarray, probes: np.ndarray) -> np.ndarray:
        out = self.probe_operand(symbol, probes)
        # An entry of P or more is wrong whatever its residue, so it gives P, which never compares equal.
        out[symbol.max(axis=1, initial=0) >= self.prime] = self.prime
        return out

    def _reduce(self, values: np.ndarray) -> np.ndarray:
        """Reduce 64-bit values in place. NumPy vectorises a division by a scalar, but not a remainder."""
        multiples = values // self.prime
        multiples *= self.prime
        values -= multiples
        return values

"""Integers modulo 2⁶⁴. Wrapping cancels in decoding, so a result that fits int64 is exact."""

from dataclasses import dataclass

import numpy as np

from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.blocks import as_operand, parity_probes
from hpcbpx.numerics.limbs import partial_products
from hpcbpx.numerics.sums import Sums


@dataclass(frozen=True)
class Integers(Arithmetic):
    """Exact arithmetic in int64. Coded sums may wrap, since decoding unwraps them."""

    operand_type = symbol_type = result_type = np.dtype(np.int64)
    exact = True

    def convert(self, block: np.ndarray) -> np.ndarray:
        return as_operand(block.view(np.int64) if block.dtype == np.uint64 else block, self.operand_type)

    def multiply(self, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
        out[...] = 0
        for place, shift, values in partial_products(a, b, wraps=True):
            if shift:
                values <<= shift
            out[place] += values

    def add(self, total: np.ndarray, symbol: np.ndarray) -> None:
        total += symbol

    def run_sums(self, sums: Sums, slots: np.ndarray, dtype: np.dtype, threads: int = 1) -> None:
        from hpcbpx.numerics import sum_kernels

        sum_kernels.run(sums, slots, self.operand_type, sums.weights.astype(np.int64), threads)

    def draw_probes(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return parity_probes(rng, count, self.operand_type)

    def probe_operand(self, operand: np.ndarray, probes: np.ndarray) -> np.ndarray:
        out = np.empty((len(operand), probes.shape[1]), self.operand_type)
        self.multiply(operand.T, probes, out)
        return out

    def probe_symbol(self, symbol: np.ndarray, probes: np.ndarray) -> np.ndarray:
        return self.probe_operand(symbol, probes)

"""The field GF(2): AND and XOR on packed bits."""

from dataclasses import dataclass

import numpy as np

from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.blocks import as_operand, chunks, parity_probes
from hpcbpx.numerics.sums import Sums

_BYTE = np.dtype(np.uint8)
_PACKED_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class BinaryField(Arithmetic):
    """Bit i of row w of an operand is row 64·w + i of the user's matrix. A symbol has a byte per entry."""

    operand_type = np.dtype(np.uint64)
    symbol_type = _BYTE
    result_type = np.dtype(np.int64)
    exact = True
    modulus = 2
    packing = 64

    def convert(self, block: np.ndarray) -> np.ndarray:
        """Pack the lowest bits of a user's block, also of a uint64 one. Missing rows of a word are zero."""
        from hpcbpx.numerics import bit_kernels

        out = np.empty((-(-len(block) // 64), block.shape[1]), self.operand_type)
        for words in chunks(len(out), _PACKED_AT_ONCE // max(64 * block.shape[1], 1)):
            bit_kernels.pack(as_operand(block[64 * words.start : 64 * words.stop], _BYTE), out[words])
        return out

    def multiply(self, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
        from hpcbpx.numerics import bit_kernels

        bit_kernels.multiply(a, b, out)

    def add(self, total: np.ndarray, symbol: np.ndarray) -> None:
        total ^= symbol

    def run_sums(self, sums: Sums, slots: np.ndarray, dtype: np.dtype, threads: int = 1) -> None:
        from hpcbpx.numerics import sum_kernels

        masks = np.where(sums.weights % 2, 0xFF, 0).astype(_BYTE)
        sum_kernels.run(sums, slots * (1, 1, 1, np.dtype(dtype).itemsize), _BYTE, masks, threads)

    def draw_probes(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return parity_probes(rng, count, _BYTE)

    def probe_operand(self, operand: np.ndarray, probes: np.ndarray) -> np.ndarray:
        from hpcbpx.numerics import bit_kernels

        return bit_kernels.combine_columns(operand, probes)

    def probe_symbol(self, symbol: np.ndarray, probes: np.ndarray) -> np.ndarray:
        height, width = symbol.shape
        if symbol.strides[0] < symbol.strides[1]:
            packed = self.convert(symbol.T)
        else:  # Packing along the rows spares a transposition of the bytes.
            octets = np.zeros((height, -(-width // 64) * 8), _BYTE)
            octets[:, : -(-width // 8)] = np.packbits(symbol, axis=1, bitorder="little")
            packed = octets.view("<u8").T
        out = np.empty((height, probes.shape[1]), _BYTE)
        self.multiply(packed, self.convert(probes), out)
        # An entry above 1 is wrong whatever its lowest bit, so it gives 2, which never compares equal.
        out[symbol.max(axis=1, initial=0) > 1] = 2
        return out

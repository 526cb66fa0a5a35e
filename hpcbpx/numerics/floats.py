"""Real and complex floating point, through BLAS."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.blocks import as_operand, chunks
from hpcbpx.numerics.sums import Sums

# GEMM adds a few hundred terms at a time, which keeps its error small. The paths of BLAS for vectors and
# small matrices add the whole depth in a row, so such products are cut into runs here.
_RUN = 256
_VECTOR_RUN = 4 * _RUN  # for one vector, BLAS adds four rows before it adds to the total
_THIN = 16
_SMALL_PRODUCT = 1 << 21
_SCRATCH_BYTES = 1 << 20
# GEMM first copies its large operand. Up to this many vectors, it is faster to pass each over a cached tile.
_FEW_VECTORS = 3


@dataclass(frozen=True)
class Floats(Arithmetic):
    """Floating-point arithmetic in one real or complex type."""

    dtype: np.dtype
    exact = False

    def __post_init__(self) -> None:
        for name in ("dtype", "operand_type", "symbol_type", "result_type"):
            object.__setattr__(self, name, np.dtype(self.dtype))

    @property
    def real_type(self) -> np.dtype:
        return np.finfo(self.dtype).dtype

    @property
    def tolerance(self) -> float:
        """The promised error of an entry of C, over the product of the norms of its two columns."""
        return 2e-5 if self.dtype.char in "fF" else 2e-13

    def convert(self, block: np.ndarray) -> np.ndarray:
        return as_operand(block, self.dtype)

    def multiply(self, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            if (
                len(a) > _RUN
                and out.size
                and (min(out.shape) <= _THIN or len(a) * out.size <= _SMALL_PRODUCT)
            ):
                _multiply_in_runs(a, b, out)
            else:
                np.matmul(a.T, b, out=out)

    def add(self, total: np.ndarray, symbol: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            total += symbol

    def run_sums(self, sums: Sums, slots: np.ndarray, dtype: np.dtype, threads: int = 1) -> None:
        from hpcbpx.numerics import sum_kernels

        if np.dtype(dtype).kind == "c":
            slots = slots * (1, 1, 1, 2)
        sum_kernels.run(sums, slots, np.finfo(dtype).dtype, sums.weights.astype(np.float64), threads)

    def draw_probes(self, rng: np.random.Generator, count: int) -> np.ndarray:
        shape = (count, 2)
        return (rng.choice((-1.0, 1.0), shape) * rng.uniform(0.5, 1.0, shape)).astype(self.real_type)

    def probe_operand(self, operand: np.ndarray, probes: np.ndarray) -> np.ndarray:
        out = np.empty((len(operand), probes.shape[1]), self.dtype)
        with np.errstate(all="ignore"):
            probes = self.convert(probes)
        self.multiply(operand.T, probes, out)
        return out

    def probe_symbol(self, symbol: np.ndarray, probes: np.ndarray) -> np.ndarray:
        return self.probe_operand(symbol, probes)


def multiply_rows(blocks: Sequence[np.ndarray], x: np.ndarray, transpose: bool, out: np.ndarray) -> None:
    """Set `out` to M·x, or to Mᵀ·x, where M is the blocks one below the other. The values are moderate."""
    top, one_vector, term = 0, x.shape[1] == 1, out
    if transpose and not blocks:
        out.fill(0)
    for block in blocks:
        rows, top = slice(top, top + len(block)), top + len(block)
        if not transpose and one_vector:  # BLAS keeps many partial sums for a dot, so its error stays small
            np.matmul(block, x, out=out[rows])
        elif not transpose:
            Floats(out.dtype).multiply(block.T, x, out[rows])
        else:
            if rows.start and term is out:
                term = np.empty_like(out)
            if one_vector and len(block) <= _VECTOR_RUN:
                np.matmul(block.T, x[rows], out=term)
            else:
                Floats(out.dtype).multiply(block, x[rows], term)
            if term is not out:
                out += term


def _multiply_in_runs(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to aᵀb, adding the products of short runs of the depth in double precision."""
    if a.shape[1] > b.shape[1]:  # BLAS is faster with the thin operand first.
        a, b, out = b, a, out.T
    height = len(out)
    by_vectors = 1 < height <= _FEW_VECTORS and b.shape[1] > _THIN
    width = _RUN if by_vectors else _SCRATCH_BYTES // (4 * height * out.itemsize)
    whole = len(a) // _RUN * _RUN
    for columns in chunks(b.shape[1], width):
        panel = b[:, columns]
        total = np.zeros(out[:, columns].shape, np.promote_types(out.dtype, np.float64))
        if whole < len(a):
            total += a[whole:].T @ panel[whole:]
        for runs in chunks(whole // _RUN, min(_SCRATCH_BYTES // (total.size * out.itemsize), _RUN)):
            rows = slice(_RUN * runs.start, _RUN * runs.stop)
            left = a[rows].reshape(-1, _RUN, height).transpose(0, 2, 1)
            right = panel[rows].reshape(-1, _RUN, panel.shape[1])
            products = (left.copy()[:, :, None] @ right[:, None])[:, :, 0] if by_vectors else left @ right
            total += products.sum(axis=0, dtype=total.dtype)
        out[:, columns] = total

"""Times the exact products and peeling on one core, as ratios to other ways of doing the same.

Run it as ``python -m benchmarks.kernels``. It exits with status 1 if a target is missed. Times are the
least CPU time of a few runs. Products start from int64 matrices and include their conversion. galois and
python-flint are shown where they are installed.
"""

import argparse
import importlib.util
import os
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.numerics.sums import Sums, slots_in

SLICE = 32
"""Rows of C that NumPy's integer loop is timed on, where the whole would take minutes."""


@dataclass(frozen=True)
class Comparison:
    task: str
    seconds: float
    peer: str
    peer_seconds: float
    target: float | None = None
    """The least acceptable speed, as a multiple of the peer's."""

    @property
    def speed(self) -> float:
        return self.peer_seconds / self.seconds

    @property
    def missed(self) -> bool:
        return self.target is not None and self.speed < self.target

    def __str__(self) -> str:
        verdict = f"{self.target:8g}  {'MISSED' if self.missed else 'met'}" if self.target else ""
        times = f"{self.seconds:9.4f}  {self.peer:42}{self.peer_seconds:9.4f}"
        return f"{self.task:26}{times}{self.speed:9.2f}{verdict}"


def timed(function: Callable[[], Any], runs: int = 3) -> tuple[float, Any]:
    seconds = []
    for _ in range(runs):
        start = time.process_time()
        result = function()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def time_product(a: np.ndarray, b: np.ndarray, modulus: int | None) -> tuple[float, np.ndarray]:
    arithmetic = arithmetic_for(a.dtype, b.dtype, modulus)
    c = np.empty((a.shape[1], b.shape[1]), arithmetic.symbol_type)
    seconds, _ = timed(lambda: arithmetic.multiply(arithmetic.convert(a), arithmetic.convert(b), c))
    # Python's own integers check every entry, through a random vector.
    x = np.random.default_rng(1).integers(1, 2**62, b.shape[1]).astype(object)
    difference = c.astype(object) @ x - a.T.astype(object) @ (b.astype(object) @ x)
    np.testing.assert_array_equal(difference % modulus if modulus else difference, 0)
    return seconds, c


def integers(size: int, rng: np.random.Generator) -> Iterator[Comparison]:
    yield from integers_below("integers below 1,000", 1000, 50, size, rng)
    yield from integers_below("integers up to 2^25", 2**25 + 1, 20, size, rng)


def integers_below(
    task: str, limit: int, target: float, size: int, rng: np.random.Generator
) -> Iterator[Comparison]:
    a, b = rng.integers(1 - limit, limit, (2, size, size))
    seconds, c = time_product(a, b, None)
    peer, rows = timed(lambda: a.T[:SLICE] @ b, 1)
    np.testing.assert_array_equal(c[:SLICE], rows)
    yield Comparison(task, seconds, "NumPy a.T @ b (scaled)", peer * size / SLICE, target)
    a, b = np.asfortranarray(a), np.asfortranarray(b)
    peer, _ = timed(lambda: a.T[:SLICE] @ b)
    yield Comparison(task, seconds, "the same, in Fortran order (scaled)", peer * size / SLICE)


def binary(size: int, rng: np.random.Generator) -> Iterator[Comparison]:
    a, b = rng.integers(0, 2, (2, size, size))
    seconds, c = time_product(a, b, 2)
    left, right = a.astype(np.float32), b.astype(np.float32)
    peer, expected = timed(lambda: (left.T @ right).astype(np.int32) & 1)
    np.testing.assert_array_equal(c, expected)
    yield Comparison("GF(2)", seconds, "float32 GEMM, then mod 2", peer, 5)
    yield from libraries("GF(2)", seconds, a, b, c, 2)


def prime(size: int, rng: np.random.Generator) -> Iterator[Comparison]:
    modulus = 2**31 - 1
    a, b = rng.integers(0, modulus, (2, size, size))
    seconds, c = time_product(a, b, modulus)
    left, right, out = a.astype(float), b.astype(float), np.empty((size, size))
    peer, _ = timed(lambda: np.matmul(left.T, right, out=out))
    yield Comparison("GF(2^31 - 1)", seconds, "one float64 GEMM", peer, 0.1)
    yield from libraries("GF(2^31 - 1)", seconds, a, b, c, modulus)


def libraries(
    task: str, seconds: float, a: np.ndarray, b: np.ndarray, c: np.ndarray, modulus: int
) -> Iterator[Comparison]:
    """Time other libraries on operands that already have their types."""
    if importlib.util.find_spec("galois"):
        import galois

        field = galois.GF(modulus)
        count = len(c) if modulus == 2 else 4
        left, right = field(a.T[:count].copy()), field(b)
        left[:1] @ right[:, :1]  # Compiles.
        peer, rows = timed(lambda: left @ right, 1)
        np.testing.assert_array_equal(c[:count], np.asarray(rows))
        name = f"galois {galois.__version__}" + (f" (scaled from {count} rows)" if count < len(c) else "")
        yield Comparison(task, seconds, name, peer * len(c) / count)
    if importlib.util.find_spec("flint"):
        import flint

        first, second = (flint.nmod_mat(x.tolist(), modulus) for x in (a.T, b))
        peer, product = timed(lambda: first * second, 1)
        np.testing.assert_array_equal(c[-1], [int(product[len(c) - 1, j]) for j in range(c.shape[1])])
        yield Comparison(task, seconds, f"python-flint {flint.__version__}", peer)


def peeling(size: int, rng: np.random.Generator) -> Iterator[Comparison]:
    for height, width in ((1, 3 * size), (8, 3 * size // 8), (size // 8, size)):
        yield peel_lost_node(height, width, 6 * size**2 // (5 * height * width), rng)


def peel_lost_node(height: int, width: int, count: int, rng: np.random.Generator) -> Comparison:
    """Recover the first of four lines of `count` symbols from the other three and their sum."""
    lines = rng.random((5, count * height, width))
    lines[4] = lines[:4].sum(axis=0)
    lost = lines[0].copy()
    lines[0] = 0
    rectangles = np.array([(top, top + height, 0, width) for top in range(0, 5 * count * height, height)])
    slots = slots_in(lines.reshape(-1, width), rectangles)
    sums = Sums.of(
        (i, [(line * count + i, 1 if line == 4 else -1) for line in range(1, 5)]) for i in range(count)
    )
    arithmetic = arithmetic_for(lines.dtype, lines.dtype, None)
    seconds, _ = timed(lambda: arithmetic.run_sums(sums, slots, lines.dtype), 7)
    np.testing.assert_allclose(lines[0], lost, rtol=0, atol=1e-14)
    # One add that reads and writes, in all, the very bytes that peeling did.
    x, y, z = lines.reshape(-1)[: lines.size // 3 * 3].reshape(3, -1)
    peer, _ = timed(lambda: np.add(x, y, out=z), 7)
    return Comparison(f"peeling {height} x {width}", seconds, "NumPy add over the same bytes", peer, 0.5)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--size", type=int, default=2048, help="side of the matrices; the targets are for 2048"
    )
    size = parser.parse_args().size
    if size < SLICE:
        parser.error(f"--size must be at least {SLICE}")
    os.environ["NUMBA_NUM_THREADS"] = "1"
    blas: dict[str, Any] = next((pool for pool in threadpool_info() if pool["user_api"] == "blas"), {})
    print(f"{size}^3 on one core; BLAS: {blas.get('internal_api')} {blas.get('architecture', '')}")
    print(f"(scaled): timed on {SLICE} rows of C, unless it says otherwise, and scaled to all {size}\n")
    print(f"{'task':26}{'seconds':>9}  {'peer':42}{'seconds':>9}{'speed':>9}{'target':>8}")
    missed = False
    with threadpool_limits(1):
        for section in (integers, binary, prime, peeling):
            for comparison in section(size, np.random.default_rng(0)):
                print(comparison, flush=True)
                missed |= comparison.missed
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

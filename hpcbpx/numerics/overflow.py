"""Tells whether an integer product fits int64, from the product modulo 2⁶⁴."""

import numpy as np

from hpcbpx.numerics.limbs import partial_products
from hpcbpx.numerics.prime import is_prime

_PRIMES = 3


class FitCheck:
    """Compares AᵀB·x with C·x modulo random primes, for one tile of C that is `columns` wide.

    A wrapped entry is off by 2⁶⁴·k with 0 < |k| < 2¹²⁸. At most four of the 50 million primes between 2³⁰
    and 2³¹ divide k, and with any other a random x hides the error with probability below 2⁻³⁰. So three
    primes all miss it with probability below 2⁻⁶⁹. A product that fits always passes.
    """

    def __init__(self, columns: int, rng: np.random.Generator | None = None) -> None:
        rng = rng or np.random.default_rng()
        self._primes = np.array([_draw_prime(rng) for _ in range(_PRIMES)])
        self._probes = rng.integers(0, self._primes, (columns, _PRIMES))
        self._expected = np.zeros((1, _PRIMES), np.int64)

    def add(self, a_block: np.ndarray, b_block: np.ndarray) -> None:
        """Take in one slice of the depth, as the user's raw values."""
        probed = self._multiply(a_block, self._multiply(b_block.T, self._probes))
        self._expected = (self._expected + probed) % self._primes

    def fits(self, c_wrapped: np.ndarray) -> bool:
        """Whether the int64 tile is the true product of all that was added."""
        return bool((self._multiply(c_wrapped.T, self._probes) == self._expected).all())

    def _multiply(self, matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return matrixᵀ · vectors, each column modulo its own prime."""
        out = np.zeros((matrix.shape[1], _PRIMES), np.int64)
        for place, shift, values in partial_products(matrix, vectors):
            primes = self._primes[place[1]]
            scales = [pow(2, shift, prime) for prime in primes.tolist()]
            out[place] = (out[place] + values % primes * scales) % primes
        return out


def _draw_prime(rng: np.random.Generator) -> int:
    while not is_prime(candidate := int(rng.integers(2**30, 2**31)) | 1):
        pass
    return candidate

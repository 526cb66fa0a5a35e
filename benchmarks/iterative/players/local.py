"""NumPy in one process, with a BLAS thread for each core."""

import numpy as np

from benchmarks.iterative.players.base import Player


class NumPy(Player):
    """Holds all of A."""

    def load(self) -> None:
        self.a = self.matrix.fetch()

    def times(self, transposed: bool, x: np.ndarray) -> np.ndarray:
        return (self.a.T if transposed else self.a) @ x

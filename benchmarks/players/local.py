"""NumPy in one process, with as many BLAS threads as the launch gives it."""

from collections.abc import Iterator
from contextlib import contextmanager

from benchmarks.players.base import Player


class NumPy(Player):
    @contextmanager
    def session(self) -> Iterator[None]:
        self.a, self.bs = self.operands.copies()
        yield

    def multiply(self, product: int) -> None:
        self.results[product] = self.a.T @ self.bs[product]

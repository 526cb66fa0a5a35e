"""Let a group's nodes begin a round while their master still reads its operands.

The nodes read their own pieces, and the master needs its copy only to verify. But it must know beforehand
whether a part has to be conditioned or scaled, and which kernel suits it. So it guesses that from the first
rows. A part that looks as if it needs anything is read first. A round whose guess proves wrong is dropped.
"""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from hpcbpx.engine.assembly import Assembly
from hpcbpx.engine.reading import Part
from hpcbpx.engine.setting import Setting
from hpcbpx.plan.pieces import A, B, Piece
from hpcbpx.plan.tiling import Symmetry
from hpcbpx.plan.work import Plan

_FIRST_ROWS, _FIRST_SHARE = 256, 8
"""A guess takes so many packed rows, but at most an eighth. Their norms are then right to about a fifth."""
_FEWEST_ROWS = 32

Reader = Callable[[int, slice], Part]
"""Reads these rows of an operand's part."""
Parts = Mapping[int, Part]
"""By operand. A Gram matrix has only A."""


class Misguessed(Exception):
    """The nodes have multiplied something else than the master would have had them."""


def rows_to_guess_from(depth: int) -> int:
    """Of so many packed rows. It is 0 if they are too few."""
    rows = min(_FIRST_ROWS, depth // _FIRST_SHARE)
    return rows if rows >= _FEWEST_ROWS else 0


def may_start_early(setting: Setting, depth: int) -> bool:
    """For a round of so many packed rows, whose nodes read the files. Sparse parts decide their plan."""
    needs_master = setting.options.encode_on == "master" or setting.problem.is_sparse
    return not needs_master and sum(setting.problem.node_sizes) > 1 and rows_to_guess_from(depth) > 0


def both(parts: Parts) -> tuple[Part, Part]:
    return parts[A], parts.get(B, parts[A])


class Reading:
    """Reads the parts of one round, and those that look plain in a thread of its own."""

    def __init__(self, plan: Plan, depth: slice, read: Reader) -> None:
        self._plan, self._depth, self._read = plan, depth, read
        rows = rows_to_guess_from(plan.problem.shape.depth) * plan.problem.arithmetic.packing
        operands = dict.fromkeys((A, plan.problem.b_operand))
        first_rows = {each: read(each, slice(depth.start, depth.start + rows)) for each in operands}
        self._guessed = [each for each, part in first_rows.items() if self._is_plain(each, part)]
        self.guesses = {
            each: replace(part, depth=depth) if each in self._guessed else read(each, depth)
            for each, part in first_rows.items()
        }
        """They stand in for the parts. Those that are still being read hold only their first rows."""
        self.parts: Future[Parts] = Future()
        if not all(part.unchanged for part in self.guesses.values()):  # the master must send that one
            self.guesses |= {each: read(each, depth) for each in self._guessed}
            self._guessed = []
        if self._guessed:
            threading.Thread(target=self._read_rest, name="hpcbpx-reading", daemon=True).start()
        else:
            self._read_rest()

    def was_right(self) -> bool:
        return all(self._is_plain(each, self.parts.result()[each]) for each in self._guessed)

    def _is_plain(self, operand: int, part: Part) -> bool:
        return part.unchanged and (operand not in self._plan.encoded or part.operand.scales is None)

    def _read_rest(self) -> None:
        try:
            self.parts.set_result(
                self.guesses | {each: self._read(each, self._depth) for each in self._guessed}
            )
        except BaseException as error:
            self.parts.set_exception(error)


class EarlyAssembly(Assembly):
    """Takes in symbols from the start, and verifies none until the parts are read and the guess has held."""

    def __init__(
        self,
        plan: Plan,
        reading: Reading,
        threads: int,
        symmetry: Symmetry,
        suits_kernel: Callable[[Part, Part, Assembly], bool],
    ) -> None:
        a, b = both(reading.guesses)
        super().__init__(plan, a.operand, b.operand, threads, None, symmetry)
        self._reading, self._suits_kernel = reading, suits_kernel
        self._was_right: bool | None = None

    def has_operands(self) -> bool:
        """Raises `Misguessed`, or the error that the reading ended in."""
        if not self._reading.parts.done():
            return False
        if not self._await_operands():
            raise Misguessed
        return True

    def pack(self, piece: Piece, part: range | None = None) -> np.ndarray:
        self._await_operands()
        return super().pack(piece, part)

    def _await_operands(self) -> bool:
        if self._was_right is None:
            a, b = both(self._reading.parts.result())
            self._take_operands(a.operand, b.operand, None)
            self._was_right = self._reading.was_right() and self._suits_kernel(a, b, self)
        return self._was_right

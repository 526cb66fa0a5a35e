"""The figures that describe a code. Those of a Mojette code come from closed forms, at any size."""

from dataclasses import dataclass
from fractions import Fraction

from hpcbpx.codes import mojette
from hpcbpx.codes.catalogue import MojetteForm
from hpcbpx.codes.code import Code
from hpcbpx.codes.grid import is_gray


@dataclass(frozen=True)
class Summary:
    """The size, degrees and tolerance of a code, without its symbols."""

    name: str
    k: int
    b: int
    tolerance: int
    lengths: list[int]
    """The symbols on each node."""
    sigma: int
    degree_sum: int
    gray: int

    @property
    def n(self) -> int:
        return len(self.lengths)

    @property
    def needed(self) -> int:
        return self.n - self.tolerance

    @property
    def symbols(self) -> int:
        return sum(self.lengths)

    @property
    def overhead(self) -> Fraction:
        """By how much the symbols of the needed nodes exceed the data, if they are the fullest nodes."""
        return Fraction(sum(sorted(self.lengths)[self.tolerance :]), self.k * self.b) - 1


def summarise_code(code: Code) -> Summary:
    symbols = [symbol for column in code.columns for symbol in column]
    return Summary(
        code.name,
        code.k,
        code.b,
        code.tolerance,
        lengths=[len(column) for column in code.columns],
        sigma=max(map(len, symbols)),
        degree_sum=sum(map(len, symbols)),
        gray=sum(is_gray(symbol, code.b) for symbol in symbols),
    )


def summarise_mojette(form: MojetteForm) -> Summary:
    k, b, directions = form.k, form.b, form.directions
    return Summary(
        mojette.code_name(form.systematic),
        k,
        b,
        mojette.tolerance(k, b, directions, form.systematic),
        lengths=[b] * (k if form.systematic else 0) + [mojette.nonempty_bins(k, b, d) for d in directions],
        sigma=max((mojette.degree(k, b, d) for d in directions), default=1),
        degree_sum=form.terms,
        gray=sum(mojette.gray_bins(k, b, d) for d in directions),
    )

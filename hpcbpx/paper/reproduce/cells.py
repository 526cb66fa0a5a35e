"""Our values beside the printed ones, cell by cell."""

import math
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import partial
from typing import Any

from hpcbpx.codes.bounds import Rational
from hpcbpx.errors import InputError
from hpcbpx.paper.montecarlo import MOST_TRIALS, Estimate, simulate
from hpcbpx.paper.parameters import count, non_negative
from hpcbpx.paper.reproduce.errata import ERRATA
from hpcbpx.paper.reproduce.experiment import Experiment, Table, as_table, call, choose
from hpcbpx.paper.reproduce.quantities import Value, measure
from hpcbpx.paper.system import System

MOST_STANDARD_ERRORS = 5
"""How far our simulation may lie from our expectation."""


@dataclass(frozen=True)
class Cell:
    """One value that the paper prints, with ours and the range in which they agree."""

    row: str
    quantity: str
    ours: Value
    printed: Fraction
    printed_text: str
    rule: str
    allowed: tuple[Fraction, Fraction]
    simulated: Estimate | None
    erratum: str | None
    redone: Value | None

    @property
    def agrees(self) -> bool:
        return self.allowed[0] <= self.ours <= self.allowed[1]

    @property
    def explained(self) -> bool:
        return self.redone is not None and self.allowed[0] <= self.redone <= self.allowed[1]

    @property
    def simulation_agrees(self) -> bool:
        if self.simulated is None:
            return True
        return abs(self.simulated.mean - self.ours) <= MOST_STANDARD_ERRORS * self.simulated.standard_error

    @property
    def passes(self) -> bool:
        return self.simulation_agrees and (self.agrees or self.explained)


def compare(experiment: Experiment) -> list[Cell]:
    """A row's position seeds its simulation."""
    return [
        cell
        for seed, row in enumerate(experiment.rows)
        for cell in call(partial(_compare_row, experiment.parameters, seed), row)
    ]


def _compare_row(
    shared: Table, seed: int, /, at: Any, printed: Any, tolerance: Any = None, errata: Any = None
) -> list[Cell]:
    keys = shared | as_table("at", at)
    trials = keys.pop("trials", None)
    subject, ours = measure(keys)
    simulated = {}
    if trials is not None and isinstance(subject, System):
        simulated = simulate(subject, count("trials", trials, 2, MOST_TRIALS), seed)
    name = " ".join(
        f"{value}" if key in ("scheme", "example") else f"{key}={value}" for key, value in at.items()
    )
    tolerance, errata = as_table("tolerance", tolerance), as_table("errata", errata)
    cells = []
    for quantity, entry in as_table("printed", printed).items():
        value = _evaluate(entry, subject, keys)
        rule = tolerance.get(quantity, tolerance.get("others", 0))
        erratum = errata.get(quantity)
        cells.append(
            Cell(
                row=name,
                quantity=quantity,
                ours=choose("a printed quantity", quantity, ours),
                printed=value,
                printed_text=str(entry),
                rule=str(rule),
                allowed=_allowed(rule, value, entry),
                simulated=simulated.get(quantity),
                erratum=erratum,
                redone=None if erratum is None else _redo(erratum, subject),
            )
        )
    return cells


def _evaluate(entry: object, subject: object, keys: Table) -> Fraction:
    """A printed entry is a number, or a product such as "2 s n b"."""
    if not (isinstance(entry, str) and entry.strip() and isinstance(subject, System)):
        return non_negative("a printed value", entry)
    k, b = subject.k, subject.b
    factors: dict[str, Rational] = {"2": 2, "n": subject.n, "k": k, "b": b, "sigma": subject.sigma}
    factors |= {"s": count("depth", keys.get("depth", 1)), "b'": (1 + subject.eps) * b, "(k+b-1)": k + b - 1}
    values = [choose("a factor", factor, factors) for factor in entry.split()]
    return Fraction(math.prod(values))


def _allowed(rule: object, printed: Fraction, entry: object) -> tuple[Fraction, Fraction]:
    if rule == "magnitude":
        return printed / 2, printed * 2
    if rule == "rounding":
        decimals = -int(entry.as_tuple().exponent) if isinstance(entry, Decimal) else 0
        margin = Fraction(10) ** -decimals / 2
    else:
        margin = (
            printed * non_negative('a tolerance in percent, unless "rounding" or "magnitude",', rule) / 100
        )
    return printed - margin, printed + margin


def _redo(name: object, subject: object) -> Value:
    erratum = choose("an erratum", name, ERRATA)
    if not isinstance(subject, erratum.subject):
        raise InputError(f"erratum {name} does not apply to this kind of row; remove it")
    return erratum.redo(subject)

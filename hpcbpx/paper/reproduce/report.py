"""The comparison as text."""

import textwrap

from hpcbpx.paper.reproduce.cells import Cell
from hpcbpx.paper.reproduce.errata import ERRATA
from hpcbpx.paper.text import number, table

_LOOSE_RULES = {"rounding": "ok, when rounded", "magnitude": "ok, within a factor of 2"}


def comparison(cells: list[Cell]) -> str:
    rows = [["row", "quantity", "printed", "ours", "off by", "simulated", "verdict"]]
    for index, cell in enumerate(cells):
        repeated = index > 0 and cells[index - 1].row == cell.row
        estimate = cell.simulated
        rows.append(
            [
                "" if repeated else cell.row,
                cell.quantity,
                _printed(cell),
                number(cell.ours),
                ""
                if cell.ours == cell.printed or not cell.printed
                else f"{cell.ours / cell.printed - 1.0:+.2%}",
                f"{estimate.mean:.7g} ± {estimate.standard_error:.3g}" if estimate else "",
                _verdict(cell),
            ]
        )
    align = "<<>>>><"
    if not any(cell.simulated for cell in cells):
        rows, align = [row[:5] + row[6:] for row in rows], align[:5] + align[6:]
    cited = dict.fromkeys(cell.erratum for cell in cells if cell.erratum and not cell.agrees)
    notes = [textwrap.fill(f"{name}: {ERRATA[name].text}", 110, subsequent_indent="  ") for name in cited]
    return "\n".join([table(rows, align), *notes])


def summary(cells: list[Cell]) -> str:
    agreeing = sum(cell.passes and cell.agrees for cell in cells)
    failing = sum(not cell.passes for cell in cells)
    explained = len(cells) - agreeing - failing
    return f"{len(cells)} cells: {agreeing} agree, {explained} differ by an erratum, {failing} are off."


def _printed(cell: Cell) -> str:
    is_formula = " " in cell.printed_text
    return f"{cell.printed_text} = {number(cell.printed)}" if is_formula else cell.printed_text


def _verdict(cell: Cell) -> str:
    if not cell.simulation_agrees:
        return "OFF: the simulation disagrees"
    if cell.agrees:
        return _LOOSE_RULES.get(cell.rule, "ok")
    if cell.redone is None:
        return "OFF"
    return f"{'' if cell.explained else 'OFF: '}erratum {cell.erratum} gives {number(cell.redone)}"

"""Show a code as the paper's tables do, and check by peeling what it recovers.

CODE is what 'multiply --code' takes:
  array                   the best exact array code for -n and -k
  trivial, repetition, parity, chain, p1f, b-code, x-code, small
                          a family of exact codes, sized by -n
  example1, example2      the paper's examples
  mojette[:OPTION,...]    the paper's projections; options are systematic, k=K, b=B, qe=QE
                          and directions p/q
  FILE                    a code of your own, in TOML:
                            version = 1
                            k = 2
                            b = 1
                            nodes = [["v1"], ["v2"], ["v1 + v2"]]

examples:
  hpcbpx code example1
  hpcbpx code array -n 7 -k 4
  hpcbpx code mojette:-1/1,0/1,1/1 -k 3 -b 4
  hpcbpx code mojette -n 137 -k 100 -b 10000 --json
"""

import argparse
import json
from collections.abc import Iterator
from fractions import Fraction

from hpcbpx.cli.console import show, show_page
from hpcbpx.codes import catalogue, mojette
from hpcbpx.codes.catalogue import MojetteForm
from hpcbpx.codes.checks import MAX_BLOCKS, Findings, Survey, examine, is_checkable
from hpcbpx.codes.code import Code
from hpcbpx.codes.codefile import format_symbol
from hpcbpx.codes.families import FIXED
from hpcbpx.codes.grid import is_gray
from hpcbpx.codes.names import CodeName, parse_name, set_number
from hpcbpx.codes.summary import Summary, summarise_code, summarise_mojette
from hpcbpx.errors import InputError, RunError
from hpcbpx.paper.text import number, table

_WIDTH = 100
_MOST_TERMS_SHOWN = 600
_MOST_TERMS_CHECKED = 100_000
_MOST_PROJECTIONS_SHOWN = 40
_USUAL_B = 32


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("code", metavar="CODE", help="a name or a TOML file")
    parser.add_argument("-n", type=int, help="nodes")
    parser.add_argument("-k", type=int, help="lines of data; for an exact code, the nodes needed to decode")
    parser.add_argument("-b", type=int, help="blocks in a line; for an exact code, the symbols on a node")
    parser.add_argument("--qe", type=int, help="the second Mojette construction, with q = 2^QE")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")


def run(args: argparse.Namespace) -> int:
    name = parse_name(args.code)
    form, code = None, None
    if name and name.family == "mojette":
        form = _mojette_form(name, args)
        summary = summarise_mojette(form)
        if form.k * form.b <= MAX_BLOCKS and form.terms <= _MOST_TERMS_CHECKED:
            code = form.build()
    else:
        code = _other_code(name, args)
        summary = summarise_code(code)
    for key in "nkb":
        asked, actual = getattr(args, key), getattr(summary, key)
        if asked not in (None, actual):
            raise InputError(f"{args.code} has {key} = {actual}, not {asked}; leave out -{key}")

    findings = examine(code) if code and is_checkable(code) else None
    if findings and findings.enough_nodes.stall is not None:
        lost = [node + 1 for node in findings.enough_nodes.stall]
        raise RunError(f"{summary.name} stalls without nodes {lost}, which it should tolerate; do not use it")
    if args.json:
        show(json.dumps(_as_json(summary, form, findings)))
        return 0
    sections = [_title(summary)]
    if code and summary.degree_sum <= _MOST_TERMS_SHOWN:
        sections += _symbol_tables(code)
    if form and 0 < len(form.directions) <= _MOST_PROJECTIONS_SHOWN:
        sections.append(_projection_table(form))
    sections.append(table([*_figure_rows(summary, form), *_check_rows(summary, findings)], "<<"))
    show_page("\n\n".join(sections))
    return 0


def _mojette_form(name: CodeName, args: argparse.Namespace) -> MojetteForm:
    for key in ("k", "b", "qe"):
        if getattr(args, key) is not None:
            set_number(name, key, getattr(args, key))
    nodes = args.n
    if nodes is None and name.directions and "k" in name.numbers:
        nodes = len(name.directions) + name.systematic * name.numbers["k"]
    if nodes is None or "b" not in name.numbers:
        raise InputError("a Mojette code needs its size; give it like -n 6 -k 4 -b 20")
    return catalogue.mojette_form(name, nodes, None, name.numbers["b"])


def _other_code(name: CodeName | None, args: argparse.Namespace) -> Code:
    if args.qe is not None:
        raise InputError(f"--qe belongs to mojette, not to {args.code}; leave it out")
    if name is None:
        return catalogue.code_from_file(args.code, None)
    if args.b is not None:
        set_number(name, "b", args.b)
    nodes, tolerate = args.n, None
    if name.family in FIXED:
        nodes = FIXED[name.family].n
    elif nodes is None:
        raise InputError(f"{name.family} is a family of codes; choose one with -n, the number of nodes")
    elif args.k is not None:
        if not 1 <= args.k <= nodes:
            raise InputError(f"-k must be between 1 and n = {nodes}, not {args.k}")
        tolerate = nodes - args.k
    return catalogue.array_code(name.family, nodes, tolerate, name.numbers.get("b"), _USUAL_B)


def _as_json(summary: Summary, form: MojetteForm | None, findings: Findings | None) -> dict[str, object]:
    keys = ("name", "n", "k", "b", "tolerance", "symbols", "sigma", "degree_sum")
    figures = {key: getattr(summary, key) for key in keys}
    figures |= {"overhead": float(summary.overhead), "gray_ratio": summary.gray / summary.symbols}
    if form and not form.systematic:
        needed, total, worst, mean = _paper_figures(form)
        figures |= {
            "projections_needed": needed,
            "total_bins": total,
            "worst_overhead": float(worst),
            "mean_overhead": float(mean),
        }
    if findings:
        figures |= {
            "subsets_tried": findings.enough_nodes.tried,
            "subsets_peeled": findings.enough_nodes.peeled,
            "sampled": findings.enough_nodes.sampled,
            "threshold_min": findings.threshold[0],
            "threshold_max": findings.threshold[1],
        }
    return figures


def _paper_figures(form: MojetteForm) -> tuple[int, int, Fraction, Fraction]:
    size = (form.k, form.b, form.directions)
    needed = mojette.projections_needed(*size)
    total = sum(mojette.bins(form.k, form.b, direction) for direction in form.directions)
    return needed, total, mojette.worst_overhead(*size, needed), mojette.mean_overhead(*size, needed)


def _title(summary: Summary) -> str:
    return f"{summary.name}: [n, k, t, b] = [{summary.n}, {summary.k}, {summary.tolerance}, {summary.b}]"


def _symbol_tables(code: Code) -> Iterator[str]:
    """Nodes side by side, in as many panels as the width needs."""
    height = max(map(len, code.columns))
    labels = ["", *(f"processor {row + 1}" for row in range(height))]
    columns = [
        [f"node {node}"]
        + [format_symbol(symbol) + " *" * is_gray(symbol, code.b) for symbol in column]
        + [""] * (height - len(column))
        for node, column in enumerate(code.columns, start=1)
    ]
    widest = max(len(cell) for column in columns for cell in column)
    abreast = max(1, (_WIDTH - len(labels[-1])) // (widest + 2))
    for first in range(0, code.n, abreast):
        panel = [labels, *columns[first : first + abreast]]
        yield table([list(row) for row in zip(*panel, strict=True) if any(row[1:])], "<" * len(panel))


def _projection_table(form: MojetteForm) -> str:
    rows = [["node", "p/q", "bins", "not empty", "degree"]]
    for node, (p, q) in enumerate(form.directions, start=1 + form.systematic * form.k):
        counts = (f(form.k, form.b, (p, q)) for f in (mojette.bins, mojette.nonempty_bins, mojette.degree))
        rows.append([str(node), f"{p}/{q}", *map(str, counts)])
    return table(rows, ">>>>>")


def _figure_rows(summary: Summary, form: MojetteForm | None) -> Iterator[list[str]]:
    yield ["nodes needed", f"any {summary.needed} of {summary.n}"]
    yield ["symbols", f"{summary.symbols} for {summary.k * summary.b} blocks"]
    yield ["degrees", f"at most {summary.sigma}, {summary.degree_sum} in all"]
    yield ["gray (*)", f"{summary.gray} of {summary.symbols} = {number(summary.gray / summary.symbols)}"]
    yield ["overhead", f"{_exactly(summary.overhead)} on the {summary.needed} fullest nodes"]
    if form and not form.systematic:
        needed, total, worst, mean = _paper_figures(form)
        yield ["paper's projections", f"{needed} needed; {total} bins in all, empty ones included"]
        yield ["paper's overhead", f"worst {_exactly(worst)}, mean {_exactly(mean)}"]


def _check_rows(summary: Summary, findings: Findings | None) -> Iterator[list[str]]:
    if findings is None:
        yield ["peeling", "not run, because the code is too large"]
        return
    yield [f"sets of {summary.needed} nodes", _outcome(findings.enough_nodes)]
    if findings.fewer_nodes:
        yield [f"sets of {summary.needed - 1} nodes", _outcome(findings.fewer_nodes)]
    least, most = findings.threshold
    if least == most:
        yield ["recovery threshold", f"any {most} of {summary.symbols} processors"]
    else:
        yield ["recovery threshold", f"between {least} and {most} of {summary.symbols} processors (sampled)"]


def _outcome(survey: Survey) -> str:
    return f"{survey.peeled} of {survey.tried} peel" + " (sampled)" * survey.sampled


def _exactly(value: Fraction) -> str:
    return str(value) if value.denominator == 1 else f"{value} = {number(value)}"

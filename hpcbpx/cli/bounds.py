"""Show how many nodes an MDS array BP-XOR code can span at most, and so its lowest rate k/n.

Any k nodes decode, a node holds (1 + eps)·b symbols on average, and no symbol sums more than sigma
blocks. The bounds are exact and necessary; a code that meets them need not exist.

examples:
  hpcbpx bounds -k 100 -b 100 --sigma 7
  hpcbpx bounds -k 100 -b 100 --sigma 7 --eps 3 --json
"""

import argparse
import json

from hpcbpx.cli.console import show, show_page
from hpcbpx.codes import bounds
from hpcbpx.errors import InputError
from hpcbpx.paper.parameters import count, non_negative
from hpcbpx.paper.text import number, table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-k", required=True, help="nodes needed to decode")
    parser.add_argument("-b", required=True, help="symbols on a node, without overhead")
    parser.add_argument("--sigma", required=True, metavar="S", help="largest degree of a symbol")
    parser.add_argument("--eps", default="0", metavar="E", help="mean overhead, as 0.25 or 1/3 (default: 0)")
    parser.add_argument("--json", action="store_true", help="print n_max and n_max_classical as JSON")


def run(args: argparse.Namespace) -> int:
    k, b, sigma = count("k", args.k), count("b", args.b), count("sigma", args.sigma)
    eps = non_negative("eps", args.eps)
    longest = bounds.max_length(k, b, sigma, eps)
    classical = bounds.max_length_classical(k, b, sigma)
    if longest is not None and longest < k:
        raise InputError(f"a symbol cannot sum sigma = {sigma} of only k·b = {k * b} blocks; lower sigma")
    if args.json:
        show(json.dumps({"n_max": longest, "n_max_classical": classical}))
        return 0
    rows = [
        ["bound", "for eps", "most nodes n", "most lost t", "lowest rate"],
        ["asymptotic (Theorem III.1)", number(eps), *_limits(longest, k)],
        ["classical", "0", *_limits(classical, k)],
        ["C(n, t) <= (t + 1)·k·b", "0", *_limits(bounds.max_length_by_patterns(k, b), k)],
    ]
    show_page(table(rows, "<>>>>"))
    show("", "A code must meet every bound for its eps. One that does so need not exist.")
    return 0


def _limits(n: int | None, k: int) -> list[str]:
    return ["no bound"] * 3 if n is None else [str(n), str(n - k), number(k / n)]

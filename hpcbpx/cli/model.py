"""Show the expected latency and the traffic of a scheme in the paper's model.

A k×b product runs on n nodes of b processors. A processor takes an exponential time of rate mu for a
dot product, and the master has rho processors that are c times as fast. Transfers take no time.
Parameters that the scheme does not use are ignored. To predict a real run, use 'hpcbpx plan'.

examples:
  hpcbpx model --scheme polynomial -n 137 -k 100 -b 100 -c 50 --rho 50 --mu 1
  hpcbpx model --scheme amds -n 106 -k 100 -b 100 --sigma 7 -c 50 --rho 50 --mu 1 --trials 10000
"""

import argparse
import json

from hpcbpx.cli.console import Console, show, show_page
from hpcbpx.paper.closed_forms import corrected_latency, printed_latency
from hpcbpx.paper.latency import expected_latency
from hpcbpx.paper.montecarlo import MOST_TRIALS, Estimate, simulate
from hpcbpx.paper.parameters import count
from hpcbpx.paper.system import SCHEMES, System, obstacle, traffic, traffic_overhead
from hpcbpx.paper.text import number, table

FORMS = {"exact": expected_latency, "printed": printed_latency, "corrected": corrected_latency}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--scheme", required=True, choices=SCHEMES)
    add("-n", help="nodes (all schemes but uncoded)")
    add("-k", required=True, help="nodes needed")
    add("-b", required=True, help="processors on a node")
    add("--sigma", metavar="S", help="largest degree of a symbol (amds, asym-amds)")
    add("--eps", default="0", metavar="E", help="coding overhead (asym-amds; default: 0)")
    add("-c", required=True, help="speed of a master's processor over that of a node's")
    add("--rho", required=True, metavar="R", help="processors of the master")
    add("--mu", required=True, metavar="M", help="dot products per unit of time on a node's processor")
    add(
        "--form",
        choices=FORMS,
        default="exact",
        help="the exact expectation (default), or the paper's closed form as printed or as corrected",
    )
    add("--trials", metavar="N", help="add a Monte Carlo estimate from N trials, with its standard error")
    add("--seed", default="0", help="seed of the Monte Carlo estimate (default: 0)")
    add("--depth", metavar="S", help="length of a dot product: give the traffic for it, also in the JSON")
    add("--json", action="store_true", help="print encode, cluster, decode and total as JSON")


def run(args: argparse.Namespace) -> int:
    names = ("scheme", "n", "k", "b", "sigma", "eps", "c", "rho", "mu")
    system = System.checked(**{name: getattr(args, name) for name in names})
    depth = None if args.depth is None else count("depth", args.depth)
    seed = count("seed", args.seed, least=0)
    phases = FORMS[args.form](system).phases()
    simulated = {}
    if args.trials is not None:
        simulated = simulate(system, count("trials", args.trials, least=2, most=MOST_TRIALS), seed)

    if args.json:
        show(json.dumps(_as_object(system, phases, simulated, depth)))
    else:
        show_page(f"{_latency_table(args.form, phases, simulated)}\n\n{_traffic_table(system, depth)}")
    if reason := obstacle(system):
        Console(quiet=False).warn(f"no such code can exist: {reason}")
    return 0


def _as_object(
    system: System, phases: dict[str, float], simulated: dict[str, Estimate], depth: int | None
) -> dict[str, float]:
    result = dict(phases)
    for phase, estimate in simulated.items():
        result[f"{phase}_simulated"] = estimate.mean
        result[f"{phase}_standard_error"] = estimate.standard_error
    if depth is not None:
        for direction, elements in traffic(system, depth)._asdict().items():
            result[direction] = int(elements) if elements.denominator == 1 else float(elements)
    return result


def _latency_table(form: str, phases: dict[str, float], simulated: dict[str, Estimate]) -> str:
    rows = [["latency", form, *(["simulated", "standard error"] if simulated else [])]]
    for phase, time in phases.items():
        rows.append([phase, number(time)])
        if simulated:
            rows[-1] += [number(simulated[phase].mean), f"{simulated[phase].standard_error:.3g}"]
    return table(rows, "<" + ">" * (len(rows[0]) - 1))


def _traffic_table(system: System, depth: int | None) -> str:
    to_workers, to_master = traffic(system, depth or 1)
    rows = [
        ["traffic", "elements"],
        ["to the workers", number(to_workers) + ("" if depth else " × depth")],
        ["to the master", number(to_master)],
        ["overhead over uncoded", number(traffic_overhead(system))],
    ]
    return table(rows, "<>")

"""Predict memory, traffic and time of C = AᵀB under each scheme, and recommend one. Needs no MPI.

It reads only the files' headers, and plays the real plan in virtual time.

stragglers:
  exponential[:MEAN]   a node takes 1 + X times as long, X exponential (the default, with mean 0.25)
  pareto[:INDEX]       a node takes X times as long, X Pareto; heavier for a smaller index (default: 3)
  fail-stop[:CHANCE]   each node dies during the run with that probability (default: 0.05)
  none

examples:
  hpcbpx plan A.h5 B.h5 --nodes 6
  hpcbpx plan --shape 50000 20000 20000 --nodes 32 --ranks-per-node 16 --stragglers fail-stop:0.02
  hpcbpx plan A.h5 B.h5 --speeds-from run.json --json
"""

import argparse
import contextlib
import json
import math
import statistics
import threading
from pathlib import Path

import numpy as np

from hpcbpx.cli import plan_limits
from hpcbpx.cli.console import Console, show, show_page
from hpcbpx.cli.multiply import add_scheme_arguments, options_from
from hpcbpx.errors import InputError
from hpcbpx.host.cores import usable_cores
from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.options import SCHEMES, Options
from hpcbpx.paper.parameters import count, positive
from hpcbpx.plan.work import Shape
from hpcbpx.printable import printable
from hpcbpx.simulate.advice import advise
from hpcbpx.simulate.case import MESSAGE_SECONDS, Case
from hpcbpx.simulate.past_run import PastRun, read_report
from hpcbpx.simulate.presentation import as_lines, as_object
from hpcbpx.simulate.stragglers import Stragglers, given, modelled
from hpcbpx.simulate.virtual import Machine
from hpcbpx.sizes import parse_size

_TYPES = ("float32", "float64", "complex64", "complex128", "int64")
_READERS = {"auto": None, "master": False, "nodes": True}
_MEMORY = 16 << 30
_GFLOPS = 50
_MANY_NODES = 12  # From here on one day is enough: each takes longer to play, and they differ less.
_MOST_PROCESSES = 6
_SILENT_SECONDS = 20.0
_STILL_PLAYING = "still playing; one --scheme, a given --tolerate and --days 1 are quickest"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("a", nargs="?", metavar="A")
    add("b", nargs="?", metavar="B")
    add(
        "--shape",
        nargs=3,
        metavar=("DEPTH", "ROWS", "COLUMNS"),
        help="in place of files; C is ROWS × COLUMNS",
    )
    add("--dtype", choices=_TYPES, help="with --shape (default: float64, or int64 with --modulus)")
    add("--gram", action="store_true", help="with --shape: B is A")
    add("--json", action="store_true", help="print the same as JSON")
    add("--full", action="store_true", help="play every node and round, however long that takes")
    add = parser.add_argument_group("the cluster").add_argument
    add("--nodes", metavar="N", help="working nodes, each on its own host, besides the master")
    add("--gflops", metavar="RATE", help=f"of one rank in a large product of this type (default: {_GFLOPS})")
    add("--bandwidth", default="10G", metavar="SIZE", help="per second, of each host's link (default: 10G)")
    add("--copy-rate", default="4G", metavar="SIZE", help="per second, of a rank in memory (default: 4G)")
    add("--page-rate", default="2G", metavar="SIZE", help="per second, of a rank's fresh pages (default: 2G)")
    add("--disk-rate", default="1G", metavar="SIZE", help="per second, of one rank's files (default: 1G)")
    add(
        "--file-system-rate",
        default="100G",
        metavar="SIZE",
        help="per second, for all groups (default: 100G)",
    )
    add("--groups", metavar="auto|N", help="groups of nodes, each with a master (default: as in multiply)")
    add("--read-on", choices=_READERS, default="auto", help="who reads the nodes' operands (default: auto)")
    one = parser.add_argument_group("its bad days").add_mutually_exclusive_group().add_argument
    one("--stragglers", default="exponential", metavar="MODEL", help="see above")
    one("--straggle", action="append", metavar="NODE:SPEED", help="that node runs at that share of its speed")
    one(
        "--speeds-from",
        type=Path,
        metavar="REPORT",
        help="the nodes and speeds of an earlier --report",
    )
    add("--days", metavar="N", help=f"bad days to play (default: 3, or 1 from {_MANY_NODES} nodes)")
    add("--seed", default="0", help="of the bad days (default: 0)")
    add_scheme_arguments(parser)
    parser.epilog = (
        "Here --scheme defaults to all, --tolerate to the best, --ranks-per-node to 1 and --memory to 16G."
    )


def run(args: argparse.Namespace) -> int:
    options = options_from(args)
    past = read_report(args.speeds_from) if args.speeds_from else None
    case = _case(args, options, past)
    days = _stragglers(args, options, past, case)
    plan_limits.check_request(case, options, args.full)
    skipped = {} if args.scheme else plan_limits.left_out(case, options, args.full)
    schemes = [args.scheme] if args.scheme else [name for name in SCHEMES if name not in skipped]
    processes = 1 if args.scheme else min(len(usable_cores()), _MOST_PROCESSES)
    patience = threading.Timer(_SILENT_SECONDS, Console(quiet=False).note, [_STILL_PLAYING])
    patience.start()
    try:
        advice = advise(case, options, schemes, days, args.full, processes)
    finally:
        patience.cancel()
    advice.refusals.update(skipped)
    if args.json:
        show(json.dumps(as_object(case, days, advice)))
    else:
        show_page("\n".join(as_lines(case, days, advice)))
    return 0


def _case(args: argparse.Namespace, options: Options, past: PastRun | None) -> Case:
    shape, types, gram = _from_shape(args) if args.shape else _from_files(args)
    arithmetic = arithmetic_for(*types, options.modulus)
    # A report counts two operations for a multiplication and addition of any type, as the simulation does.
    rates = [node.gflops_per_rank for node in past.nodes if node.gflops_per_rank] if past else []
    if rates and args.gflops is None:
        gflops = statistics.median_high(rates)
    else:
        gflops = float(positive("--gflops", args.gflops or _GFLOPS))
        gflops /= 4 if arithmetic.result_type.kind == "c" else 1
    machine = Machine(
        1e9 * gflops,
        _rate("--bandwidth", args.bandwidth),
        copy_rate=_rate("--copy-rate", args.copy_rate),
        message_seconds=MESSAGE_SECONDS,
        page_rate=_rate("--page-rate", args.page_rate),
    )
    memory = _MEMORY if options.memory is None else options.memory
    disk_rate = _rate("--disk-rate", args.disk_rate)
    sizes = _node_sizes(args, past)
    plan_limits.check_cluster(sizes)
    shared_rate = _rate("--file-system-rate", args.file_system_rate)
    return Case(
        shape, arithmetic, sizes, memory, machine, disk_rate, gram, _READERS[args.read_on], shared_rate
    )


def _from_shape(args: argparse.Namespace) -> tuple[Shape, tuple[np.dtype, np.dtype], bool]:
    if args.a is not None:
        raise InputError("give either the files A and B or --shape, not both")
    if args.no_transpose or args.transpose_a or args.transpose_b:
        raise InputError("--shape gives the depth and the shape of C, so there is nothing to transpose")
    shape = Shape(*(count("each size in --shape", size, most=10**12) for size in args.shape))
    if args.gram and shape.rows != shape.columns:
        raise InputError(f"a Gram matrix is square, not {shape.rows} × {shape.columns}; drop --gram")
    dtype = np.dtype(args.dtype or ("int64" if args.modulus else "float64"))
    return shape, (dtype, dtype), args.gram


def _from_files(args: argparse.Namespace) -> tuple[Shape, tuple[np.dtype, np.dtype], bool]:
    if args.b is None:
        raise InputError("give the files A and B, or --shape DEPTH ROWS COLUMNS")
    if args.dtype or args.gram:
        raise InputError("--dtype and --gram go with --shape; the files tell both")
    from hpcbpx.cli.job import open_operands

    with open_operands(args, options_from(args)) as (a, b):
        shape = Shape(a.shape[0], a.shape[1], b.shape[1])
        if not math.prod((*a.shape, b.shape[1])):
            raise InputError("an operand is empty, so there is nothing to plan")
        return shape, (a.dtype, b.dtype), a is b and not (args.conjugate and a.dtype.kind == "c")


def _node_sizes(args: argparse.Namespace, past: PastRun | None) -> tuple[int, ...]:
    if past:
        if args.nodes or args.ranks_per_node:
            raise InputError(
                "--speeds-from gives the nodes and their ranks; drop --nodes and --ranks-per-node"
            )
        return tuple(len(node.ranks) for node in past.nodes)
    if args.nodes is None:
        raise InputError(
            "give the cluster's size with --nodes N, or an earlier run with --speeds-from REPORT"
        )
    ranks = count("--ranks-per-node", args.ranks_per_node or 1, most=plan_limits.MOST_RANKS_PER_NODE)
    return (ranks,) * count("--nodes", args.nodes, most=plan_limits.MOST_NODES)


def _stragglers(args: argparse.Namespace, options: Options, past: PastRun | None, case: Case) -> Stragglers:
    nodes = len(case.node_sizes)
    if past:
        speeds = {
            index: 1.0 if node.state == "idle" else node.speed if node.state in ("ok", "slow") else 0.0
            for index, node in enumerate(past.nodes)
        }
        links = {
            index: min(node.slow_link / case.machine.bandwidth, 1.0)
            for index, node in enumerate(past.nodes)
            if node.slow_link
        }
        # A node may have had no time to show its speed, if its pieces came slowly.
        speeds |= {index: 1.0 for index in links if past.nodes[index].state == "slow" and not speeds[index]}
        return given(speeds, nodes, printable(f"the speeds in {args.speeds_from}"), links)
    if options.straggle:
        listed = ", ".join(f"node {node} at {speed:g}" for node, speed in options.straggle)
        return given(dict(options.straggle), nodes, listed)
    days = count("--days", args.days or (3 if nodes < _MANY_NODES else 1), most=plan_limits.MOST_DAYS)
    plan_limits.check_days(days, nodes)
    return modelled(args.stragglers, nodes, days, count("--seed", args.seed, least=0))


def _rate(name: str, text: str) -> float:
    with contextlib.suppress(InputError, OverflowError):
        if rate := parse_size(text):
            return float(rate)
    raise InputError(f"{name} takes bytes per second above 0, like 10G, not {text!r}")

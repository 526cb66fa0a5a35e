"""Compute C = AᵀB, where A is s×m and B is s×p. An operand is FILE or FILE:DATASET.

examples:
  hpcbpx multiply A.h5 B.h5 -o C.h5                                   one process
  hpcbpx multiply data.h5:/X data.h5:/Y -o out.h5:/XtY --ranks 7      starts mpiexec
  hpcbpx multiply X.h5 -o R.h5 --statistic correlation                B is A if left out
  mpiexec -n 7 hpcbpx multiply A.h5 B.h5 -o C.h5 --ranks-per-node 1 --tolerate 2

exit status: 0 the result is written and verified; 2 bad usage or input; 1 the run failed
"""

import argparse
import dataclasses
import os
import sys

from hpcbpx.cli.console import Console
from hpcbpx.cli.files import output_name
from hpcbpx.host.launcher import INSTALL_MPI, inherited_launch, launched, mpi_library
from hpcbpx.host.memory import check_room_to_start
from hpcbpx.host.mpiexec import become_launcher
from hpcbpx.numerics.compiling import compiling
from hpcbpx.options import CHOICES, Options, whole_number


def add_scheme_arguments(parser: argparse.ArgumentParser) -> None:
    """The options that decide a plan."""
    add = parser.add_argument_group("cluster and code").add_argument
    add("--ranks-per-node", type=int, metavar="R", help="ranks in a node (default: the workers of each host)")
    add("--tolerate", type=int, metavar="T", help="whole nodes to do without (default: 1, or 0 on one node)")
    add(
        "--scheme",
        choices=CHOICES["scheme"],
        metavar="NAME",
        help=f"{', '.join(CHOICES['scheme'])} (default: the first)",
    )
    add("--code", metavar="NAME|FILE", help="a particular code; see 'hpcbpx code --help'")
    add("--layout", choices=CHOICES["layout"], help="code over strips of A (default), or a grid of C")
    add("--encode-on", choices=CHOICES["encode_on"], help="who sums the operands (default: by the rates)")
    add(
        "--memory",
        metavar="SIZE",
        help="budget for the master and each node, such as 512M (default: what is free)",
    )
    add("--relay", choices=CHOICES["relay"], help="nodes pass operands on (default: between hosts)")
    add = parser.add_argument_group("the product").add_argument
    add("--no-transpose", action="store_true", help="compute A·B")
    add("--conjugate", action="store_true", help="compute AᴴB")
    add("--modulus", type=int, metavar="P", help="exact arithmetic in GF(P), for a prime below 2³¹")
    for name in "ab":
        add(f"--transpose-{name}", action="store_true", help=f"the file holds {name.upper()} transposed")


def options_from(args: argparse.Namespace) -> Options:
    if args.ranks_per_node is not None:
        whole_number("--ranks-per-node", args.ranks_per_node, 1)
    return Options().updated(
        {field.name: getattr(args, field.name, None) for field in dataclasses.fields(Options)}
    )


def _fill_value(text: str) -> float | str:
    if text == "mean":
        return text
    try:
        value = float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, nor 'mean'") from None
    if text.lstrip("+-").isdecimal() and value != int(text):
        raise argparse.ArgumentTypeError(f"{text} would be rounded; give a whole number of at most 2⁵³")
    return value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("a", metavar="A")
    # With nargs="?", argparse would not find a B that follows an option.
    add("b", metavar="[B]").required = False
    add(
        "-o",
        "--output",
        required=True,
        type=output_name,
        metavar="FILE[:DATASET]",
        help="an HDF5 file; the dataset is /C unless named",
    )
    add("--ranks", type=int, metavar="N", help="start N ranks with the launcher that matches the MPI library")
    add("--overwrite", action="store_true", help="replace an existing output dataset")
    add(
        "--resume",
        action="store_true",
        help="go on from the checkpoint of an interrupted run, if there is one",
    )
    add(
        "--fill",
        type=_fill_value,
        metavar="VALUE|mean",
        help="the value of cells that a file marks as missing, as in --fill=-1e3 (default: NaN); "
        "'mean' gives these and NaN the mean of their column",
    )
    add("--center", action="store_true", help="subtract each column's mean first")
    add(
        "--statistic",
        choices=CHOICES["statistic"],
        metavar="NAME",
        help=f"relate A's columns to B's by their {', '.join(CHOICES['statistic'][:-1])} or relationship",
    )
    add(
        "--groups",
        metavar="auto|N",
        help="cut the nodes into groups, each with a master of its own (default: one on a small cluster)",
    )
    for verb, what in (("read", "read the operands from"), ("write", "write their tiles to")):
        add(
            f"--{verb}-on",
            choices=("auto", "master", "nodes"),
            default="auto",
            help=f"nodes {what} a shared file system (default: if there are several groups)",
        )
    add(
        "--timeout",
        type=float,
        metavar="SECONDS",
        help="fail when nothing answers for so long (default: 300; 0: never)",
    )
    add(
        "--straggle",
        action="append",
        metavar="NODE:SPEED",
        help="drill: that node runs at that share of its speed",
    )
    add("--report", type=output_name, metavar="FILE", help="write the facts of the run as JSON")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add_scheme_arguments(parser)


def run(args: argparse.Namespace) -> int:
    options = options_from(args)
    if args.b is None:
        args.b, args.transpose_b = args.a, args.transpose_a or args.transpose_b
    ranks = None if args.ranks is None else whole_number("--ranks", args.ranks, 1)
    launch = launched()
    console = Console(args.quiet)
    check_room_to_start(with_mpi=(ranks or 1) > 1 or bool(launch and launch.size != 1))
    compiling.say = console.note
    if launch and launch.size != 1:
        launch.check_ranks(ranks, f"--ranks {ranks}")
        from hpcbpx.cli.ranks import run_rank

        run_rank(launch, args, options, console)
    if mpi_library() is None:
        console.warn(f"no MPI library was found, so this runs in one process; to use more, {INSTALL_MPI}")
        if ranks:
            options = dataclasses.replace(options, tolerate=None, straggle=(), groups=1)
    elif ranks and ranks > 1:
        # Behind the launcher, rank 0 sees only a pipe.
        bar = {"HPCBPX_TERMINAL": str(os.get_terminal_size(2).columns or 80)} if sys.stderr.isatty() else {}
        become_launcher(ranks, [sys.executable, "-m", "hpcbpx", *args.words], bar)
    elif not ranks and (outer := inherited_launch()) and outer.has_company:
        console.note(
            f"started by another program's rank {outer.rank}, so this runs in one process; "
            "pass --ranks N for a job of its own"
        )

    from hpcbpx.cli.job import finish, run_job
    from hpcbpx.numerics.select import always_needs_kernels
    from hpcbpx.transport.local import local_coordinator

    coordinator = local_coordinator(options.memory, always_needs_kernels(options.modulus))
    finish(run_job(args, options, coordinator, coordinator.threads, console), [], args, console)
    return 0

"""The real master and workers on large clusters in virtual time, with one node in twenty straggling.

    python -m benchmarks.scale                  # 16 to 1,024 nodes
    python -m benchmarks.scale --nodes 256 --variants relay

Every node is played. Only the master's CPU time depends on the machine that runs this.
"""

import argparse
import random
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from hpcbpx.numerics.floats import Floats
from hpcbpx.options import SCHEMES, Options
from hpcbpx.plan.work import Shape
from hpcbpx.simulate.case import MESSAGE_SECONDS, Case, Day, NodeSpeed
from hpcbpx.simulate.dry_run import Outcome, dry_run
from hpcbpx.simulate.meter import Meter
from hpcbpx.simulate.virtual import Machine

MACHINE = Machine(flops=50e9, bandwidth=12.5e9, copy_rate=32e9, message_seconds=MESSAGE_SECONDS)
DEPTH, ROWS_PER_NODE, COLUMNS = 32_768, 448, 32_768
MEMORY = 2 << 40  # so that every product is one round
STRAGGLERS = 0.05
GIB = 2**30
VARIANTS = {"direct": ("off", False), "relay": ("on", False), "read": ("off", True)}
HEADINGS = (
    "| Nodes | Operands | Seconds | ÷ ideal | ÷ ideal, by `plan` | Decoded | Reassigned "
    "| Master out, GiB | Master in, GiB | Messages | CPU µs each |"
)


class Played(NamedTuple):
    outcome: Outcome
    ideal_seconds: float
    sampled_seconds: float
    """What `hpcbpx plan` makes of a few of the nodes."""
    master_cpu_seconds: float


def bad_day(nodes: int) -> Day:
    """Stragglers at random places; in turn at a fifth of the speed and frozen from the start."""
    places = random.Random(0).sample(range(nodes), round(STRAGGLERS * nodes))
    speeds = {node: (0.2, 0.0)[turn % 2] for turn, node in enumerate(places)}
    return tuple(NodeSpeed(speeds.get(node, 1.0)) for node in range(nodes))


@dataclass
class Stopwatch:
    """Adds up the CPU time of the simulated network and workers, which is not the master's."""

    seconds: float = 0.0

    def around(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            start = time.thread_time()
            try:
                return method(*arguments)
            finally:
                self.seconds += time.thread_time() - start

        return timed


def play(nodes: int, variant: str, scheme: str) -> Played:
    relay, read_on_nodes = VARIANTS[variant]
    shape = Shape(DEPTH, ROWS_PER_NODE * nodes, COLUMNS)
    case = Case(shape, Floats(np.dtype(float)), (1,) * nodes, MEMORY, MACHINE, read_on_nodes=read_on_nodes)
    options, day, others = Options(scheme=scheme, tolerate=2, relay=relay), bad_day(nodes), Stopwatch()
    with ExitStack() as patches:
        for name in ("send", "receive", "store", "settle"):
            patches.enter_context(patch.object(Meter, name, others.around(getattr(Meter, name))))
        start = time.thread_time()
        outcome = dry_run(case, options, day, full=True)
        master = time.thread_time() - start - others.seconds
    ideal = 2 * shape.depth * shape.rows * shape.columns / MACHINE.flops / sum(fate.speed for fate in day)
    return Played(outcome, ideal, dry_run(case, options, day).seconds, master)


def cells(played: Played) -> list[str]:
    outcome = played.outcome
    return [
        f"{outcome.seconds:.1f}",
        *(f"{seconds / played.ideal_seconds:.2f}" for seconds in (outcome.seconds, played.sampled_seconds)),
        *(f"{share:.1%}" for share in (outcome.recovered_fraction, outcome.reassigned_fraction)),
        *(f"{outcome.bytes[way] / GIB:,.0f}" for way in ("sent", "received")),
        f"{outcome.messages:,}",
        f"{1e6 * played.master_cpu_seconds / outcome.messages:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nodes", type=int, nargs="+", default=[16, 64, 256, 1024])
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--scheme", choices=SCHEMES, default="mojette")
    args = parser.parse_args()
    if min(args.nodes) < 3:
        parser.error("tolerating 2 nodes takes at least 3")
    print(f"{HEADINGS}\n|{'---|' * (HEADINGS.count('|') - 1)}")
    for nodes in args.nodes:
        for variant in args.variants:
            row = [f"{nodes:,}", variant, *cells(play(nodes, variant, args.scheme))]
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()

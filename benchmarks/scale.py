"""The real master and workers on large clusters in virtual time, with one node in twenty straggling.

    python -m benchmarks.scale                  # 16 to 1,024 nodes
    python -m benchmarks.scale --nodes 256 --variants relay

Every node and every round is played. Only the master's CPU time depends on the machine that runs this.
"""

import argparse
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcbpx.algebra.floats import Floats
from hpcbpx.model.text import table
from hpcbpx.options import Options
from hpcbpx.plan.work import Shape
from hpcbpx.planner.case import Case, Day, Fate
from hpcbpx.planner.dry_run import dry_run
from hpcbpx.planner.meter import Meter
from hpcbpx.runtime.drivers.virtual import Machine

MACHINE = Machine(flops=50e9, bandwidth=12.5e9, copy_rate=32e9, message_seconds=3e-4)
DEPTH, ROWS_PER_NODE, COLUMNS = 32_768, 448, 32_768
MEMORY = 2 << 40  # so that every product is one round
STRAGGLERS = 0.05
GIB = 2**30
VARIANTS = {"direct": ("off", False), "relay": ("on", False), "read": ("off", True)}
HEADINGS = (
    "nodes",
    "operands",
    "seconds",
    "÷ ideal",
    "sampled",
    "decoded",
    "reassigned",
    "sent GiB",
    "relayed GiB",
    "read GiB",
    "received GiB",
    "messages",
    "CPU µs each",
)


def bad_day(nodes: int) -> Day:
    """Stragglers at random places; in turn at a fifth of the speed and frozen from the start."""
    places = random.Random(0).sample(range(nodes), round(STRAGGLERS * nodes))
    speeds = {node: (0.2, 0.0)[turn % 2] for turn, node in enumerate(places)}
    return tuple(Fate(speeds.get(node, 1.0)) for node in range(nodes))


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


def measure(nodes: int, variant: str, scheme: str, others: Stopwatch) -> list[str]:
    relay, read_on_nodes = VARIANTS[variant]
    shape = Shape(DEPTH, ROWS_PER_NODE * nodes, COLUMNS)
    case = Case(shape, Floats(np.dtype(float)), (1,) * nodes, MEMORY, MACHINE, read_on_nodes=read_on_nodes)
    options, day = Options(scheme=scheme, tolerate=2, relay=relay), bad_day(nodes)
    others.seconds, start = 0.0, time.thread_time()
    outcome = dry_run(case, options, day, full=True)
    master = time.thread_time() - start - others.seconds
    ideal = 2 * shape.depth * shape.rows * shape.columns / MACHINE.flops / sum(fate.speed for fate in day)
    return [
        str(nodes),
        variant,
        f"{outcome.seconds:.2f}",
        f"{outcome.seconds / ideal:.2f}",
        f"{dry_run(case, options, day).seconds / ideal:.2f}",
        f"{outcome.recovered_fraction:.1%}",
        f"{outcome.reassigned_fraction:.1%}",
        *(f"{size / GIB:.1f}" for size in outcome.bytes.values()),
        str(outcome.messages),
        f"{1e6 * master / outcome.messages:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nodes", type=int, nargs="+", default=[16, 64, 256, 1024])
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--scheme", default="mojette")
    args = parser.parse_args()
    others = Stopwatch()
    for name in ("send", "receive", "store", "settle"):
        setattr(Meter, name, others.around(getattr(Meter, name)))
    print(table([HEADINGS], ">" * len(HEADINGS)))
    for nodes in args.nodes:
        for variant in args.variants:
            row = measure(nodes, variant, args.scheme, others)
            print(table([HEADINGS, row], ">" * len(HEADINGS)).splitlines()[1], flush=True)


if __name__ == "__main__":
    main()

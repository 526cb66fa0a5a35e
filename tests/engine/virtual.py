"""Run real products on a cluster in virtual time."""

from hpcbpx.engine.arrays import ArrayMatrix, ArraySink
from hpcbpx.engine.product import Product
from hpcbpx.options import Options
from hpcbpx.simulate.virtual import Behaviour, Machine, virtual_coordinator, virtual_layout

# So slow that small matrices take many batches' worth of time.
SLOW_MACHINE = Machine(flops=1e9)


def cluster(sizes, behaviours=None, dead=(), machine=SLOW_MACHINE, memory=64 << 20):
    layout = virtual_layout([1] * sizes if isinstance(sizes, int) else sizes, memory)
    frozen = {rank: Behaviour(frozen_from=0) for node in dead for rank in layout.nodes[node].ranks}
    return virtual_coordinator(layout, machine, frozen | (behaviours or {}))


def checking_invariants(coordinator):
    scheduler, handle = coordinator.scheduler, coordinator.scheduler.handle

    def handle_and_check(event):
        commands = handle(event)
        scheduler.check_invariants()
        return commands

    scheduler.handle = handle_and_check
    return coordinator


def run(product):
    sink = ArraySink((product.shape.rows, product.shape.columns), product.arithmetic.result_type)
    product.run(sink)
    return sink.array, product.report()


def multiply(coordinator, a, b, **options):
    left = ArrayMatrix(a)
    return run(Product(coordinator, left, left if b is a else ArrayMatrix(b), Options().updated(options)))

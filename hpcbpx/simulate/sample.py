"""A few nodes that stand for a large cluster, so that a prediction takes seconds at any size."""

import math
from dataclasses import dataclass, replace

from hpcbpx.engine.setting import Setting
from hpcbpx.plan.layout import Layout
from hpcbpx.plan.schemes import splits_depth
from hpcbpx.plan.work import Shape
from hpcbpx.simulate.case import Case, Day
from hpcbpx.simulate.virtual import Machine, virtual_layout

# As many as the widest default code spans, so that they make a whole coding group.
MOST_RANKS = 16


@dataclass(frozen=True)
class Sample:
    """Neighbouring nodes with their share of each round. A small cluster is its own sample."""

    layout: Layout
    setting: Setting
    machine: Machine
    day: Day
    scale: float
    """Nodes of the cluster for each of these."""
    merged: int
    """Ranks of a real node for each rank here, rounded up."""

    @classmethod
    def of(cls, case: Case, setting: Setting, day: Day, full: bool) -> "Sample":
        sizes, machine, scale, merged = case.node_sizes, case.machine, 1.0, 1
        if not full and sum(sizes) > MOST_RANKS:
            count = min(len(sizes), max(MOST_RANKS, setting.scheme.code.n if setting.scheme.code else 0))
            chosen = _neighbours(day, count)
            merged = math.ceil(max(sizes) / max(1, MOST_RANKS // count))
            few = tuple(math.ceil(sizes[node] / merged) for node in chosen)
            strength = sum(sizes[node] for node in chosen) / sum(few)
            scale = sum(sizes) / (strength * sum(few))
            machine = replace(
                machine,
                flops=machine.flops * strength,
                message_seconds=machine.message_seconds * sum(sizes) / sum(few),
            )
            sizes, day = few, tuple(day[node] for node in chosen)
        layout = virtual_layout(sizes, case.memory)
        setting = replace(setting, nodes=layout.nodes, problem=replace(setting.problem, node_sizes=sizes))
        return cls(layout, setting, machine, day, scale, merged)

    def share(self, whole: Setting, shape: Shape, gram: bool) -> tuple[Shape, bool]:
        """These nodes' part of a round, and whether it is still a Gram matrix."""
        if self.scale == 1:
            return shape, gram
        if splits_depth(whole.scheme, replace(whole.problem, shape=shape, gram=gram)):
            return replace(shape, depth=math.ceil(shape.depth / self.scale)), gram
        return replace(shape, rows=math.ceil(shape.rows / self.scale)), False


def _neighbours(day: Day, count: int) -> list[int]:
    """Consecutive nodes that include the slowest, and whose mean output is nearest to the cluster's."""
    if count == len(day):
        return list(range(count))
    outputs = [own.output for own in day]
    worst, usual = outputs.index(min(outputs)), count * sum(outputs) / len(day)
    runs = ([(worst - shift + step) % len(day) for step in range(count)] for shift in range(count))
    return min(runs, key=lambda run: abs(sum(outputs[node] for node in run) - usual))

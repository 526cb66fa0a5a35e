"""How a real run would divide a case among groups, and a quick estimate of what that takes."""

import math
import statistics
from dataclasses import astuple, dataclass, replace

from hpcbpx.dispatch import settings
from hpcbpx.dispatch.membership import count_groups
from hpcbpx.dispatch.tasks import Cutter, Task, largest_tiles, splits_depth
from hpcbpx.engine.groups.layouts import Group, largest_tile, prepare
from hpcbpx.engine.setting import Setting
from hpcbpx.io.chunks import grain_for
from hpcbpx.options import Options
from hpcbpx.plan.tiling import Symmetry, Tile
from hpcbpx.plan.work import Shape
from hpcbpx.simulate.case import Case, Day
from hpcbpx.simulate.dry_run import Outcome, dry_run
from hpcbpx.simulate.virtual import virtual_layout

_SUMS_SHARE = 0.4  # of rank 0's memory
_TASKS_PER_GROUP = 3
_TAIL = 0.2
"""At the end a group idles for about this share of a task."""


def groups_of(case: Case, options: Options) -> int:
    return count_groups(virtual_layout(case.node_sizes, case.memory), options)


def setting_of(case: Case, options: Options) -> Setting:
    """That of the only group, or else of the smallest, for the whole product."""
    return case.setting(options) if groups_of(case, options) == 1 else Division.of(case, options).setting


@dataclass(frozen=True)
class Division:
    """The groups of a case, and how its product is cut for them."""

    case: Case
    groups: list[Group]
    shape: Shape
    """Its depth counts packed rows."""
    largest: tuple[int, int]
    cutter: Cutter

    @classmethod
    def of(cls, case: Case, options: Options) -> "Division":
        groups = prepare(
            virtual_layout(case.node_sizes, case.memory),
            replace(options, straggle=()),
            lambda layout, own: Setting.of(layout, own, case.shape, case.arithmetic, case.gram),
        )
        shape, largest = (
            replace(case.shape, depth=groups[0].setting.problem.shape.depth),
            largest_tile(groups),
        )
        room = int(_SUMS_SHARE * case.memory) // case.arithmetic.symbol_type.itemsize
        fits = shape.rows <= largest[0] and shape.columns <= largest[1]
        along_depth = fits and splits_depth(case.shape, case.gram, len(groups), room)
        grain = (1, 1) if along_depth else grain_for((shape.rows, shape.columns))
        return cls(case, groups, shape, largest, Cutter(grain, along_depth))

    @property
    def setting(self) -> Setting:
        """That of the smallest group, for the whole product."""
        return min((group.setting for group in self.groups), key=lambda setting: len(setting.nodes))

    @property
    def work(self) -> float:
        return math.prod(astuple(self.shape)) / (1 + self.case.gram)

    @property
    def least_moving_seconds(self) -> float:
        shape, case = self.shape, self.case
        entries = shape.depth * (shape.rows + shape.columns) + shape.rows * shape.columns
        rate = min(case.rank_0_rate * (len(self.groups) if case.read_on_nodes else 1), case.file_system_rate)
        return entries * case.arithmetic.operand_type.itemsize / rate

    def tasks(self) -> list[Task]:
        shape, symmetry = self.shape, Symmetry.SYMMETRIC if self.case.gram else Symmetry.NONE
        whole = Tile(slice(0, shape.rows), slice(0, shape.columns), symmetry)
        tiles = (
            [whole]
            if self.cutter.along_depth
            else largest_tiles(shape, self.largest, self.cutter.grain, symmetry)
        )
        return [Task.of(tile, range(shape.depth)) for tile in tiles]

    def typical_task(self) -> Shape:
        case, shape = self.case, self.case.shape
        rate = case.machine.flops / 2 * sum(case.node_sizes) / len(self.groups)
        own = self.work / len(self.groups)
        work = min(
            max(own / _TASKS_PER_GROUP, settings.SMALL_TASK_SECONDS * rate),
            own,
            settings.LARGE_TASK_SECONDS * rate,
        )
        if self.cutter.along_depth:
            return replace(shape, depth=math.ceil(shape.depth * work / self.work))
        area, most = work / self.shape.depth, self.largest
        rows = min(
            max(math.sqrt(settings.TALLNESS * area), area / min(shape.columns, most[1])), shape.rows, most[0]
        )
        return Shape(shape.depth, math.ceil(rows), math.ceil(min(area / rows, shape.columns, most[1])))


def estimate(case: Case, options: Options, day: Day) -> Outcome:
    """Play one typical task on a typical group, and on one whose nodes are all well, and scale them up."""
    division = Division.of(case, options)
    groups, along_depth = division.groups, division.cutter.along_depth
    days = [day[group.first_node : group.first_node + len(group.nodes)] for group in groups]
    outputs = [statistics.fmean(own.output for own in each) for each in days]
    task = replace(
        case,
        shape=division.typical_task(),
        memory=division.setting.budget.master,
        disk_rate=case.rank_0_rate,
        gram=case.gram and along_depth,
    )
    work = math.prod(astuple(task.shape)) / case.arithmetic.packing / (1 + task.gram)
    played: list[tuple[float, Outcome]] = []  # with the tasks per second of the groups that each stands for
    for is_well in (True, False):
        if alike := sorted(
            (x for x in range(len(groups)) if (outputs[x] == 1) == is_well), key=outputs.__getitem__
        ):
            chosen = alike[len(alike) // 2]
            sizes = tuple(len(node.ranks) for node in groups[chosen].nodes)
            outcome = dry_run(replace(task, node_sizes=sizes), groups[chosen].options, days[chosen])
            strength = sum(outputs[x] * len(days[x]) for x in alike) / (outputs[chosen] * len(sizes) or 1)
            played.append((strength / outcome.seconds, outcome))
    pace, tasks = sum(each for each, _ in played), division.work / work
    if not pace:
        return played[0][1]

    def mean(values: list[float]) -> float:
        return sum(each * value for (each, _), value in zip(played, values, strict=True)) / pace

    outcomes = [outcome for _, outcome in played]
    traffic = {way: round(tasks * mean([x.bytes[way] for x in outcomes])) for way in outcomes[0].bytes}
    shape, entry = task.shape, case.arithmetic.operand_type.itemsize
    read = (
        tasks * shape.depth * (shape.rows + shape.columns * (not task.gram)) * entry / case.arithmetic.packing
    )
    written = tasks * shape.rows * shape.columns * entry * (1 + (case.gram and not along_depth))
    through_rank_0 = read * (not case.read_on_nodes) + written * along_depth
    return Outcome(
        max(
            tasks / pace * (1 + _TAIL * len(groups) / tasks),
            (read + written + traffic["read_by_nodes"]) / case.file_system_rate,
            through_rank_0 / case.rank_0_rate,
        ),
        traffic,
        round(tasks * mean([x.multiplications for x in outcomes])),
        round(tasks * mean([x.messages for x in outcomes])),
        mean([x.recovered_fraction for x in outcomes]),
        mean([x.reassigned_fraction for x in outcomes]),
        max(x.node_memory for x in outcomes),
        max(x.master_memory for x in outcomes),
        True,
        round(tasks * outcomes[0].rounds),
    )

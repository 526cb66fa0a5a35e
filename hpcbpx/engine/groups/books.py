"""What rank 0 notes of a product on several groups, for its report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hpcbpx.dispatch.tasks import Task
from hpcbpx.engine.groups.brief import Account
from hpcbpx.engine.groups.layouts import Group
from hpcbpx.engine.tally import Tally
from hpcbpx.scheduler.states import NodeState
from hpcbpx.statistics.undefined import Undefined

_BY_RANK_0 = ("node", "speed", "gflops_per_rank")


@dataclass
class _GroupNotes:
    """What is known of one group."""

    masters: list[int] = field(default_factory=list)
    read_on: str | None = None
    write_on: str | None = None
    """Both are None until a master is ready."""


class Books:
    """Adds up the groups' accounts. Times are by rank 0's clock."""

    def __init__(self, groups: Sequence[Group], tally: Tally) -> None:
        self.tally = tally
        self.phases = dict.fromkeys(("read", "multiply", "write"), 0.0)
        """Means over the groups."""
        self.undefined = Undefined()
        self.code = ""
        self.groups = [_GroupNotes() for _ in groups]
        self._groups = groups
        self._attempts: list[tuple[int, Task, float, float, str]] = []
        self._nodes: dict[int, dict[str, Any]] = {}
        """What their masters last said of the nodes."""

    def note_attempt(self, group: int, task: Task, start: float, end: float, outcome: str) -> None:
        self._attempts.append((group, task, start, end, outcome))

    def note_speeds(self, group: int, work: Mapping[int, float], seconds: Mapping[int, float]) -> None:
        first, tally = self._groups[group].first_node, self.tally
        for node in work.keys() & seconds.keys():
            tally.node_work[first + node] = tally.node_work.get(first + node, 0.0) + work[node]
            tally.node_seconds[first + node] = tally.node_seconds.get(first + node, 0.0) + seconds[node]

    def add(self, group: int, account: Account, received: float, stored: float) -> None:
        own, theirs, shift = self.tally, account.tally, received - account.time
        own.bytes.update(theirs.bytes)
        own.volume.update(theirs.volume)
        own.multiplications += theirs.multiplications
        own.encoding_additions += theirs.encoding_additions
        own.messages += theirs.messages
        own.cutoffs += [time + shift for time in theirs.cutoffs]
        first = self._groups[group].first_node
        for node, rank, kind, start, end in theirs.timeline:
            own.record(first + node, rank, kind, start + shift, end + shift)
        self.note_speeds(group, theirs.node_work, theirs.node_seconds)
        for name, seconds in [*account.phases.items(), ("write", stored - received)]:
            self.phases[name] += seconds / len(self._groups)
        for node, details in enumerate(account.node_details, first):
            earlier = self._nodes.get(node, details)
            self._nodes[node] = details | {"failures": details["failures"] or earlier["failures"]}
            if earlier["state"] == NodeState.FAULTY.value:
                self._nodes[node]["state"] = earlier["state"]
        self.undefined |= account.undefined
        self.code = self.code or account.code

    def complete(self, report: dict[str, Any], began: float, silent_masters: set[int]) -> dict[str, Any]:
        """Add to a report whose nodes are judged only by their speeds."""
        for details in report["node_details"]:
            known = self._nodes.get(details["node"], details)
            state = _state_of(details, known, silent_masters.issuperset(details["ranks"]))
            own = {key: details[key] for key in _BY_RANK_0}
            details.update(known | own, state=state.value, failures=known["failures"] or details["failures"])
        return report | {
            "groups": len(self._groups),
            "code": self.code,
            "cutoffs": sorted(report["cutoffs"]),
            "group_details": [
                {
                    "master": notes.masters[-1] if notes.masters else None,
                    "masters": notes.masters,
                    "nodes": list(range(group.first_node, group.first_node + len(group.nodes))),
                    "read_on": notes.read_on,
                    "write_on": notes.write_on,
                }
                for group, notes in zip(self._groups, self.groups, strict=True)
            ],
            "tile_details": [
                {
                    "group": group,
                    "rows": [task.rows.start, task.rows.stop],
                    "columns": [task.columns.start, task.columns.stop],
                    "depth": [task.depth.start, task.depth.stop],
                    "start": start - began,
                    "end": end - began,
                    "outcome": outcome,
                }
                for group, task, start, end, outcome in self._attempts
            ],
        }


def _state_of(by_speed: dict[str, Any], known: dict[str, Any], is_silent_master: bool) -> NodeState:
    """`known` is what the node's master said after its last task."""
    overall, last = NodeState(by_speed["state"]), NodeState(known["state"])
    for trouble in (NodeState.FAULTY, NodeState.LOST):
        if trouble in (last, overall):
            return trouble
    # A slow node may have had no time to answer in a last, short task.
    if is_silent_master or (last is NodeState.SILENT and overall is not NodeState.SLOW):
        return NodeState.SILENT
    return NodeState.SLOW if known["slow_link"] else overall

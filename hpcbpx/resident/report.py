"""The report of a product with an encoded matrix. It has the keys of any other product's, and `resident`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from hpcbpx.engine.report import failure_warnings, make_report
from hpcbpx.engine.tally import Tally
from hpcbpx.plan.work import Role, Shape, work_of
from hpcbpx.resident.exchange import Attempt
from hpcbpx.resident.health import Standing
from hpcbpx.resident.store import Store
from hpcbpx.scheduler.states import NodeState


@dataclass
class Log:
    """What happened during one product. It is only added up if somebody reads the report."""

    began: float
    warnings: list[str]
    attempts: list[Attempt] = field(default_factory=list)
    panels: list[tuple[int, int, int, float]] = field(default_factory=list)
    """For each: its width, how many of A's vectors were decoded and how many sent again, and its end."""
    tally: Tally | None = None
    """That of the ordinary products for what was sent again, if there were any."""

    def forget_answers(self) -> None:
        """They are large for a wide block, and no report needs them."""
        for attempt in self.attempts:
            attempt.answers, attempt.coefficients = [], None


def _add_up(store: Store, log: Log) -> Tally:
    tally = log.tally or Tally.within(store.setting.budget.master)
    tally.cutoffs, itemsize = [end for *_, end in log.panels], store.arithmetic.dtype.itemsize
    tally.volume.clear()
    for width, decoded, sent_again, _ in log.panels:
        tally.volume[Role.PARITY] += decoded * width
        tally.volume[Role.REASSIGNED] += sent_again * width
        tally.volume[Role.DATA] += (store.count - decoded - sent_again) * width
    for attempt in log.attempts:
        for task, time, busy in zip(attempt.route.tasks, attempt.times, attempt.busy, strict=True):
            rows = task.count_of_rows
            given, answered = (rows, store.length) if attempt.sums else (store.length, rows)
            tally.bytes["sent"] += given * attempt.width * itemsize
            if task.rank not in attempt.unanswered:
                tally.messages += 1
                tally.bytes["received"] += answered * attempt.width * itemsize
                tally.multiplications += rows * store.length * attempt.width
                kind = "parity" if task.rank in attempt.route.decoding_ranks else "data"
                work = work_of(store.length, rows, attempt.width)
                tally.count_work(store.node_of[task.rank], task.rank, kind, busy, work, attempt.began + time)
    return tally


def report_later(store: Store, shape: Shape, log: Log) -> Callable[[], dict[str, Any]]:
    """Copy what a later product could change, and build the report only when it is read."""
    health, sections, began = store.health, store.sections.copy(), log.began
    seconds, failures = health.coordinator.link.now() - began, health.failures.copy()
    standings = dict(zip(health.ranks, health.standings(), strict=True))

    def state_of(node: dict[str, Any]) -> NodeState:
        ranks = [rank for rank in node["ranks"] if standings[rank] is not Standing.OUT]
        if node["state"] == NodeState.FAULTY.value:
            return NodeState.FAULTY
        if len(node["failures"]) == len(node["ranks"]):
            return NodeState.LOST
        if ranks and all(map(health.is_slow, ranks)):
            return NodeState.SLOW
        if all(standings[rank] is Standing.BEHIND for rank in ranks):
            return NodeState.SILENT
        return NodeState.OK if node["speed"] else NodeState.IDLE

    def make() -> dict[str, Any]:
        tally = _add_up(store, log)
        report = make_report(health.coordinator.scheduler.state, store.setting, shape, tally, began, seconds)
        for node in report["node_details"]:
            known = {failure["rank"] for failure in node["failures"]}
            ranks = [rank for rank in node["ranks"] if rank in failures and rank not in known]
            node["failures"] += [{"rank": rank, "traceback": failures[rank]} for rank in ranks]
            node["state"] = state_of(node).value
        up = {store.node_of[rank] for rank, standing in standings.items() if standing < Standing.BEHIND}
        up |= {node["node"] for node in report["node_details"] if node["state"] == NodeState.SLOW.value}
        return report | {
            "code": sections[0].section.coding.name if sections else "none",
            "phases": {"read": 0.0, "multiply": seconds, "write": 0.0},
            "warnings": log.warnings + failure_warnings(report),
            "resident": {
                "bytes_on_nodes": sum(stored.room.size for stored in sections),
                "fraction": sections[-1].section.vectors.stop / store.count if sections else 0.0,
                "tolerate": max(min((stored.tolerance(up) for stored in sections), default=0), 0),
            },
        }

    return make
